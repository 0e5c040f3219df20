"""What must be right for a claim to be true. Nothing here calls a solver or a search."""
