"""The real-time load estimator: stage 2 of Avelino et al."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from feedertwin.demand.adjustment import Adjustment
from feedertwin.demand.aggregation import Demand
from feedertwin.demand.layout import Layout
from feedertwin.demand.outcome import Allocation
from feedertwin.demand.reflection import Reflection
from feedertwin.demand.sources import credible
from feedertwin.errors import InputError, SolveError
from feedertwin.estimation.plan import Plan, Readings
from feedertwin.estimation.telemetry import Meter, Scan
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Circuit, Network
from feedertwin.network.state import State
from feedertwin.numerics.arrays import Complexes, ints
from feedertwin.powerflow.solver import FlowSolver
from feedertwin.powerflow.sweep import Sweep

_TOLERANCE_PU = 1e-6


class LoadEstimator:
    """Adjusts a feeder's loads until its power flow meets the meters. It is not safe to share between threads.

    Every scan starts from `demand`, or without one from the model's loads; only the voltages start warm.
    """

    def __init__(self, feeder: Feeder, *, demand: Demand | None = None) -> None:
        self._network = network = Network(feeder if demand is None else demand.feeder)
        self._demand, self._circuit = demand, network.circuit()
        self._flows, self._unloaded = FlowSolver(network), Sweep(network)
        # Generators that hold their voltage would undo every adjustment of Q, so they do it once, at the start.
        self._control = self._flows.control
        self._no_control = replace(self._control, devices=ints([]))
        self._plan = Plan(network, ())
        self._reflection: tuple[Plan, Circuit, Reflection] | None = None
        self._layout: tuple[object, Layout] | None = None
        self._last: State | None = None

    @property
    def settings(self) -> Mapping[str, float]:
        """The taps and statuses that have been told, by element. Assign to replace them all."""
        return MappingProxyType(self._circuit.settings)

    @settings.setter
    def settings(self, settings: Mapping[str, float]) -> None:
        self._circuit = self._network.circuit({element: float(value) for element, value in settings.items()})

    def check(self, meters: Sequence[Meter]) -> None:
        """Raise `InputError` unless these meters fit the model and can share a scan."""
        Plan(self._network, tuple(meters)).bind(tuple(meters))

    def allocate(self, scan: Scan) -> Allocation:
        """Return the adjusted loads and their power flow. A scan that is refused with `InputError` changes nothing."""
        plan = self._plan
        if not plan.covers(scan.meters):
            # Meters that are absent for now are kept, within reason, so that their return costs nothing.
            plan = Plan(self._network, (*plan.meters[: 2 * len(scan.meters)], *scan.meters))
        readings, forecast = plan.read(scan), self._forecast(scan)
        if readings.settings:
            self.settings = {**self.settings, **readings.settings}
        self._plan = plan
        try:
            layout = self._lay_out(plan, readings)
            result = Adjustment(layout, readings, self._with_voltage_control(forecast), self._flow).run()
        except SolveError as error:
            self._last = None
            return Allocation(scan.time, error)
        self._last = result.state
        return Allocation(scan.time, result)

    def _forecast(self, scan: Scan) -> Complexes:
        if self._demand is None:
            return self._network.legs.power
        if scan.time is None:
            raise InputError("the scan has no time, and the demand depends on it")
        return self._demand.forecast(self._network, scan.time).mean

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
