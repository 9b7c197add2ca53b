"""Run every analysis once, so that Numba's cache holds every kernel. It fails if one is left out."""

import importlib
import pkgutil
import sys

from numba.core.dispatcher import Dispatcher

import feedertwin
from feedertwin.demand.allocation import LoadEstimator
from feedertwin.monitoring.estimator import Estimator
from feedertwin.monitoring.flow import power_flow
from feedertwin.monitoring.scenarios import switching_scenarios
from feedertwin.monitoring.screening import screen_scenarios
from feedertwin.observability.analysis import observe
from feedertwin.observability.placement import place_meters
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13, ieee37
from feedertwin.simulation.telemetry import Simulator

_TABLES = "voltages", "branches", "devices", "residuals", "generation", "violations"


def exercise() -> None:
    """Four-wire and three-wire feeders, with clean and with wrong readings."""
    synthetic = synthetic_feeder(120, seed=0)
    for feeder in (ieee13(generators=True), ieee37(), synthetic):
        meters = meter_plan(feeder)
        scan = Simulator(feeder, meters, seed=0).draw().scan
        results = [power_flow(feeder), power_flow(feeder, method="newton"), LoadEstimator(feeder).allocate(scan)]
        scan.values[0] *= 1.1
        results += [Estimator(feeder, **options).estimate(scan) for options in ({}, {"robust": True})]
        for result in results:
            for table in _TABLES:
                getattr(result, table, None)
        Estimator(feeder, pseudo=False).estimate(scan)
        observe(feeder, meters, pseudo=False)
        place_meters(feeder, meters, 1)
    power_flow(synthetic, method="single-step")
    screen_scenarios(synthetic, switching_scenarios(synthetic), confirm=1)


def unused_kernels() -> list[str]:
    """A kernel that another calls is compiled into its caller."""
    kernels = {
        value
        for module in pkgutil.walk_packages(feedertwin.__path__, "feedertwin.")
        if not module.name.startswith(("feedertwin.formats", "feedertwin.api"))
        for value in vars(importlib.import_module(module.name)).values()
        if isinstance(value, Dispatcher)
    }
    called = {(kernel.__module__, name) for kernel in kernels for name in kernel.py_func.__code__.co_names}
    unused = (k for k in kernels if not k.signatures and (k.__module__, k.__name__) not in called)
    return sorted(f"{kernel.__module__}.{kernel.__name__}" for kernel in unused)


if __name__ == "__main__":
    exercise()
    if unused := unused_kernels():
        sys.exit(f"nothing here runs {', '.join(unused)}; add an analysis that does to {__file__}")
