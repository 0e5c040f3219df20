"""The proofs on the nodal equations: of a point, of a range and of a region."""
