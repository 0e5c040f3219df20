"""pandapower's own controllers, on a replay. The user's objects are only copied."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.auxiliary import ControllerNotConverged
from pandapower.control import DiscreteTapControl
from pandapower.control.controller.DERController import DERController

from ...._model.arrays import Reals
from ... import private
from ...check.controllers import by_element, copy_as
from ...check.values import numbers
from ...read.reading import Reading
from .comparison import AGREEMENT_PU

# A DERController halves its error in each round. Stronger damping, or a steep curve, takes several times as many.
MOST_ROUNDS = 200
_ROUGH_Q_SHARE = 1e-4  # of a rating. A run only has to show where the taps rest, and our power flow then gives the Q


def controlled_q(q_model: Any, vm_pu: Reals, p_mw: Reals, sn_mva: Reals) -> Reals:
    """The Q at which a `DERController` rests, by its own model."""
    return np.asarray(sn_mva * q_model.step(vm_pu=vm_pu, p_pu=np.maximum(p_mw, 0.0) / sn_mva), float)


def set_controlled_q(reading: Reading, replay: pp.pandapowerNet, vm_pu: Reals) -> None:
    """This gives each element the Q that its controller sets at these voltages, which go by node.

    If `pp.runpp` then finds the same voltages, the controllers are at rest.
    """
    plants = reading.source.control.plants
    for table in dict.fromkeys(plant.table for plant in plants):
        node = reading.source.grid.element_node[table]
        p_mw, q_mvar = (numbers(replay[table][column].to_numpy())[0].copy() for column in ("p_mw", "q_mvar"))
        for plant in plants:
            if plant.table == table:
                rows = plant.rows
                is_live = node[rows] >= 0
                sn_mva = np.where(is_live, plant.sn_mva, 1.0)
                own = controlled_q(plant.q_model, vm_pu[node[rows]], np.where(is_live, p_mw[rows], 0.0), sn_mva)
                q_mvar[rows[is_live]] = own[is_live]
        replay[table] = replay[table].assign(q_mvar=q_mvar)


def comes_to_rest(reading: Reading, replay: pp.pandapowerNet, **keywords: Any) -> bool:
    """This runs the controllers on a replay, as the user's own call would, and says whether they settle."""
    replay["controller"] = reading.source.control.table()
    for controller in replay["controller"]["object"]:
        if isinstance(controller, DERController):
            controller.max_q_error = np.fmax(controller.max_q_error, _ROUGH_Q_SHARE * controller.sn_mva.min())
    replay["load"] = replay["load"].copy()
    try:
        private.runpp(replay, **reading.source.options, **keywords, run_control=True, max_iter=MOST_ROUNDS)
    except ControllerNotConverged:
        return False
    return True


def restless_regulators(reading: Reading, solved: pp.pandapowerNet) -> Iterator[str]:
    """The controllers that would move a tap of a solved replay, although their bands are eased by its accuracy."""
    source = reading.source
    objects = {each.name: each.controller for each in source.control.listed}
    for members in source.regulation.members:
        for control in (source.regulation.controls[member] for member in members):
            alone = _eased_for(objects[control.controller], control.label)
            alone.initialize_control(solved)
            if not alone.is_converged(solved):
                yield control.controller


def _eased_for(controller: Any, label: int) -> Any:
    """A copy of a tap controller for one of its transformers, with a band that is a little wider."""
    labels = np.atleast_1d(controller.element_index).tolist()

    def own(setting: str) -> float:
        return float(by_element(controller, setting, len(labels))[labels.index(label)])

    if isinstance(controller, DiscreteTapControl):
        band = {"vm_lower_pu": own("vm_lower_pu") - AGREEMENT_PU, "vm_upper_pu": own("vm_upper_pu") + AGREEMENT_PU}
    else:
        band = {"vm_set_pu": own("vm_set_pu"), "tol": own("tol") + AGREEMENT_PU}
    return copy_as(type(controller), controller, element_index=label, **band)
