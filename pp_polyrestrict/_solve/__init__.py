"""The sequential loop, its two methods, and the convex relaxation."""
