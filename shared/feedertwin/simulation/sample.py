"""Invented tables for the IEEE 13-node feeder: an evening's scans, and the bills and curves of its customers."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np

from feedertwin.demand.calendar import DAY_TYPES, HOURS_IN_MONTH
from feedertwin.estimation.telemetry import Meter, Scan
from feedertwin.network.feeder import Feeder
from feedertwin.simulation.habits import Habit
from feedertwin.simulation.telemetry import Simulator

Columns = dict[str, list[Any]]

_START = datetime(2026, 3, 10, 18, 0)  # a Tuesday
_HOURS = np.arange(24)
_CLASSES = {
    "residential": Habit(0.45, ((7.0, 1.3, 0.35), (19.0, 2.4, 1.0)), (1.05, 1.05)),
    "commercial": Habit(0.35, ((10.5, 2.5, 0.9), (16.0, 3.0, 1.0)), (0.75, 0.45)),
    "industrial": Habit(0.65, ((10.0, 3.0, 0.5), (16.0, 3.0, 0.5)), (0.7, 0.6)),
}
_POWER_FACTORS = {"residential": 0.88, "commercial": 0.8, "industrial": 0.87}
_CLASS_AT_BUS = {"671": "industrial", "634": "commercial", "692": "commercial", "645": "commercial"}


def sample_scans(feeder: Feeder) -> list[Scan]:
    """Six scans, five minutes apart. In the fifth, dg2 runs undeclared and the voltmeter at 675 c reads 6 % high."""
    meters = [
        *(Meter(f"v.{bus}.{phase}", "v", f"bus.{bus}", phase) for bus in ("rg60", "671", "675") for phase in "abc"),
        *(
            Meter(f"{kind}.{line}.{phase}", kind, f"line.{line}", phase)
            for line, kinds in (("650632", "pq"), ("632633", "pq"), ("671692", "i"))
            for kind in kinds
            for phase in "abc"
        ),
        *(Meter(f"{kind}.load.671", kind, "load.671", "abc") for kind in "pq"),
    ]
    simulator = Simulator(feeder, meters, seed=13, load_sigma=0.08, common_sigma=0.05, memory=0.9)
    scans = []
    for number in range(6):
        faulty = number == 4
        scan = simulator.draw(_START + timedelta(minutes=5 * number), generation={"generator.dg2": 900 * faulty}).scan
        gain = np.array([1.06 if faulty and meter.id == "v.675.c" else 1.0 for meter in meters])
        scans.append(Scan(meters, np.round(scan.values * gain, 1), np.round(scan.sigmas, 2), scan.time))
    return scans


def sample_curves() -> Columns:
    rows = [
        (name, day, f"{hour:02}:00", round(mean, 3), round(0.3 * mean, 3), _POWER_FACTORS[name])
        for name in _CLASSES
        for day, curve in zip(DAY_TYPES, _CLASSES[name].week(_HOURS).tolist(), strict=True)
        for hour, mean in enumerate(curve)
    ]
    return _columns(("class", "day_type", "time", "mean", "std", "power_factor"), rows)


def sample_customers(feeder: Feeder) -> Columns:
    """A few customers on each load, whose bills give the model's own power at the time of the scans."""
    rng = np.random.default_rng(13)
    rows: list[tuple[Any, ...]] = []
    for load in feeder.loads:
        name = _CLASS_AT_BUS.get(load.bus, "residential")
        kwh = load.p_kw * HOURS_IN_MONTH / _CLASSES[name].week(_HOURS)[0, _START.hour]
        for share in rng.dirichlet(np.full(rng.integers(3, 8), 5.0)).tolist():
            rows.append((f"c{len(rows) + 1:03}", load.id, name, "", round(kwh * share)))
    return _columns(("id", "element", "class", "phases", "kwh"), rows)


def _columns(names: tuple[str, ...], rows: list[tuple[Any, ...]]) -> Columns:
    return {name: list(column) for name, column in zip(names, zip(*rows, strict=True), strict=True)}
