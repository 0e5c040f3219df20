"""The branch-flow equations: balanced trees."""
