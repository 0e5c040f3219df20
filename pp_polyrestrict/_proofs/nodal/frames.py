"""Measure the angles from a bus in the midst of the net, and let the slacks turn instead.

The flow through a substation's transformer turns all voltages behind it alike. That changes no limit, but it makes up
most of |d|, and so of the proof's error. A solution stays one if all phasors of an island are turned. A slack then
holds only its magnitude, as a gen does, with the same forcing. The equation (T1) is in docs/method-ranges.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._equations.nodal.jacobian import Jacobian
from ..._model.arrays import Complexes, Indices, Reals, Sparse, scaled
from .feeders import feeders_of, is_plain, islands_of
from .response import Response

# These only trade time for tightness.
_LEAST_TURN = 0.03  # in radians. Less than this causes no error worth avoiding
_WORTH_A_TURN = 0.65  # the most that may be left of the largest |d|

_ROUNDING = 1e-14  # by which an anchor's slacks may differ from their set voltages


@dataclass(frozen=True, eq=False)
class Frame:
    """Some islands of a balanced network, in each of which the voltage of one bus keeps its direction."""

    reference: Indices  # that bus, for each of these islands
    direction: Complexes
    island: Indices  # of each bus: a place in `reference`, or -1 if the angles stay those of the slacks

    def turn(self, V: Complexes) -> Complexes:
        """For each bus, the factor that takes a solution with these voltages into the frame."""
        own = V[self.reference]
        return np.append(self.direction * np.abs(own) / own, 1.0)[self.island]


@dataclass(frozen=True, eq=False)
class TurnedResponse(Response):
    """The `plain` response as the frame has it. Its anchor is not turned, but the phasors that it gives are."""

    plain: Response
    frame: Frame

    @classmethod
    def of(cls, plain: Response, frame: Frame) -> "TurnedResponse":
        return cls(plain.box, plain.anchor, plain.entries, plain, frame)

    @cached_property
    def jacobian(self) -> Jacobian:
        return self.plain.jacobian

    @cached_property
    def middle(self) -> Complexes:
        return self._entry_turn * self.plain.middle

    @cached_property
    def correction(self) -> Complexes:
        return self._keep_references(self.plain.correction[None])[0]

    def aligned(self, other: Jacobian) -> Jacobian:
        return replace(other, V=other.V * self.frame.turn(other.V) / self.frame.turn(self.anchor.V))

    def of_part(self, t: Reals, half_width: Reals, entries: Indices) -> "TurnedResponse | None":
        plain = self.plain.of_part(t, half_width, entries)
        return None if plain is None else TurnedResponse.of(plain, self.frame)

    @cached_property
    def _readout(self) -> Sparse:
        return scaled(self.plain._readout, self._entry_turn)

    @cached_property
    def _to_conjugate(self) -> Complexes:
        return self._keep_references(self.plain._to_conjugate)

    @cached_property
    def _entry_turn(self) -> Complexes:
        """The factor on each phasor. An exchange does not turn."""
        network = self.jacobian.circuit.network
        bus = np.append(network.voltage_bus, network.current_bus)
        turn = np.ones(len(self.entries), complex)
        turn[self.squared] = self.frame.turn(self.anchor.V)[bus[self.entries[self.squared]]]
        return turn

    @cached_property
    def _turning(self) -> Complexes:
        """A row for each island: the change in the unknowns if each of its slacks has d = i."""
        circuit = self.jacobian.circuit
        islands = len(self.frame.reference)
        held = np.zeros((len(circuit.held_node), islands), complex)
        held[: circuit.slacks] = 2j * (self.frame.island[circuit.slack_node, None] == np.arange(islands))
        return self.jacobian.solve(np.zeros((circuit.nodes, islands), complex), held).T

    def _keep_references(self, z: Complexes) -> Complexes:
        """(T1) Each row of unknowns, with the slacks turned so that Im d = 0 at each reference."""
        share = self._reference_angles(z) / self._reference_angles(self._turning).diagonal()
        return z - share @ self._turning

    def _reference_angles(self, z: Complexes) -> Complexes:
        """Im d at each reference, written so that it is linear in the unknowns and their conjugates."""
        bus = self.frame.reference
        V = self.anchor.V[bus]
        return (z[:, bus] / V - z[:, self.jacobian.circuit.conjugate_of[bus]] / V.conj()) / 2j


def turned(response: Response) -> TurnedResponse | None:
    """The response in a frame that suits its problem's limits. None if that of the slacks does as well."""
    if not _can_turn(response):
        return None
    D = response.first_order.d
    if not np.abs(D.imag).sum(axis=1).max(initial=0.0) > _LEAST_TURN:
        return None

    network = response.box.problem.network
    ports = response.port_numbers
    island = islands_of(network)
    feeder = feeders_of(network)
    matters = (np.isin(feeder, feeder[response.box.problem.limits.node]) & (feeder >= 0))[ports]
    size = np.abs(response.power_per_t) @ np.ones(D.shape[1]) + np.abs(response.ports.fed) * np.abs(D).sum(axis=1)
    references: list[int] = []
    place = np.full(len(network), -1)
    for own in np.unique(island[ports[matters]]):
        k = np.flatnonzero(matters & (island[ports] == own))
        best = _best_reference(D[k], size[k])
        if best is not None:
            place[island == own] = len(references)
            references.append(ports[k[best]])
    if not references:
        return None
    V = response.anchor.V[references]
    return TurnedResponse.of(response, Frame(np.array(references), V / np.abs(V), place))


def _can_turn(response: Response) -> bool:
    """Whether each slack has d = 0 all over the box, so that those of one island get the same d by turning."""
    equations = response.box.middle
    if not is_plain(equations.problem):
        return False
    mismatch = equations.held_mismatch(response.anchor)[: equations.circuit.slacks]
    return bool((np.abs(mismatch) <= _ROUNDING).all())


def _best_reference(D: Complexes, size: Reals) -> int | None:
    """The port that turns most nearly as all do, weighted by their |xi|. None if that leaves too much of |d|."""
    if not size.any():
        return None
    mean = size @ D.imag / size.sum()
    best = int(np.abs(D.imag - mean).sum(axis=1).argmin())
    before = np.abs(D).sum(axis=1).max()
    after = np.abs(D - 1j * D[best].imag).sum(axis=1).max()
    return best if before > _LEAST_TURN and after < _WORTH_A_TURN * before else None
