"""Solve the convex relaxation, for the multipliers that prove a lower bound or that no dispatch exists."""
