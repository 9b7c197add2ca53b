"""The real-time load estimator: stage 2 of Avelino et al."""

from dataclasses import replace

import numpy as np

from feedertwin.demand.adjustment import Adjustment
from feedertwin.demand.aggregation import Demand
from feedertwin.demand.layout import Layout
from feedertwin.demand.outcome import Allocation
from feedertwin.demand.reflection import Reflection
from feedertwin.demand.sources import credible
from feedertwin.errors import SolveError
from feedertwin.estimation.plan import Plan, Readings
from feedertwin.estimation.telemetry import Scan
from feedertwin.estimation.tracker import Tracker
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Circuit
from feedertwin.network.state import State
from feedertwin.numerics.arrays import Complexes, ints
from feedertwin.powerflow.solver import FlowSolver
from feedertwin.powerflow.sweep import Sweep

_TOLERANCE_PU = 1e-6


class LoadEstimator(Tracker):
    """Adjusts a feeder's loads until its power flow meets the meters. It is not safe to share between threads.

    Every scan starts from `demand`, or without one from the model's loads; only the voltages start warm.
    """

    def __init__(self, feeder: Feeder, *, demand: Demand | None = None) -> None:
        super().__init__(feeder, demand)
        self._flows, self._unloaded = FlowSolver(self._network), Sweep(self._network)
        # Generators that hold their voltage would undo every adjustment of Q, so they do it once, at the start.
        self._control = self._flows.control
        self._no_control = replace(self._control, devices=ints([]))
        self._reflection: tuple[Plan, Circuit, Reflection] | None = None
        self._layout: tuple[object, Layout] | None = None
        self._last: State | None = None

    def allocate(self, scan: Scan) -> Allocation:
        """Return the adjusted loads and their power flow. A scan that is refused with `InputError` changes nothing."""
        plan, readings, forecast = self._take(scan)
        try:
            layout = self._lay_out(plan, readings)
            result = Adjustment(layout, readings, self._with_voltage_control(forecast.mean), self._flow).run()
        except SolveError as error:
            self._last = None
            return Allocation(scan.time, error)
        self._last = result.state
        return Allocation(scan.time, result)

    def _lay_out(self, plan: Plan, readings: Readings) -> Layout:
        circuit = self._circuit
        if self._reflection is None or self._reflection[:2] != (plan, circuit):
            self._reflection = plan, circuit, Reflection.build(plan, circuit, self._unloaded)
        reflection = self._reflection[2]
        present, voltages = readings.present | readings.declared, credible(plan, readings, reflection)
        key = reflection, present.tobytes(), voltages.tobytes()
        if self._layout is None or self._layout[0] != key:
            self._layout = key, Layout.build(circuit, plan, reflection, present, voltages)
        return self._layout[1]

    def _with_voltage_control(self, forecast: Complexes) -> Complexes:
        if not len(self._control.devices):
            return forecast
        self._flows.control = self._control
        state, s = self._flows.solve(self._circuit, forecast).state, np.array(forecast)
        s.imag[self._control.legs] = state.leg_power[self._control.legs].imag
        return s

    def _flow(self, s: Complexes, start: State | None) -> State:
        self._flows.control, start = self._no_control, start or self._last
        x = start.x if start is not None and start.circuit is self._circuit else None
        return self._flows.solve(self._circuit, s, start=x, tolerance=_TOLERANCE_PU).state
