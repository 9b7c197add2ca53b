"""An invented utility's feeders, with their customers, load curves and rooftop PV."""

from dataclasses import replace

import numpy as np

from feedertwin.demand.calendar import DAY_TYPES, HOURS_IN_MONTH
from feedertwin.demand.curves import Curves
from feedertwin.demand.customers import Customers
from feedertwin.network.elements import Load, Shape
from feedertwin.network.feeder import Feeder
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.habits import Habit
from feedertwin.simulation.published import ieee13, ieee37

# Names and nodes. The first four have the events.
_DISTRICTS = (
    ("Riverside", 1400),
    ("Old Mill", 600),
    ("Hillcrest", 900),
    ("Harbour", 1100),
    ("Airfield", 150),
    ("Beech Grove", 450),
    ("Brickworks", 120),
    ("Canal Street", 300),
    ("Eastgate", 700),
    ("Fairground", 200),
    ("Granary", 90),
    ("Lakeshore", 500),
    ("Market Square", 350),
    ("Northfield", 2000),
    ("Orchard Lane", 250),
    ("Quarry Road", 60),
    ("University", 400),
    ("Vineyard", 180),
)
_PUBLISHED = (("IEEE 13-node", ieee13), ("IEEE 37-node", ieee37))
SIZE = len(_DISTRICTS) + len(_PUBLISHED)

_HOURS = np.arange(0, 24, 0.25)
_SPREAD = 0.35  # of one customer's demand, over its mean
_MOST_CUSTOMERS, _CUSTOMER_KW = 5, 40.0


_CLASSES = {
    "residential": Habit(0.9, ((7.5, 1.2, 0.4), (12.5, 1.5, 0.4), (19.5, 2.0, 1.0)), (1.0, 1.0)),
    "commercial": Habit(0.8, ((11.0, 2.5, 0.9), (16.5, 2.5, 0.8)), (0.85, 0.7)),
    "industrial": Habit(1.5, ((9.5, 2.0, 0.7), (14.5, 2.0, 0.7)), (0.85, 0.8)),
}


def district(number: int, seed: int) -> tuple[str, Feeder]:
    """One of the `SIZE` feeders, and its name."""
    if number >= len(_DISTRICTS):
        name, build = _PUBLISHED[number - len(_DISTRICTS)]
        return name, build()
    name, nodes = _DISTRICTS[number]
    feeder = synthetic_feeder(nodes, seed=seed, name=name)
    sun = Shape("sun", p=tuple((np.cos((_HOURS - 12.5) / 13 * np.pi).clip(0) ** 1.5 * 1.4).round(4).tolist()))
    units = (replace(unit, shape=sun.name) if unit.kind == "pvsystem" else unit for unit in feeder.generators)
    return name, replace(feeder, generators=tuple(units), shapes=(sun,))


def curves() -> Curves:
    rows = [
        (name, day, 3600 * hour, mean, _SPREAD * mean, 0.94)
        for name, kind in _CLASSES.items()
        for day, curve in zip(DAY_TYPES, kind.week(_HOURS).tolist(), strict=True)
        for hour, mean in zip(_HOURS.tolist(), curve, strict=True)
    ]
    return Curves(*zip(*rows, strict=True))


def customers(feeder: Feeder) -> Customers:
    """A few on each load, whose bills give the model's own power at their class's peak."""
    peaks = {name: float(kind.week(_HOURS).max()) for name, kind in _CLASSES.items()}
    rows: list[tuple[str, str, str, str, float]] = []
    for load in feeder.loads:
        name, count = _class_of(load), min(1 + int(load.p_kw / _CUSTOMER_KW), _MOST_CUSTOMERS)
        kwh = load.p_kw / peaks[name] * HOURS_IN_MONTH / count
        rows += [(f"{load.name}-{k}", load.id, name, "", kwh) for k in range(count)]
    return Customers(*zip(*rows, strict=True))


def _class_of(load: Load) -> str:
    if len(load.nodes) < 3:
        return "residential"
    return "industrial" if load.p_kw > 200 else "commercial"
