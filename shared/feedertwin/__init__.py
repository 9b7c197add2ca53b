"""Feedertwin: a real-time digital twin of electric distribution feeders.

The names in `__all__` are the public surface, and are kept from release to release. All else is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from feedertwin.diagnosis.findings import Finding
    from feedertwin.errors import FeedertwinError, InputError, SolveError
    from feedertwin.estimation.telemetry import Meter, Scan
    from feedertwin.formats.measurements import read_scans
    from feedertwin.formats.models import read_model, write_model
    from feedertwin.monitoring.estimate import Estimate
    from feedertwin.monitoring.estimator import Estimator
    from feedertwin.monitoring.flow import PowerFlow, power_flow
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

# Each name is imported when it is first used, so that the command line starts at once.
_MODULES = {
    "diagnosis.findings": "Finding",
    "errors": "FeedertwinError InputError SolveError",
    "estimation.telemetry": "Meter Scan",
    "formats.measurements": "read_scans",
    "formats.models": "read_model write_model",
    "monitoring.estimate": "Estimate",
    "monitoring.estimator": "Estimator",
    "monitoring.flow": "PowerFlow power_flow",
    "network.elements": "Bus Capacitor Generator Line Load Reactor Shape Source Transformer Winding",
    "network.feeder": "Feeder",
}

__all__ = [
    "Bus",
    "Capacitor",
    "Estimate",
    "Estimator",
    "Feeder",
    "FeedertwinError",
    "Finding",
    "Generator",
    "InputError",
    "Line",
    "Load",
    "Meter",
    "PowerFlow",
    "Reactor",
    "Scan",
    "Shape",
    "SolveError",
    "Source",
    "Transformer",
    "Winding",
    "power_flow",
    "read_model",
    "read_scans",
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
