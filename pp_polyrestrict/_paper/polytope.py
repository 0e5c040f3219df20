"""The paper's polytope on the set-points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._model.arrays import Reals, scaled
from .._model.limits import TOLERANCE
from .._proofs import Polytope, feasible_point
from .._proofs.polytopes.polytope import Auxiliary, Equations, Inequalities, LinearSystem, variable_blocks
from .restriction import SPLIT_NAMES, PaperModel, Theorem, split


@dataclass(frozen=True, eq=False)
class PaperPolytope(Polytope):
    """The theorem's A_ub s~ <= b_ub, tied to the set-points. It knows no limits, so each point is proved on its own."""

    model: PaperModel
    delta: float

    @cached_property
    def theorem(self) -> Theorem:
        return self.model.theorem_around(self.anchor, self.delta)

    def _keeps_net_limits(self, u: Reals) -> bool:
        theorem = self.theorem
        if (theorem.A_ub @ split(self.model.load(u)) > theorem.b_ub + TOLERANCE).any():
            return False
        return feasible_point(self.anchor.formulation, u, self.anchor) is not None

    @cached_property
    def system(self) -> LinearSystem:
        model = self.model
        problem = self.anchor.problem
        scale = problem.unit_scale[problem.units.free]
        flow = problem.flow_scale[model.nodes]
        change, pc, qc, pg, qg = variable_blocks([scale, flow, flow, flow, flow])
        s_tilde = sp.vstack([pc, qc, pg, qg], format="csr")
        load = model.load(self.anchor.u)
        load_change = model.of_setpoints @ problem.units.basis @ change
        equations = [
            Equations(scaled(pc - pg - load_change.real, 1 / flow), load.real / flow),
            Equations(scaled(qc - qg - load_change.imag, 1 / flow), load.imag / flow),
        ]
        inequalities = [
            Inequalities(sp.csr_matrix(self.theorem.A_ub) @ s_tilde, self.theorem.b_ub, per_margin=1.0),
            *self._own_limit_rows(scale),
            Inequalities(scaled(-s_tilde, np.tile(1 / flow, 4)), 0.0),
        ]
        return LinearSystem.of(scale, inequalities, equations, [Auxiliary(name, model.nodes) for name in SPLIT_NAMES])
