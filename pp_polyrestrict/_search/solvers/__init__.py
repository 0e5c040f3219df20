"""The back ends. Their answers are proposals, never proofs."""
