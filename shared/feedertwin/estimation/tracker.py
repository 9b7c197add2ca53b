"""What the state estimator and the load estimator both keep from scan to scan."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from types import MappingProxyType
from typing import Protocol

from feedertwin.errors import InputError
from feedertwin.estimation.plan import Plan, Readings
from feedertwin.estimation.priors import Forecast
from feedertwin.estimation.telemetry import Meter, Scan
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Network

_SPARE_METERS = 200  # absent meters that a plan keeps, beyond as many again as are present, in case they come back


class Forecaster(Protocol):
    feeder: Feeder

    def forecast(self, network: Network, time: datetime) -> Forecast: ...


class Tracker:
    def __init__(self, feeder: Feeder, demand: Forecaster | None) -> None:
        self._network = Network(feeder if demand is None else demand.feeder)
        self._demand, self._nominal = demand, Forecast(self._network.legs.power)
        self._circuit = self._network.circuit()
        self._plan: Plan | None = None

    @property
    def settings(self) -> Mapping[str, float]:
        """The taps and statuses that have been told, by element. Assign to replace them all."""
        return MappingProxyType(self._circuit.settings)

    @settings.setter
    def settings(self, settings: Mapping[str, float]) -> None:
        wanted = {element.lower(): float(value) for element, value in settings.items()}
        if wanted != self._circuit.settings:
            self._circuit = self._network.circuit(wanted)

    def check(self, meters: Sequence[Meter]) -> None:
        """Raise `InputError` unless these meters fit the model and can share a scan."""
        Plan(self._network, tuple(meters)).bind(tuple(meters))

    def _take(self, scan: Scan) -> tuple[Plan, Readings, Forecast]:
        """Read a scan, and follow its taps and statuses. One that is refused changes nothing."""
        plan = self._plan_for(scan.meters)
        readings, forecast = plan.read(scan), self._forecast(scan.time)
        if readings.settings:
            self.settings = {**self.settings, **readings.settings}
        self._plan = plan
        return plan, readings, forecast

    def _plan_for(self, meters: tuple[Meter, ...]) -> Plan:
        """The plan holds the meters seen lately, so that one that comes and goes costs no new analysis."""
        old = self._plan
        if old is not None and old.covers(meters):
            return old
        kept = old.meters if old is not None and len(old.meters) <= 2 * len(meters) + _SPARE_METERS else ()
        return Plan(self._network, (*kept, *meters))

    def _forecast(self, time: datetime | None) -> Forecast:
        if self._demand is None:
            return self._nominal
        if time is None:
            raise InputError("the scan has no time, and the demand depends on it")
        return self._demand.forecast(self._network, time)
