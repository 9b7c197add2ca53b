"""Loads the compiled kernels, or compiles them the first time, before a worker takes on any feeder."""

import fcntl
from contextlib import suppress
from pathlib import Path

from feedertwin.estimation.telemetry import Scan
from feedertwin.monitoring.estimator import Estimator
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13
from feedertwin.simulation.telemetry import Simulator


def warm_up() -> None:
    """Workers of one machine take turns, so that one compiles and the others find its work on disk."""
    with Path(__file__).open("rb") as lock:
        with suppress(OSError):  # a file system without locks only costs time
            fcntl.flock(lock, fcntl.LOCK_EX)
        _exercise()


def _exercise() -> None:
    """A scan with a wrong reading passes through every kernel that a cycle uses."""
    feeder = ieee13()
    meters = meter_plan(feeder)
    scan = Simulator(feeder, meters, seed=0).draw().scan
    scan.values[0] *= 1.1
    estimate = Estimator(feeder).estimate(Scan(meters, scan.values, scan.sigmas))
    for table in ("voltages", "branches", "devices", "residuals", "generation", "violations", "findings"):
        getattr(estimate, table)
