"""The load estimator's loop: a power flow, the meters' mismatches, adjusted loads, and again."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from feedertwin.demand.fit import Freedom, spread
from feedertwin.demand.layout import Layout
from feedertwin.estimation.plan import Readings
from feedertwin.estimation.probes import I_SIZE, Q
from feedertwin.network.state import State
from feedertwin.numerics.arrays import Bools, Complexes, Floats, ints

TOLERANCE_SIGMAS = 2.0
_MAX_ITERATIONS = 40
_SETTLED_SIGMAS = 0.01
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
        self._own = Freedom.of(prior, 0.1 * typical, by_p, by_q, by_p & ~by_q)
        least = _LEAST_LOAD_SHARE * typical
        self._shared = Freedom.of(prior, least, layout.adjustable, layout.adjustable & ~by_q, layout.tied & ~by_q)
        self._floor = np.where(layout.adjustable & (prior.real >= 0), -prior.real, -np.inf)
        self._least_sigma = _LEAST_SIGMA_SHARE * typical * n

    def run(self) -> Adjusted:
        """Meters that cannot all be met must not spoil the other areas, so the areas are then taken one by one."""
        result = self._iterate(apart=False)
        met = (np.abs(result.residual[self._layout.flows]) <= TOLERANCE_SIGMAS).all()
        return result if met else self._iterate(apart=True, spent=result.iterations)

    def _iterate(self, *, apart: bool, spent: int = 0) -> Adjusted:
        layout, readings, n = self._layout, self._readings, self._n
        flows, local, sigma = layout.flows, layout.local, readings.sigma
        s, state = self._forecast.copy(), None
        change, stopped = np.zeros(n, complex), np.zeros(n, dtype=bool)
        # The meter of an area with nothing to adjust says again what those below it say.
        heeded = layout.movable() if apart else np.ones(len(flows), dtype=bool)
        slack, last = np.where(heeded, 1.0, 1e9), np.full(len(flows), np.inf)
        for iteration in range(spent + 1, spent + _MAX_ITERATIONS + 1):  # noqa: B007
            state, power = self._flow(s, state), s[:n].copy()
            h, turn = self._measure(state)
            mismatch = readings.value - h
            residual = mismatch / sigma
            unsettled = max((meter.scale(s, readings, h, TOLERANCE_SIGMAS) for meter in layout.sources), default=0.0)
            own = np.zeros(n, complex)
            if len(local):
                exact = np.maximum(_EXACT * sigma[local], 1e-2 * self._least_sigma)
                own = spread(layout.local_shares, turn[local], self._own, mismatch[local], exact)[0]
                unsettled = max(
                    unsettled, np.abs((turn[local] * (layout.local_shares @ own)).real / sigma[local]).max()
                )
            outside = (np.abs(residual[flows]) > TOLERANCE_SIGMAS) & heeded
            stuck = np.abs(residual[flows] - last).max(initial=0.0) < _SETTLED_SIGMAS
            if settled := bool(unsettled < _SETTLED_SIGMAS and (stuck or not outside.any())):
                break
            s[:n] += own
            last = residual[flows]
            if outside.any() or change.any():
                wanted = mismatch[flows] + (turn[flows] * (layout.flow_shares @ (change - own))).real
                spreads = np.maximum(sigma[flows], self._least_sigma) * slack
                bounds = () if apart else (self._floor, _WALL_SIGMAS)
                new, stopped = spread(layout.flow_shares, turn[flows], self._shared, wanted, spreads, *bounds)
                if apart:
                    # What the loads cannot give up stays with their area, and is not asked of those around it.
                    stopped = new.real < self._floor
                    new[stopped] = -self._forecast[:n][stopped]
                s[:n] += new - change
                change = new
        stopped &= self._floor < 0
        return Adjusted(layout, state, self._forecast[:n], power, residual, stopped, iteration, settled)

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
