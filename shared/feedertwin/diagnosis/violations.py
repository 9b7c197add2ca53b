"""How a state stands to its limits, and the probability that each is passed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from feedertwin.diagnosis.limits import Limits
from feedertwin.estimation.uncertainty import Posterior
from feedertwin.network.nodes import GROUND
from feedertwin.network.state import State, Table, labels
from feedertwin.numerics.arrays import Bools, Complexes, Floats, Ints, Values, sum_by

LEAST_PROBABILITY = 0.05
_WATCHED = 0.6  # of an unbalance or loading limit: under this, the sigma is not worth computing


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


class _Rows(NamedTuple):
    """Values of one kind that are near their limits."""

    kind: str
    place: Ints  # a node, or for an overload a slot
    element: Values
    phase: Values
    value: Floats
    limit: Floats
    sigma: Floats


@dataclass(frozen=True, eq=False)
class Margins:
    limits: Limits
    state: State

    @cached_property
    def service_voltages(self) -> tuple[Ints, Ints, Floats]:
        """The energised pairs of nodes that are judged, and their voltages in per unit."""
        state, (head, tail, scale) = self.state, self.limits.pairs(self.state.circuit)
        if not state.energised.all():
            on = state.energised[head] & ((scale == 1) | state.energised[tail])
            head, tail, scale = head[on], tail[on], scale[on]
        x = np.append(state.x, 0.0)  # the ground is the last
        return head, tail, np.abs(x[head] - x[tail]) * scale

    @cached_property
    def loading(self) -> Floats:
        """By branch, the share of its rating that it carries; 0 if it has none."""
        lines = np.maximum.reduceat(self._slot_loading, self.state.network.slot_start[:-1])
        return np.asarray(np.maximum(lines, self._unit_loading))

    @cached_property
    def _slot_loading(self) -> Floats:
        return np.asarray(self.state.slot_amplitude / self.limits.ratings[0])

    @cached_property
    def _through(self) -> Complexes:
        network, ports = self.state.network, self.state.network.ports
        return sum_by(ports.slot_branch, self.state.slot_power * (ports.slot_terminal == 1), len(network.branches))

    @cached_property
    def _unit_loading(self) -> Floats:
        return np.asarray(np.abs(self._through) / self.limits.ratings[1])

    def violations(self, posterior: Posterior | None = None, known: tuple[Bools, Bools] | None = None) -> Violations:
        """`known` marks the nodes and the slots that are observable. Without a posterior, the state counts as exact."""
        parts = [[np.empty(0, object)] * 3 + [np.empty(0)] * 4]
        for rows in (*self._voltages(posterior), *self._unbalances(posterior), *self._overloads(posterior)):
            excess = (rows.limit - rows.value) if rows.kind == "undervoltage" else (rows.value - rows.limit)
            probability = ndtr(excess / np.maximum(rows.sigma, 1e-12))
            keep = (probability >= LEAST_PROBABILITY) & (known is None or known[rows.kind == "overload"][rows.place])
            if keep.any():
                columns = np.full(len(keep), rows.kind, dtype=object), *rows[2:], probability
                parts.append([column[keep] for column in columns])
        return Violations(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def _voltages(self, posterior: Posterior | None) -> Iterator[_Rows]:
        state, nodes, (head, tail, value) = self.state, self.state.network.nodes, self.service_voltages
        by_node = np.append(np.zeros(len(nodes)) if posterior is None else posterior.voltage_sigma, 0.0)
        bus, reach, phase = nodes.bus[head], 2 * (by_node[head] + by_node[tail]), nodes.labels[1]
        low, high = self.limits.low[bus], self.limits.high[bus]
        for kind, limit, near in (
            ("undervoltage", low, value - reach < low),
            ("overvoltage", high, value + reach > high),
        ):
            if not near.any():
                continue
            heads, tails, values, sigma = head[near], tail[near], value[near], by_node[head[near]]
            paired = tails != GROUND
            if paired.any():
                ends = np.column_stack([heads[paired], tails[paired]])
                scale = values[paired] / np.abs(state.x[ends[:, 0]] - state.x[ends[:, 1]])
                sigma[paired] = scale * _sigma(lambda v: np.abs(v[..., 0] - v[..., 1]), ends, state, posterior)
            names = phase[heads] + np.where(paired, phase[tails], "")
            yield _Rows(kind, heads, "bus." + nodes.labels[0][heads], names, values, limit[near], sigma)

    def _unbalances(self, posterior: Posterior | None) -> Iterator[_Rows]:
        state, nodes, ends = self.state, self.state.network.nodes, self.limits.three_phase
        if not state.energised.all():
            ends = ends[state.energised[ends].all(axis=1)]
        unbalance = self.limits.standard.unbalance
        value, limit = unbalance(state.x[ends]), self.limits.unbalance[nodes.bus[ends[:, 0]]]
        near = value > _WATCHED * limit
        if near.any():
            first, sigma = ends[near, 0], _sigma(unbalance, ends[near], state, posterior)
            phases = np.full(len(first), "abc", dtype=object)
            yield _Rows("unbalance", first, "bus." + nodes.labels[0][first], phases, value[near], limit[near], sigma)

    def _overloads(self, posterior: Posterior | None) -> Iterator[_Rows]:
        network, ports, (current, power) = self.state.network, self.state.network.ports, self.limits.ratings
        names = labels(network).branch
        if len(slots := (self._slot_loading > _WATCHED).nonzero()[0]):
            sigma = np.zeros(len(slots)) if posterior is None else posterior.slot_sigma[2, slots] / current[slots]
            element, phase = names[ports.slot_branch[slots]], network.nodes.labels[1][ports.slot_unknown[slots]]
            yield _Rows("overload", slots, element, phase, self._slot_loading[slots], np.ones(len(slots)), sigma)
        if len(units := (self._unit_loading > _WATCHED).nonzero()[0]):
            through, sigma, phase = self._through[units], np.zeros(len(units)), np.full(len(units), "abc", object)
            if posterior is not None:
                # The phases of a transformer are taken to err together, which is the cautious reading.
                first = posterior.slot_sigma[:2] * (ports.slot_terminal == 1)
                p, q = (sum_by(ports.slot_branch, part, len(power))[units] for part in first)
                sigma = np.hypot(p * through.real, q * through.imag) / np.abs(through) / power[units]
            place, value = network.slot_start[units], self._unit_loading[units]
            yield _Rows("overload", place, names[units], phase, value, np.ones(len(units)), sigma)


def _sigma(function: Callable[[Complexes], Floats], ends: Ints, state: State, posterior: Posterior | None) -> Floats:
    """The sigma of a function of the voltages at nodes [G, k], each row within one bus."""
    if posterior is None:
        return np.zeros(len(ends))
    v, k = state.x[ends][:, None], ends.shape[1]
    nudges = 1e-7 * np.kron(np.eye(k), [[1], [1j]])
    gradient = (function(v + nudges) - function(v - nudges)) / 2e-7
    covariance = posterior.covariance((2 * ends[..., None] + np.arange(2)).reshape(len(ends), -1))
    return np.asarray(np.sqrt(np.maximum(np.einsum("gi,gij,gj->g", gradient, covariance, gradient), 0.0)))
