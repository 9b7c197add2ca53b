"""The voltage profile in one step, without iteration (Soares, 2022).

Each node is taken as the far end of one line: V² − V_ref·V + D = 0, where D is the drop that all loads would cause
at the no-load voltage, times that voltage. Hence equation 16, V = (V_ref + √(V_ref² − 4D)) / 2.
"""

import math
from dataclasses import dataclass

import numpy as np

from feedertwin.errors import SolveError
from feedertwin.network.network import Circuit, Network
from feedertwin.network.state import LIVE_PU, State
from feedertwin.numerics.arrays import Complexes, Floats, Ints
from feedertwin.numerics.jit import kernel
from feedertwin.numerics.sparse import incidence
from feedertwin.powerflow.single_step_base import resistive
from feedertwin.powerflow.single_step_linear import AS_IMPEDANCE, AS_POWER, Holding, Response
from feedertwin.powerflow.voltage_control import VoltageControl

_BATCH = 32  # scenarios that go through the factors together, and stay in the cache


@dataclass(frozen=True, eq=False)
class _Profile(State):
    """Differences between approximate voltages would make poor currents, so these come from the loads instead."""

    flow: State  # the network's answer to the legs' currents

    @property
    def slot_current(self) -> Complexes:
        return self.flow.slot_current

    @property
    def losses_kw(self) -> float:
        return self.flow.losses_kw


@dataclass(frozen=True, eq=False)
class _Drops:
    """The responses [unknowns, k] to the loads' two parts and to the set points; one that is all zero has no rows."""

    responses: list[Complexes]
    reactive: Floats  # [units, k]


class SingleStep:
    """Two options leave the dissertation for smaller errors on real feeders.

    With `keep_reactance` nothing is dropped on the complex base. With `around`, a solved state, the loads' currents are
    taken at its voltages; the two together make the method exact at that state as well as without load.
    """

    def __init__(self, network: Network, *, keep_reactance: bool = False, around: State | None = None) -> None:
        self.network, self._keep_reactance = network, keep_reactance
        self._around = None if around is None else around.x
        self._control = VoltageControl.of(network)
        self._kept: tuple[Circuit, Response, Holding | None] | None = None

    def profiles(self, circuit: Circuit, s: Complexes, pairs: tuple[Ints, Ints] | None = None) -> Floats:
        """Voltage magnitudes [k, nodes] for leg powers s [k, legs]; NaN where the load cannot be supplied.

        With `pairs` they are those between each head and its tail, which may be the ground.
        """
        if s.ndim != 2 or s.shape[1] != len(self.network.legs.head):
            raise ValueError(f"the powers must be [scenarios, {len(self.network.legs.head)}], not {list(s.shape)}")
        response, holding = self._prepare(circuit)
        s, points, place = (
            np.ascontiguousarray(s, complex),
            np.column_stack([response.x0, response.anchor]),
            response.place,
        )
        across = None if pairs is None else incidence(*pairs, len(points)).T.tocsr()
        if across is not None:
            points, across, place = across @ points, across[:, np.argsort(place)], np.arange(across.shape[0])
        out = np.empty((len(s), len(self.network.nodes) if across is None else len(points)))
        for first in range(0, len(s), _BATCH):
            batch = slice(first, first + _BATCH)
            drops = self._drops(response, holding, s[batch]).responses
            power, impedance, lift = (across @ drop if across is not None and len(drop) else drop for drop in drops)
            _closed_form(points, place, power, impedance, lift, float(self._keep_reactance), out[batch])
        return out

    def unloaded(self, circuit: Circuit) -> State:
        response = self._prepare(circuit)[0]
        return State(circuit, response.x0, response.at_rest)

    def solve(self, circuit: Circuit, s: Complexes | None = None) -> State:
        """The state for leg powers `s`, by default the model's, or `SolveError` if they cannot be supplied."""
        network, n = self.network, len(self.network.nodes)
        s = np.ascontiguousarray(network.legs.power if s is None else s, complex)
        response, holding = self._prepare(circuit)
        magnitude, drops = self.profiles(circuit, s[None])[0], self._drops(response, holding, s[None])
        x = response.x0 + sum(drop[response.place, 0] for drop in drops.responses if len(drop))
        if np.isnan(magnitude).any():
            node = np.where(np.isnan(magnitude), np.abs(x - response.x0)[:n], -1.0).argmax()
            bus, phase = (labels[node] for labels in network.nodes.labels)
            raise SolveError(f"the load cannot be supplied: the voltage of bus {bus}, phase {phase}, has no real value")

        parts = response.slopes[:, 0] * s.real + response.slopes[:, 1] * s.imag
        if holding is not None:
            parts[AS_POWER] += (drops.reactive[:, 0] @ holding.powers).imag * holding.slopes[1]
        # The method has no angles and no currents. They come from the whole network: once for each.
        whole = response if self._keep_reactance else Response(circuit)
        for _ in range(2):
            rise = _rise(response, np.append(magnitude * np.exp(1j * np.angle(x[:n])), 0.0))
            drawn = parts[AS_POWER] / rise.conj() + parts[AS_IMPEDANCE] * rise
            x = whole.solve(drawn)
        profile = np.append(magnitude * np.exp(1j * np.angle(x[:n])), x[n:])
        return _Profile(circuit, profile, drawn, State(circuit, x, drawn))

    def _prepare(self, circuit: Circuit) -> tuple[Response, Holding | None]:
        if self._kept is None or self._kept[0] is not circuit:
            response = Response(circuit if self._keep_reactance else resistive(circuit), self._around)
            self._kept = circuit, response, Holding(response, self._control) if len(self._control.devices) else None
        return self._kept[1:]

    def _drops(self, response: Response, holding: Holding | None, s: Complexes) -> _Drops:
        slopes, included, nominal = response.slopes, response.included, self.network.legs.power
        by_power = response.respond(s, slopes[AS_POWER])
        by_impedance = none = by_power[:0]
        if slopes[AS_IMPEDANCE][:, ~included].any() or (s[:, included] != nominal[included]).any():
            by_impedance = response.respond(s - included * nominal, slopes[AS_IMPEDANCE])
        if holding is None:
            return _Drops([by_power, by_impedance, none], np.zeros((0, len(s))))
        q = holding.reactive(by_power, by_impedance if len(by_impedance) else np.zeros_like(by_power))
        if len(by_impedance):
            by_impedance += holding.effect @ q[1]
        return _Drops([by_power + holding.effect @ q[0], by_impedance, holding.effect @ q[2]], q.sum(axis=0))


def _rise(response: Response, v: Complexes) -> Complexes:
    """Each leg's voltage over that at the anchor. The last of the voltages `v` is the ground's."""
    legs, live = response.circuit.network.legs, np.flatnonzero(np.abs(response.u) > LIVE_PU)
    rise = np.ones(len(legs.head), complex)
    rise[live] = (v[legs.head[live]] - v[legs.tail[live]]) / response.u[live]
    return rise


@kernel
def _closed_form(
    points: Complexes,
    place: Ints,
    by_power: Complexes,
    by_impedance: Complexes,
    lift: Complexes,
    quadrature: float,
    out: Floats,
) -> None:
    """Solve v (1 + ζ) = V_ref − W / v* for |v|, node by node. `points` [nodes, 2] has x₀ and the anchor.

    With ζ = 0 and a real W this is equation 16. `quadrature` is 0 to drop the imaginary parts, and 1 to keep them.
    """
    width, n = out.shape
    real, imaginary, reference = np.empty(width), np.empty(width), np.empty(width)
    for node in range(n):
        row, x0, back = place[node], points[node, 0], points[node, 1].conjugate()
        square = back.real**2 + back.imag**2
        size, power = math.sqrt(x0.real**2 + x0.imag**2), by_power[row]
        if size < LIVE_PU:  # a neutral, or dead
            for k in range(width):
                v = x0 + power[k] + (by_impedance[row, k] if len(by_impedance) else 0j)
                out[k, node] = math.sqrt(v.real**2 + v.imag**2)
            continue
        for k in range(width):
            w = -power[k] * back
            real[k], imaginary[k], reference[k] = w.real, w.imag * quadrature, size * size
        for k in range(width if len(lift) else 0):
            w = lift[row, k] * x0.conjugate() * (1.0 / size)
            reference[k] = (size + w.real) ** 2 + quadrature * w.imag**2
        for k in range(width if len(by_impedance) else 0):
            w = by_impedance[row, k] * back * (1.0 / square)
            inverse = complex(1.0 - w.real, w.imag * quadrature)
            scale = 1.0 / (inverse.real**2 + inverse.imag**2)
            w = complex(real[k], imaginary[k]) * inverse * scale
            real[k], imaginary[k], reference[k] = w.real, w.imag, reference[k] * scale
        for k in range(width):
            half = 0.5 * reference[k] - real[k]
            real[k] = np.sqrt(half + np.sqrt(half * half - real[k] ** 2 - imaginary[k] ** 2))
        for k in range(width):
            out[k, node] = real[k]
