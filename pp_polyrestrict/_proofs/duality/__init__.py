"""Proofs that no feasible point costs less than a bound, or that none exists. See docs/method-bounds.md.

`relaxation` and `enclosure` state what every feasible point satisfies. `inequality` adds those statements up, with
multipliers that a solver proposed, and `claims` brings the result to the gate.
"""
