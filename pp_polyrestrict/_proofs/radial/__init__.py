"""The proofs on the branch-flow equations: of a point, of a range and of a region."""
