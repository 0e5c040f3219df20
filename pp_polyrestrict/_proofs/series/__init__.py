"""Proofs for all the cases of a series. `claims` is the way in, and docs/method-series.md has the inequalities."""
