"""Sets of set-points that are proved feasible, and the tests that prove them."""
