"""Polytopes of feasible set-points. docs/method-regions.md has the proof, whose inequalities are P1 to P7.

polytope    what every polytope has: a linear system, and a test of membership
expansion   the power flow around an anchor: a linear part, and remainders of known effect (P1, P2)
squares     the remainders, bounded by the squares of a few stand-ins (P3, P4)
rows        the conditions as linear rows (P5), less the implied ones (P6)
polygons    the same for the circles that have many sides
chords      each square below its chords (P7)
compact     all of that, put together
encoding    ... and written as a sparse system

`probing` and `sizing` make the choices that decide a polytope's reach and size. The proof holds for any of them.
"""
