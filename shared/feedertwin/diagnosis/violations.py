"""Voltage, unbalance and loading limits, and the probability that each is passed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from feedertwin.errors import InputError
from feedertwin.estimation.uncertainty import Posterior
from feedertwin.network.elements import Line, Transformer
from feedertwin.network.network import Circuit, Network
from feedertwin.network.nodes import GROUND, PHASE_NUMBERS
from feedertwin.network.state import State, Table
from feedertwin.numerics.arrays import Bools, Complexes, Floats, Ints, Values, sum_by

LEAST_PROBABILITY = 0.05
_TURN = np.exp(2j * np.pi / 3 * np.arange(3))
_WATCHED = 0.6  # of an unbalance or loading limit: under this, the sigma is not worth computing


def _sequence_unbalance(v: Complexes) -> Floats:
    """The negative sequence over the positive, whichever way the phases turn."""
    one, other = np.abs(v @ _TURN), np.abs(v @ _TURN.conj())
    return np.asarray(np.minimum(one, other) / np.maximum(np.maximum(one, other), 1e-9))


def _line_unbalance(v: Complexes) -> Floats:
    """The largest departure of a line voltage from their mean, over that mean."""
    line = np.abs(v - np.roll(v, 1, axis=-1))
    return np.asarray(np.abs(line / np.maximum(line.mean(axis=-1, keepdims=True), 1e-9) - 1).max(axis=-1))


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


@dataclass(frozen=True, eq=False, repr=False)
class Violations(Table):
    """Limits that are passed with a probability of 5 % or more: undervoltage, overvoltage, unbalance and overload.

    Values are per unit: of the bus's base, of the positive sequence, or of the rating.
    """

    kind: Values
    element: Values
    phase: Values
    value_pu: Floats
    limit_pu: Floats
    sigma_pu: Floats
    probability: Floats


class Limits:
    def __init__(self, network: Network, standard: str) -> None:
        if standard not in STANDARDS:
            raise InputError(f"there are no limits named {standard!r}; use {', '.join(STANDARDS)}")
        self.network, self._standard = network, STANDARDS[standard]
        levels = np.array(self._standard.levels)
        level = np.searchsorted(levels[:, 0], network.nodes.bus_base_v * math.sqrt(3) / 1e3)
        self.low, self.high, self._unbalance = levels[level, 1:].T  # by bus
        self._kept: tuple[Circuit, Ints, Ints, Floats] | None = None

    @cached_property
    def _phases(self) -> Ints:
        """[buses, 4]: the nodes a, b, c and n."""
        nodes = self.network.nodes
        return nodes.find(np.arange(len(nodes.bus_names))[:, None], np.arange(1, 5))

    @cached_property
    def _ratings(self) -> tuple[Floats, Floats]:
        """Per unit: the rated current by slot, and the rated power by branch. Both are infinite where there is none."""
        network, ports = self.network, self.network.ports
        amperes = np.array([(isinstance(b, Line) and b.rating_a) or np.inf for b in network.branches])
        kva = [(b.rating_kva or b.windings[0].kva) if isinstance(b, Transformer) else np.inf for b in network.branches]
        volts = network.nodes.base_v[np.minimum(ports.slot_unknown, len(network.nodes) - 1)]
        current = np.where(ports.slot_terminal == 1, amperes[ports.slot_branch] * volts / network.base_va, np.inf)
        return current, np.array(kva) * 1e3 / network.base_va

    def _pairs(self, circuit: Circuit) -> tuple[Ints, Ints, Floats]:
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

    def service_voltages(self, state: State) -> tuple[Ints, Ints, Floats]:
        """The energised pairs of nodes that are judged, and their voltages in per unit."""
        head, tail, scale = self._pairs(state.circuit)
        on = state.energised[head] & ((scale == 1) | state.energised[tail])
        head, tail = head[on], tail[on]
        return head, tail, np.abs(state.x[head] - np.where(tail == GROUND, 0.0, state.x[tail])) * scale[on]

    def loading(self, state: State) -> Floats:
        """By branch, the share of its rating that it carries; 0 if it has none."""
        current, power = self._ratings
        lines = np.maximum.reduceat(np.abs(state.slot_current) / current, self.network.slot_start[:-1])
        return np.asarray(np.maximum(lines, np.abs(self._through(state)) / power))

    def _through(self, state: State) -> Complexes:
        ports = self.network.ports
        power = state.x[ports.slot_unknown] * state.slot_current.conj() * (ports.slot_terminal == 1)
        return sum_by(ports.slot_branch, power, len(self.network.branches))

    def check(
        self, state: State, posterior: Posterior | None = None, known: tuple[Bools, Bools] | None = None
    ) -> Violations:
        """`known` marks the nodes and the slots that are observable. Without a posterior, the state counts as exact."""
        rows = [
            *self._voltages(state, posterior),
            self._unbalances(state, posterior),
            self._overloads(state, posterior),
        ]
        parts = []
        for kind, place, element, phase, value, limit, sigma in rows:
            excess = (limit - value) if kind == "undervoltage" else (value - limit)
            probability = ndtr(excess / np.maximum(sigma, 1e-12))
            keep = (probability >= LEAST_PROBABILITY) & (known is None or known[kind == "overload"][place])
            columns = np.full(len(value), kind, dtype=object), element, phase, value, limit, sigma, probability
            parts.append([column[keep] for column in columns])
        return Violations(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def _voltages(self, state: State, posterior: Posterior | None) -> list["_Rows"]:
        nodes, phase = self.network.nodes, self.network.nodes.labels[1]
        head, tail, value = self.service_voltages(state)
        by_node = np.append(np.zeros(len(nodes)) if posterior is None else posterior.voltage_sigma, 0.0)
        low, high, reach = self.low[nodes.bus[head]], self.high[nodes.bus[head]], 2 * (by_node[head] + by_node[tail])
        found = []
        for kind, limit, near in (
            ("undervoltage", low, value - reach < low),
            ("overvoltage", high, value + reach > high),
        ):
            heads, tails, values, sigma = head[near], tail[near], value[near], by_node[head[near]]
            paired = tails != GROUND
            if paired.any():
                ends = np.column_stack([heads[paired], tails[paired]])
                scale = values[paired] / np.abs(state.x[ends[:, 0]] - state.x[ends[:, 1]])
                sigma[paired] = scale * _sigma(lambda v: np.abs(v[..., 0] - v[..., 1]), ends, state, posterior)
            names = phase[heads] + np.where(paired, phase[tails], "")
            found.append((kind, heads, "bus." + nodes.labels[0][heads], names, values, limit[near], sigma))
        return found

    def _unbalances(self, state: State, posterior: Posterior | None) -> "_Rows":
        nodes, ends = self.network.nodes, self._phases[:, :3]
        ends = ends[((ends != GROUND) & state.energised[ends]).all(axis=1)]
        value, limit = self._standard.unbalance(state.x[ends]), self._unbalance[nodes.bus[ends[:, 0]]]
        near = value > _WATCHED * limit
        first, sigma = ends[near, 0], _sigma(self._standard.unbalance, ends[near], state, posterior)
        phases = np.full(len(first), "abc", dtype=object)
        return "unbalance", first, "bus." + nodes.labels[0][first], phases, value[near], limit[near], sigma

    def _overloads(self, state: State, posterior: Posterior | None) -> "_Rows":
        network, ports, (current, power) = self.network, self.network.ports, self._ratings
        by_slot, through = np.abs(state.slot_current) / current, self._through(state)
        slots, units = np.flatnonzero(by_slot > _WATCHED), np.flatnonzero(np.abs(through) > _WATCHED * power)
        value = np.concatenate([by_slot[slots], np.abs(through[units]) / power[units]])
        sigma = np.zeros(len(value))
        if posterior is not None and len(value):
            # The phases of a transformer are taken to err together, which is the cautious reading.
            first = posterior.slot_sigma[:2] * (ports.slot_terminal == 1)
            p, q = (sum_by(ports.slot_branch, part, len(power))[units] for part in first)
            along = np.hypot(p * through[units].real, q * through[units].imag) / np.abs(through[units])
            sigma = np.concatenate([posterior.slot_sigma[2, slots] / current[slots], along / power[units]])
        names = np.array([network.branches[b].id for b in (*ports.slot_branch[slots], *units)], dtype=object)
        phases = np.concatenate(
            [network.nodes.labels[1][ports.slot_unknown[slots]], np.full(len(units), "abc", object)]
        )
        place = np.concatenate([slots, network.slot_start[units]])
        return "overload", place, names, phases, value, np.ones(len(value)), sigma


_Rows = tuple[str, Ints, Values, Values, Floats, Floats, Floats]


def _sigma(function: Callable[[Complexes], Floats], ends: Ints, state: State, posterior: Posterior | None) -> Floats:
    """The sigma of a function of the voltages at nodes [G, k], each row within one bus."""
    if posterior is None or not len(ends):
        return np.zeros(len(ends))
    v, k = state.x[ends][:, None], ends.shape[1]
    nudges = 1e-7 * np.kron(np.eye(k), [[1], [1j]])
    gradient = (function(v + nudges) - function(v - nudges)) / 2e-7
    covariance = posterior.covariance((2 * ends[..., None] + np.arange(2)).reshape(len(ends), -1))
    return np.asarray(np.sqrt(np.maximum(np.einsum("gi,gij,gj->g", gradient, covariance, gradient), 0.0)))
