"""The limits on voltage, unbalance and loading."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feedertwin.errors import InputError
from feedertwin.network.elements import Line, Transformer
from feedertwin.network.network import Circuit, Network
from feedertwin.network.nodes import GROUND, PHASE_NUMBERS
from feedertwin.numerics.arrays import Complexes, Floats, Ints

_TURN = np.exp(2j * np.pi / 3 * np.arange(3))
_ACROSS, _MEAN = np.eye(3) - np.roll(np.eye(3), 1, axis=1), np.full((3, 1), 1 / 3)


def _sequence_unbalance(v: Complexes) -> Floats:
    """The negative sequence over the positive, whichever way the phases turn."""
    one, other = np.abs(v @ _TURN), np.abs(v @ _TURN.conj())
    return np.asarray(np.minimum(one, other) / np.maximum(np.maximum(one, other), 1e-9))


def _line_unbalance(v: Complexes) -> Floats:
    """The largest departure of a line voltage from their mean, over that mean."""
    line = np.abs(v @ _ACROSS)
    return np.asarray(np.abs(line / np.maximum(line @ _MEAN, 1e-9) - 1).max(axis=-1))


@dataclass(frozen=True)
class Standard:
    """Each level is (the highest line-to-line kV that it covers, lowest pu, highest pu, unbalance)."""

    levels: tuple[tuple[float, float, float, float], ...]
    unbalance: Callable[[Complexes], Floats] = _sequence_unbalance


STANDARDS = {
    "ansi": Standard(((0.61, 0.95, 1.05, 0.03), (math.inf, 0.975, 1.05, 0.03)), _line_unbalance),
    "en50160": Standard(((math.inf, 0.9, 1.1, 0.02),)),
    "prodist": Standard(((2.29, 0.92, 1.05, 0.03), (68.9, 0.93, 1.05, 0.02), (math.inf, 0.95, 1.05, 0.02))),
}


class Limits:
    """A standard, applied to one network."""

    def __init__(self, network: Network, standard: str) -> None:
        if standard not in STANDARDS:
            raise InputError(f"there are no limits named {standard!r}; use {', '.join(STANDARDS)}")
        self.network, self.standard = network, STANDARDS[standard]
        levels = np.array(self.standard.levels)
        level = np.searchsorted(levels[:, 0], network.nodes.bus_base_v * math.sqrt(3) / 1e3)
        self.low, self.high, self.unbalance = levels[level, 1:].T  # by bus
        self._kept: tuple[Circuit, Ints, Ints, Floats] | None = None

    @cached_property
    def _phases(self) -> Ints:
        """[buses, 4]: the nodes a, b, c and n."""
        nodes = self.network.nodes
        return nodes.find(np.arange(len(nodes.bus_names))[:, None], np.arange(1, 5))

    @cached_property
    def three_phase(self) -> Ints:
        """[buses, 3]: the nodes of the buses that have all three phases."""
        ends = self._phases[:, :3]
        return np.asarray(ends[(ends != GROUND).all(axis=1)])

    @cached_property
    def ratings(self) -> tuple[Floats, Floats]:
        """Per unit: the rated current by slot, and the rated power by branch. Both are infinite where there is none."""
        network, ports = self.network, self.network.ports
        amperes = np.array([(isinstance(b, Line) and b.rating_a) or np.inf for b in network.branches])
        kva = [(b.rating_kva or b.windings[0].kva) if isinstance(b, Transformer) else np.inf for b in network.branches]
        volts = network.nodes.base_v[np.minimum(ports.slot_unknown, len(network.nodes) - 1)]
        current = np.where(ports.slot_terminal == 1, amperes[ports.slot_branch] * volts / network.base_va, np.inf)
        return current, np.array(kva) * 1e3 / network.base_va

    def pairs(self, circuit: Circuit) -> tuple[Ints, Ints, Floats]:
        """A phase is judged to its neutral, or else to the ground; in an ungrounded section, to the next phase."""
        if self._kept is None or self._kept[0] is not circuit:
            nodes, phases = self.network.nodes, self._phases
            head = np.flatnonzero(nodes.number < PHASE_NUMBERS["n"])
            bus, own = nodes.bus[head], nodes.number[head] - 1
            across = (circuit.floating[head] >= 0) & (phases[bus, 3] == GROUND)
            tail = np.where(across, phases[bus, (own + 1) % 3], phases[bus, 3])
            keep = ~across | (tail != GROUND)
            self._kept = circuit, head[keep], tail[keep], np.where(across, 1 / math.sqrt(3), 1.0)[keep]
        return self._kept[1:]
