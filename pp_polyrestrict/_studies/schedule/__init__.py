"""All time steps together."""
