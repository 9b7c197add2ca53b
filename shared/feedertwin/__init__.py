"""Feedertwin: a real-time digital twin of electric distribution feeders.

The names in `__all__`, and the generated stubs in `feedertwin.api.v1`, are the public surface. They are kept from
release to release. All else is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from feedertwin.api.client import Client, ServiceError
    from feedertwin.demand.aggregation import Demand
    from feedertwin.demand.allocation import LoadEstimator
    from feedertwin.demand.curves import Curves
    from feedertwin.demand.customers import Customers
    from feedertwin.diagnosis.findings import Finding
    from feedertwin.errors import FeedertwinError, InputError, SolveError
    from feedertwin.estimation.telemetry import Meter, Scan
    from feedertwin.formats.billing import read_curves, read_customers
    from feedertwin.formats.measurements import read_scans
    from feedertwin.formats.models import read_model, write_model
    from feedertwin.formats.tables.dialect import Dialect
    from feedertwin.monitoring.estimate import Estimate
    from feedertwin.monitoring.estimator import Estimator
    from feedertwin.monitoring.flow import PowerFlow, power_flow
    from feedertwin.monitoring.scenarios import Scenario, generation_scenarios, switching_scenarios
    from feedertwin.monitoring.screening import screen_scenarios
    from feedertwin.network.elements import (
        Bus,
        Capacitor,
        Generator,
        Line,
        Load,
        Reactor,
        Shape,
        Source,
        Transformer,
        Winding,
    )
    from feedertwin.network.feeder import Feeder
    from feedertwin.observability.analysis import observe
    from feedertwin.observability.placement import place_meters
    from feedertwin.simulation.generator import synthetic_feeder
    from feedertwin.simulation.published import ieee13, ieee37

# Each name is imported when it is first used, so that the command line starts at once.
_MODULES = {
    "api.client": "Client ServiceError",
    "demand.aggregation": "Demand",
    "demand.allocation": "LoadEstimator",
    "demand.curves": "Curves",
    "demand.customers": "Customers",
    "diagnosis.findings": "Finding",
    "errors": "FeedertwinError InputError SolveError",
    "estimation.telemetry": "Meter Scan",
    "formats.billing": "read_curves read_customers",
    "formats.measurements": "read_scans",
    "formats.models": "read_model write_model",
    "formats.tables.dialect": "Dialect",
    "monitoring.estimate": "Estimate",
    "monitoring.estimator": "Estimator",
    "monitoring.flow": "PowerFlow power_flow",
    "monitoring.scenarios": "Scenario generation_scenarios switching_scenarios",
    "monitoring.screening": "screen_scenarios",
    "network.elements": "Bus Capacitor Generator Line Load Reactor Shape Source Transformer Winding",
    "network.feeder": "Feeder",
    "observability.analysis": "observe",
    "observability.placement": "place_meters",
    "simulation.generator": "synthetic_feeder",
    "simulation.published": "ieee13 ieee37",
}

__all__ = [
    "Bus",
    "Capacitor",
    "Client",
    "Curves",
    "Customers",
    "Demand",
    "Dialect",
    "Estimate",
    "Estimator",
    "Feeder",
    "FeedertwinError",
    "Finding",
    "Generator",
    "InputError",
    "Line",
    "Load",
    "LoadEstimator",
    "Meter",
    "PowerFlow",
    "Reactor",
    "Scan",
    "Scenario",
    "ServiceError",
    "Shape",
    "SolveError",
    "Source",
    "Transformer",
    "Winding",
    "generation_scenarios",
    "ieee13",
    "ieee37",
    "observe",
    "place_meters",
    "power_flow",
    "read_curves",
    "read_customers",
    "read_model",
    "read_scans",
    "screen_scenarios",
    "switching_scenarios",
    "synthetic_feeder",
    "write_model",
]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names.split():
            globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
