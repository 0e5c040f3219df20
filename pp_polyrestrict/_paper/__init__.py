"""The published restriction, its Algorithm 1, and the region that the paper compares with."""
