"""The convex program of one step: a `model` of the network, an `objective`, `blocks`, and a `working_set` of limits."""
