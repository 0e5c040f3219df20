"""The polytope on the nodal equations. With controllers it is the best of a few, whose kinks have different domains.

All that is here only chooses among polytopes, each of which is a proof.
"""

from functools import partial

import numpy as np

from ..._equations.nodal.formulation import NodalPoint
from ..._model.arrays import Reals
from ..gate import NotProved
from ..polytopes import probing
from ..polytopes.compact import compact_polytope
from ..polytopes.polytope import Polytope
from .region_kinks import Domain
from .remainders import NodalExpansion

_SHARES = (1.25, 0.6, 0.3, 0.12, 0.04, 0.01)  # of the way to the probes that a domain covers
_TESTED_SHARES = (0.0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)  # ... and at which a polytope is tried
_TESTED_PROBES = 12
_HOPELESS_DEVIATION = 0.25  # of a voltage by the uncertain inputs alone, which leaves no polytope
_ROUNDS = 5
_SECOND_ORDER_SPARE = 2.0  # the polytope's own bound on the remainders is looser than the estimate
_LEAST_SPARE = 1.4


def nodal_polytope(anchor: NodalPoint) -> Polytope:
    """The domains are tried from the widest down, until a narrower one holds fewer points."""
    trial = NodalExpansion(anchor)
    if not trial.kinks.kinks:
        return compact_polytope(anchor, NodalExpansion)
    probes = _probes(trial)[: len(anchor.problem.units.free)]
    best = None
    most_held = -1
    for share in _SHARES:
        domain = _domain(trial, share * probes)
        if domain is None:
            continue
        polytope = compact_polytope(anchor, partial(NodalExpansion, domain=domain))
        held = _points_held(polytope, probes[:, :_TESTED_PROBES])
        if held > most_held:
            best = polytope
            most_held = held
        if held < most_held or not trial.kinks.departures(domain).radius.any():
            break
    if best is None:
        raise NotProved("its controllers act too strongly within the uncertain ranges and the bands")
    return best


def _domain(trial: NodalExpansion, moves: Reals) -> Domain | None:
    """A domain for these changes in the free set-points, or None if it grows without end.

    Its departures add to the second order that it has to allow for.
    """
    needed = _second_order(trial, moves)
    for _ in range(_ROUNDS):
        allowed = _SECOND_ORDER_SPARE * needed
        domain = trial.kinks.domain(trial.arguments, moves, allowed)
        expansion = NodalExpansion(trial.anchor, domain)
        if expansion.largest_uncertain_deviation > _HOPELESS_DEVIATION:
            break
        needed = _second_order(expansion, moves)
        if (_LEAST_SPARE * needed <= allowed).all():
            return domain
    return None


def _probes(expansion: NodalExpansion) -> Reals:
    box = probing.input_box(expansion.anchor, expansion.limits)
    return probing.probes(expansion, box.extended(-1.0, 1.0, expansion.factors.slope.shape[1] - len(box)))


def _second_order(expansion: NodalExpansion, moves: Reals) -> Reals:
    """About the most that the remainders add to each argument, for these changes in the free set-points."""
    probes = _probes(expansion)
    bound = expansion.smooth_bound(probes)
    probes[: len(moves)] = moves
    probes[len(moves) :] = np.sign(probes[len(moves) :])
    return (expansion.arguments.gain @ probing.remainders_at(expansion.factors, bound, probes)).max(axis=1)


def _points_held(polytope: Polytope, probes: Reals) -> int:
    anchor = polytope.anchor
    moves = (anchor.problem.units.basis @ probes).T
    return sum(polytope.holds(anchor.u + share * move) for move in moves for share in _TESTED_SHARES)
