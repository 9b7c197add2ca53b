"""Files of smart-meter history: one row for each reading, or one column for each meter."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from os import PathLike

import numpy as np

from feedertwin.demand.calendar import HOURS_IN_MONTH
from feedertwin.demand.curves import Curves
from feedertwin.demand.customers import Customers
from feedertwin.demand.learning import History
from feedertwin.errors import InputError
from feedertwin.formats.historian import Quality, no_reading
from feedertwin.formats.tables.dialect import Dialect
from feedertwin.formats.tables.header import Layout
from feedertwin.formats.tables.reader import TableFile
from feedertwin.formats.tables.times import TimeColumn
from feedertwin.network.validation import zone
from feedertwin.numerics.arrays import Floats, ints

_ROWS = [Layout("smart-meter readings", ("time", "id", unit), ("quality",)) for unit in ("kw", "kwh")]
_COLUMNS = Layout("smart-meter readings", ("time",), ("quality",))


@dataclass(frozen=True, eq=False)
class Learnt:
    """`kwh` is each meter's energy in a month of 720 hours, if the readings are in kW."""

    curves: Curves
    meters: list[str]
    kwh: Floats | None
    notes: tuple[str, ...]


def learn_curves(
    path: str | PathLike[str],
    customers: Customers | None = None,
    *,
    slot_minutes: float = 60,
    stamped_at_end: bool = False,
    holidays: Collection[date] = (),
    time_zone: str | None = None,
    good_quality: Collection[str] | None = None,
    dialect: Dialect | None = None,
) -> Learnt:
    """Learn each class's curves and their spread.

    A meter is named by a customer's id or element, which gives its class. Without `customers`, each is a class of its
    own. A reading's time is the start of its interval, unless `stamped_at_end`.
    """
    table = TableFile(path, [*_ROWS, _COLUMNS], dialect)
    history, flags = History(round(60 * slot_minutes), holidays), Quality(good_quality)
    times, wide = TimeColumn(table, time_zone and zone(time_zone).key), table.layout is _COLUMNS
    table.numeric = _meter_columns(table) if wide else [table.layout.required[2]]
    number = {name: k for k, name in enumerate(table.numeric)} if wide else {}
    gaps = 0
    for batch in table.batches():
        batch = batch.only(flags.usable(batch, "quality"))
        if not len(batch):
            continue
        clock = (times.clocks(batch) - stamped_at_end) // 10**6
        values = np.concatenate([batch.numbers(name, optional=True, words=no_reading) for name in table.numeric])
        if wide:
            history.add(np.repeat(np.arange(len(number)), len(batch)), np.tile(clock, len(number)), values)
        else:
            batch.refuse(np.array(batch.text("id")) == "", "id", "the id is empty")
            history.add(
                ints(batch.convert("id", lambda name: number.setdefault(name.lower(), len(number)))), clock, values
            )
        gaps += int(np.isnan(values).sum())
    flags.finish()

    meters, notes = list(number), table.notes
    classes: list[str | None] = list(meters)
    if customers is not None:
        known = dict(zip(customers.elements[:].tolist(), customers.classes[:].tolist(), strict=True))
        known |= zip((str(name).lower() for name in customers.ids), customers.classes[:].tolist(), strict=True)
        classes = [known.get(name) for name in meters]
        if strangers := [name for name in meters if name not in known]:
            notes.append(f"{len(strangers):,} meters, such as {strangers[0]}, belong to no customer and are left out")
    try:
        curves, faults = history.curves(classes)
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
    if faults:
        notes.append(f"{len(faults):,} classes get no curve; for one, {faults[0]}")
    if left_out := gaps + flags.refused.total():
        notes.append(f"{table.path}: {left_out:,} readings are missing or flagged")
    return Learnt(curves, meters, None if "kwh" in table else history.means() * HOURS_IN_MONTH, tuple(notes))


def _meter_columns(table: TableFile) -> list[str]:
    names = [name for name in table.names if name not in ("", "time", "date", "quality")]
    if not names or {"id", "kw", "kwh", "value"} & set(names):
        raise InputError(f"{table.path}: give the columns time, id and kw (or kwh), or time and one for each meter")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{table.path}: the header has the column {table.title(twice)} twice")
    return names
