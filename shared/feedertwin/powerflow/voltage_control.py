"""Generators that hold their voltage, by compensation: their reactive power is corrected between power flows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from feedertwin.errors import SolveError
from feedertwin.network.elements import Generator
from feedertwin.network.network import Network
from feedertwin.network.nodes import GROUND
from feedertwin.network.state import State
from feedertwin.numerics.arrays import Bools, Complexes, Floats, Ints, expand, ints, sum_by
from feedertwin.numerics.factors import Factors
from feedertwin.powerflow.iteration import Solved

_MAX_ROUNDS = 60
_TOLERANCE_PU = 1e-8


@dataclass(frozen=True, eq=False)
class VoltageControl:
    """By controlling generator. Reactive power is per unit and positive when produced."""

    devices: Ints
    target: Floats
    least: Floats
    most: Floats
    legs: Ints
    unit: Ints  # by leg
    share: Floats  # by leg

    @classmethod
    def of(cls, network: Network) -> "VoltageControl":
        found = [(i, d) for i, d in enumerate(network.devices) if isinstance(d, Generator) and d.v_set_pu is not None]
        devices = ints([i for i, _ in found])
        unit, legs = expand(network.legs.start, devices)
        kilo = network.base_va / 1e3
        return cls(
            devices,
            np.array([d.v_set_pu for _, d in found], dtype=float),
            np.array([-np.inf if d.q_min_kvar is None else d.q_min_kvar for _, d in found]) / kilo,
            np.array([np.inf if d.q_max_kvar is None else d.q_max_kvar for _, d in found]) / kilo,
            legs,
            unit,
            1.0 / np.bincount(unit)[unit],
        )

    def solve(self, flow: Callable[[Complexes, Complexes | None], Solved], s: Complexes, factors: Factors) -> Solved:
        """Run `flow(s, start)` until every unit is at its voltage or at a limit. `s` is left with their final power."""
        q = np.clip(-sum_by(self.unit, s[self.legs].imag, len(self.devices)), self.least, self.most)
        start, iterations, slope = None, 0, None
        last_q = last_v = np.zeros(0)
        for _ in range(_MAX_ROUNDS):
            s.imag[self.legs] = -q[self.unit] * self.share
            solved = flow(s, start)
            start, iterations, v = solved.state.x, iterations + solved.iterations, self.voltage(solved.state)
            error = self.target - v
            free = ~self.limited(q, error) & (v > 0)
            if np.abs(error[free]).max(initial=0.0) <= _TOLERANCE_PU:
                return Solved(solved.state, iterations)
            if slope is None:
                slope = self.sensitivity(solved.state, factors)
            elif (moved := q - last_q).any():
                slope += np.outer(v - last_v - slope @ moved, moved) / (moved @ moved)  # Broyden's update
            last_q, last_v = q.copy(), v
            q = self._correct(q, error, slope, free)
        raise SolveError("the voltage-controlled generators did not settle; check their set points and limits")

    def limited(self, q: Floats, error: Floats) -> Bools:
        return ((q >= self.most) & (error > 0)) | ((q <= self.least) & (error < 0))

    def _correct(self, q: Floats, error: Floats, slope: Floats, free: Bools) -> Floats:
        """Solve slope · Δq = error. Units that would pass a limit stop there, and the rest are solved again."""
        new = q.copy()
        while free.any():
            left = error[free] - slope[np.ix_(free, ~free)] @ (new - q)[~free]
            new[free] = q[free] + np.linalg.lstsq(slope[np.ix_(free, free)], left, rcond=1e-10)[0]
            beyond = (new < self.least) | (new > self.most)
            new = np.clip(new, self.least, self.most)
            free = free & ~beyond if beyond.any() else beyond
        return new

    def voltage(self, state: State) -> Floats:
        relative = np.abs(state.leg_voltage[self.legs]) / state.network.legs.rated_pu[self.legs]
        return sum_by(self.unit, relative * self.share, len(self.devices))

    def sensitivity(self, state: State, factors: Factors) -> Floats:
        """∂(mean voltage) / ∂q between every two units, from the linear network."""
        legs = state.network.legs
        head, tail, u = legs.head[self.legs], legs.tail[self.legs], state.leg_voltage[self.legs]
        u = np.where(u == 0, 1.0, u)
        slope = np.zeros((len(self.devices), len(self.devices)))
        for unit in range(len(self.devices)):
            injected = np.zeros(state.network.size + 1, complex)  # the last place is the ground
            current = -1j * self.share * (self.unit == unit) / u.conj()
            np.add.at(injected, head, current)
            np.subtract.at(injected, tail, current)
            dx = factors.solve(injected[:GROUND])
            du = dx[head] - np.where(tail == GROUND, 0.0, dx[tail])
            rise = (du * u.conj()).real / np.abs(u) / legs.rated_pu[self.legs]
            slope[:, unit] = sum_by(self.unit, rise * self.share, len(self.devices))
        return slope
