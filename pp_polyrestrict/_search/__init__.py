"""Searches over set-points. They only propose: `_proofs` decides."""
