"""The load estimator's loop: a power flow, the meters' mismatches, adjusted loads, and again."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from feedertwin.demand.fit import Freedom, spread
from feedertwin.demand.layout import Layout
from feedertwin.estimation.plan import Readings
from feedertwin.estimation.probes import I_SIZE, Q
from feedertwin.network.state import State
from feedertwin.numerics.anderson import Anderson
from feedertwin.numerics.arrays import Bools, Complexes, Floats, ints

TOLERANCE_SIGMAS = 2.0
# Noise alone puts one meter in twenty beyond the tolerance, and where meters repeat each other no load can mend that.
NOISE_SIGMAS = 4.0
_MAX_ITERATIONS = 25
_SETTLED_SIGMAS = 0.01
_COMMON_RANGE = -0.8, 4.0
_EXACT = 1e-3  # of its sigma, for the meter of a customer or a generator, which is taken at its word
_LEAST_SIGMA_SHARE = 1e-5  # of the demand, which keeps the system regular
_WALL_SIGMAS = 1.97  # a little inside the tolerance, so that the iteration ends within it
_LEAST_LOAD_SHARE = 1e-3  # of the mean load, so that an area whose curves are all at zero can still be adjusted


@dataclass(frozen=True, eq=False)
class Adjusted:
    layout: Layout
    state: State
    prior: Complexes  # by device leg
    power: Complexes
    residual: Floats  # by row of the plan, in sigmas
    stopped: Bools  # by leg: at zero, where the meters ask for less
    iterations: int
    settled: bool


class Adjustment:
    """One scan. `flow(s, start)` is a power flow."""

    def __init__(
        self, layout: Layout, readings: Readings, forecast: Complexes, flow: Callable[[Complexes, State | None], State]
    ) -> None:
        self._layout, self._readings, self._forecast, self._flow = layout, readings, forecast, flow
        self._n = n = len(layout.adjustable)
        prior, (by_p, by_q) = forecast[:n], layout.metered
        typical = float(np.abs(prior).mean()) if n and prior.any() else 1e-3
        adjustable, area, device = layout.adjustable, layout.partition.leg, layout.plan.network.legs.device
        self._own = Freedom.of(prior, typical, device, by_p, by_q, by_p & ~by_q)
        least = _LEAST_LOAD_SHARE * typical
        self._shared = Freedom.of(prior, least, area, adjustable, adjustable & ~by_q, layout.tied & ~by_q)
        self._scalable = adjustable * (prior.real + 1j * prior.imag * ~by_q)
        self._floor = np.where(adjustable & (prior.real >= 0), -prior.real, -np.inf)
        self._least_sigma = _LEAST_SIGMA_SHARE * typical * n

    def run(self) -> Adjusted:
        """Meters that cannot all be met must not spoil the other areas, so the areas are then taken one by one."""
        result = self._iterate(apart=False)
        met = (np.abs(result.residual[self._layout.flows]) <= NOISE_SIGMAS).all()
        return result if met and result.settled else self._iterate(apart=True, spent=result.iterations)

    def _iterate(self, *, apart: bool, spent: int = 0) -> Adjusted:
        layout, readings, n = self._layout, self._readings, self._n
        flows, s, state = layout.flows, self._forecast.copy(), None
        change, stopped, mixer = np.zeros(n, complex), np.zeros(n, dtype=bool), Anderson()
        # The meter of an area with nothing to adjust says again what those below it say.
        heeded = layout.movable if apart else np.ones(len(flows), dtype=bool)
        sigma = np.maximum(readings.sigma[flows], self._least_sigma) * np.where(heeded, 1.0, 1e9)
        for iteration in range(spent + 1, spent + _MAX_ITERATIONS + 1):  # noqa: B007
            state, power = self._flow(s, state), s[:n].copy()
            h, turn = self._measure(state)
            mismatch = readings.value - h
            residual = mismatch / readings.sigma
            own, unsettled = self._meet_own_meters(turn, mismatch)
            unsettled = max([unsettled, *(meter.scale(s, readings, h, TOLERANCE_SIGMAS) for meter in layout.sources)])
            outside = ((np.abs(residual[flows]) > TOLERANCE_SIGMAS) & heeded).any()
            if settled := bool(unsettled < _SETTLED_SIGMAS and not outside):
                break
            if outside or change.any():
                wanted = mismatch[flows] + self._seen(turn, change - own)
                new, stopped = self._spread(turn, wanted, sigma, apart)
                step = self._seen(turn, new - change) / sigma
                if settled := bool(max(unsettled, np.abs(step).max()) < _SETTLED_SIGMAS):
                    break
                new = mixer.next(new, step)
                new.real = np.maximum(new.real, self._floor)
                s[:n] += new - change
                change = new
            s[:n] += own
        stopped &= self._floor < 0
        assert state is not None
        return Adjusted(layout, state, self._forecast[:n], power, residual, stopped, iteration, settled)

    def _seen(self, turn: Complexes, change: Complexes) -> Floats:
        """What a change in the legs' powers adds to each flow meter."""
        return np.asarray((turn[self._layout.flows] * (self._layout.flow_shares @ change)).real)

    def _meet_own_meters(self, turn: Complexes, mismatch: Floats) -> tuple[Complexes, float]:
        """The change in the customers and generators that are metered, and its size in sigmas."""
        rows, shares = self._layout.local, self._layout.local_shares
        if not len(rows):
            return np.zeros(self._n, complex), 0.0
        sigma = self._readings.sigma[rows]
        exact = np.maximum(_EXACT * sigma, _LEAST_SIGMA_SHARE * self._least_sigma)
        change = spread(shares, turn[rows], self._own, mismatch[rows], exact)[0]
        return change, float(np.abs((turn[rows] * np.asarray(shares @ change)).real / sigma).max())

    def _spread(self, turn: Complexes, wanted: Floats, sigma: Floats, apart: bool) -> tuple[Complexes, Bools]:
        """All loads first move by the share that suits the meters best, which is all that a small area can know."""
        whole = self._seen(turn, self._scalable)
        common = np.clip(wanted @ whole / max(float(whole @ whole), 1e-300), *_COMMON_RANGE)
        centre = common * self._scalable
        bounds = () if apart else (self._floor - centre.real, np.where(self._layout.movable, _WALL_SIGMAS, np.inf))
        rows, shares = self._layout.flows, self._layout.flow_shares
        change, stopped = spread(shares, turn[rows], self._shared, wanted - common * whole, sigma, *bounds)
        change += centre
        if apart:
            # What the loads cannot give up stays with their area, and is not asked of those around it.
            stopped = change.real < self._floor
            change[stopped] = -self._scalable[stopped]
        return change, stopped

    def _measure(self, state: State) -> tuple[Floats, Complexes]:
        """h, and by row the factor that takes a change in complex power to one in the reading.

        A current stands for the power that it carries, along the direction that the power flow gives it.
        """
        plan, reflection = self._layout.plan, self._layout.reflection
        h, gradient = plan.probes.measure(reflection.coefficients, state.x, state.leg_current)
        turn, rows = np.where(plan.kind == Q, -1j, 1.0 + 0j), np.flatnonzero(plan.kind == I_SIZE)
        voltage = state.x[reflection.node[rows]]
        direction = np.exp(1j * np.angle(voltage)) * gradient[2 * ints(plan.probes.term_start[rows]) + 1]
        turn[rows] = direction.conj() / reflection.voltage[rows]
        return h, turn
