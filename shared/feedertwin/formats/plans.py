"""A plan of meters, with as much of their readings as the file gives."""

from os import PathLike

import numpy as np

from feedertwin.estimation.telemetry import SETTING_KINDS, Meter, Scan
from feedertwin.formats.measurements import read_meters
from feedertwin.formats.meters import MeterBook, state_word
from feedertwin.formats.tables.dialect import Dialect
from feedertwin.formats.tables.header import Layout
from feedertwin.formats.tables.reader import TableFile
from feedertwin.network.elements import Generator
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Network

_LAYOUTS = [
    Layout("meters", (name, "kind", "element", "phase"), ("terminal", "value", "sigma")) for name in ("id", "tag")
]


def read_plan(path: str | PathLike[str], feeder: Feeder, *, dialect: Dialect | None = None) -> Scan:
    """All the meters of a file as one scan. Values and sigmas may be empty, and a meter's last row counts.

    A tap or a status without a value is left out, and a declared output without one is the model's.
    """
    network = Network(feeder)
    meters, book = read_meters(path, network, dialect=dialect), MeterBook(network)
    table = TableFile(path, _LAYOUTS, dialect)
    table.numeric = [name for name in ("value", "sigma") if name in table]
    last: dict[str, tuple[float, float]] = {}
    for batch in table.batches():
        numbers = book.numbers(batch, table.layout.required[0])
        own = [book.meters[number] for number in numbers.tolist()]
        sigmas, values = batch.numbers("sigma", optional=True), np.zeros(len(batch))
        setting = np.array([meter.kind in SETTING_KINDS for meter in own])
        if (matters := setting | (sigmas == 0)).any():
            values[matters] = batch.only(matters).numbers("value", optional=True, words=state_word)
        told = ~(setting & np.isnan(values))
        book.check(numbers[told], values[told], sigmas[told], batch.only(told).error)
        last |= {own[k].id.lower(): (values[k], sigmas[k]) for k in np.flatnonzero(told).tolist()}
    kept = [meter for meter in meters if meter.id.lower() in last]
    values, sigmas = np.array([last[meter.id.lower()] for meter in kept]).reshape(-1, 2).T
    for k in np.flatnonzero(np.isnan(values)).tolist():
        values[k] = _model_output(feeder, kept[k])
    return Scan(kept, values, sigmas)


def _model_output(feeder: Feeder, meter: Meter) -> float:
    unit = feeder.element(meter.element)
    assert isinstance(unit, Generator)
    return (unit.p_kw if meter.kind == "p" else unit.q_kvar) / (1 if meter.phase in ("", "abc") else len(unit._legs))
