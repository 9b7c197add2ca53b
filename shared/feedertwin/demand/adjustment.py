"""The load estimator's loop: a power flow, the meters' mismatches, adjusted loads, and again."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, vstack

from feedertwin.demand.fit import Freedom, spread
from feedertwin.demand.layout import Layout
from feedertwin.errors import SolveError
from feedertwin.estimation.plan import Readings
from feedertwin.estimation.probes import I_SIZE, Q
from feedertwin.network.state import State
from feedertwin.numerics.anderson import Anderson
from feedertwin.numerics.arrays import Bools, Complexes, Floats, ints

TOLERANCE_SIGMAS = 2.0
# Noise alone puts one meter in twenty beyond the tolerance, and where meters repeat each other no load can mend that.
NOISE_SIGMAS = 4.0
_WALL_SIGMAS = 1.97  # a little inside the tolerance, so that the iteration ends within it
_SETTLED_SIGMAS = 0.01
_FREE_ITERATIONS, _MAX_ITERATIONS = 3, 25
_COMMON_RANGE = -0.8, 4.0
_EXACT = 1e-3  # of its sigma, for the meter of a customer or a generator, which is taken at its word
_LEAST_SIGMA_SHARE = 1e-5  # of the demand, which keeps the system regular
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

    @property
    def worst(self) -> float:
        return float(np.abs(self.residual[self.layout.flows]).max(initial=0.0))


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
        self._sigma = np.maximum(readings.sigma[layout.flows], self._least_sigma)
        self._heeded = np.ones(len(layout.flows), dtype=bool)
        self._excused = np.zeros(n, dtype=bool)

    def run(self) -> Adjusted:
        """An area that cannot meet its meters must not spoil the others, so a second run sets it apart."""
        layout, partition, first = self._layout, self._layout.partition, self._iterate()
        failing = np.abs(first.residual[layout.flows]) > NOISE_SIGMAS
        self._excused = np.isin(partition.leg, np.intersect1d(partition.row[failing], partition.leg[first.stopped]))
        if (failing & ~layout.movable).any():
            # The meter of an area with nothing to adjust says again what those below it say.
            self._heeded, self._sigma = layout.movable, self._sigma * np.where(layout.movable, 1.0, 1e9)
        elif not self._excused.any():
            return first
        second = self._iterate()
        return replace(second, iterations=first.iterations + second.iterations)

    def _iterate(self) -> Adjusted:
        layout, readings, n = self._layout, self._readings, self._n
        flows, s, state, best = layout.flows, self._forecast.copy(), None, None
        change, stopped, mixer = np.zeros(n, complex), np.zeros(n, dtype=bool), Anderson()
        swinging, turned = np.zeros(len(flows), dtype=bool), np.ones(len(flows), complex)
        for iteration in range(1, _MAX_ITERATIONS + 1):
            try:
                state = self._flow(s, state)
            except SolveError:
                # Loads that cannot go under zero drive the others up. The nearest fit so far names their area.
                if best is None or not best.stopped.any():
                    raise
                break
            h, turn = self._measure(state)
            if iteration > _FREE_ITERATIONS:
                swinging |= np.angle(turn[flows] / turned) ** 2 * readings.value[flows] > 2 * self._sigma
            mismatch, turned = readings.value - h, turn[flows]
            residual = mismatch / readings.sigma
            now = Adjusted(layout, state, self._forecast[:n], s[:n].copy(), residual, stopped, iteration, True)
            best = now if best is None or now.worst < best.worst else best
            own, unsettled = self._meet_own_meters(turn, mismatch)
            unsettled = max([unsettled, *(meter.scale(s, readings, h, TOLERANCE_SIGMAS) for meter in layout.sources)])
            outside = ((np.abs(residual[flows]) > TOLERANCE_SIGMAS) & self._heeded).any()
            if unsettled < _SETTLED_SIGMAS and not outside:
                return now
            # Which way a current flows is only known once the metered generators are in.
            waiting = iteration == 1 and own.any() and (layout.plan.kind[flows] == I_SIZE).any()
            if (outside or change.any()) and not waiting:
                wanted = mismatch[flows] + self._seen(turn, change - own)
                new, stopped = self._spread(turn, wanted, change, swinging)
                step = self._seen(turn, new - change) / self._sigma
                if max(unsettled, np.abs(step).max()) < _SETTLED_SIGMAS:
                    return now
                new = mixer.next(new, step)
                new.real = np.maximum(new.real, self._floor)
                s[:n] += new - change
                change = new
            s[:n] += own
        assert best is not None
        return replace(best, iterations=iteration, settled=False)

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

    def _spread(self, turn: Complexes, wanted: Floats, last: Complexes, swinging: Bools) -> tuple[Complexes, Bools]:
        """All loads first move by the share that suits the meters best, which is all that a small area can know."""
        layout, sigma = self._layout, self._sigma
        whole = self._seen(turn, self._scalable)
        common = np.clip(wanted @ whole / max(float(whole @ whole), 1e-300), *_COMMON_RANGE)
        centre, wanted = common * self._scalable, wanted - common * whole
        shares, turns, wall = layout.flow_shares, turn[layout.flows], np.where(layout.movable, _WALL_SIGMAS, np.inf)

        if len(currents := np.flatnonzero(swinging)):
            # A small current between a capacitor and a load can swing round from one iteration to the next. Moving its
            # power by d at right angles adds d² / 2I to it, so a row holds that move to what costs about a sigma.
            size = np.maximum(self._readings.value[layout.flows[currents]], sigma[currents])
            across, turned = shares[currents], -1j * turns[currents]
            wanted = np.append(wanted, (turned * np.asarray(across @ (last - centre))).real)
            sigma, wall = np.append(sigma, np.sqrt(2 * size * sigma[currents])), np.append(wall, np.inf * size)
            shares, turns = csr_array(vstack([shares, across])), np.append(turns, turned)

        floor = np.where(self._excused, -np.inf, self._floor - centre.real)
        change, stopped = spread(shares, turns, self._shared, wanted, sigma, floor, wall)
        change += centre
        # What the loads of an excused area cannot give up stays with it, and is not asked of those around it.
        beyond = self._excused & (change.real < self._floor)
        change[beyond] = -self._scalable[beyond]
        return change, (stopped | beyond) & (self._floor < 0)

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
