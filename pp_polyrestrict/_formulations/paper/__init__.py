"""The published restriction, and the region that the paper compares with."""
