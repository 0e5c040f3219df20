"""The convex program of one step."""
