"""Files of customers, of typical curves and of holidays."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from os import PathLike

import numpy as np

from feedertwin.demand.calendar import DAY_S, clock_text
from feedertwin.demand.columns import RowError
from feedertwin.demand.curves import Curves
from feedertwin.demand.customers import Customers
from feedertwin.errors import InputError
from feedertwin.formats import bdgd
from feedertwin.formats.output import CsvFile
from feedertwin.formats.tables.dialect import Dialect
from feedertwin.formats.tables.header import Layout
from feedertwin.formats.tables.reader import TableFile
from feedertwin.formats.tables.times import EPOCH, MICROSECOND, TimeColumn, clock_seconds
from feedertwin.numerics.arrays import Ints

Notes = Callable[[str], object]

LIMIT_ROWS = 20_000_000
_CUSTOMERS = Layout("customers", ("id", "element", "class", "phases", "kwh"))
_CURVES = Layout("curves", ("class", "day_type", "time", "mean"), ("std", "power_factor"))


def read_customers(*paths: str | PathLike[str], dialect: Dialect | None = None, note: Notes | None = None) -> Customers:
    """Join tables of customers: our own, or the BDGD's UCBT, UCMT and UGBT. `note` is told what was assumed."""
    if not paths:
        raise InputError("name at least one table of customers")
    tables = [TableFile(path, [_CUSTOMERS, *bdgd.CUSTOMER_LAYOUTS], dialect, LIMIT_ROWS) for path in paths]
    for k, table in enumerate(tables):
        if any(table.path.samefile(other.path) for other in tables[:k]):
            raise InputError(f"{table.path} is given twice, and its energy would count twice")
    parts = [_customers(table) if table.layout is _CUSTOMERS else bdgd.read_customers(table) for table in tables]
    for table in tables:
        table.tell(note)
    return Customers.join(parts)


def _customers(table: TableFile) -> Customers:
    parts = [
        [
            batch.rows,
            np.array(batch.text("id"), dtype=object),
            *map(batch.names, _CUSTOMERS.required[1:4]),
            batch.numbers("kwh"),
        ]
        for batch in table.batches()
    ]
    rows, ids, elements, classes, phases, kwh = map(np.concatenate, zip(*parts, strict=True))
    with _in_rows(table, rows):
        customers = Customers(ids, elements, classes, phases, kwh)
        customers.check_ids()
    return customers


def read_curves(path: str | PathLike[str], *, dialect: Dialect | None = None, note: Notes | None = None) -> Curves:
    """Read a table of typical curves: our own, or the BDGD's CRVCRG. `note` is told what was assumed."""
    table = TableFile(path, [_CURVES, bdgd.CURVES_LAYOUT], dialect, LIMIT_ROWS)
    ours, parts = table.layout is _CURVES, []
    table.numeric = ["mean", "std", "power_factor"] if ours else bdgd.POWERS
    for batch in table.batches():
        labels = [batch.rows, *map(batch.names, table.layout.required[:2])]
        if ours:
            spread = (batch.numbers(name, optional=True) for name in _CURVES.optional)
            parts.append([*labels, batch.convert("time", clock_seconds), batch.numbers("mean"), *spread])
        else:
            slots = np.tile(np.arange(0, DAY_S, DAY_S // len(bdgd.POWERS)), len(batch))
            powers = np.column_stack([batch.numbers(name) for name in bdgd.POWERS]).ravel()
            parts.append([*(np.repeat(column, len(bdgd.POWERS)) for column in labels), slots, powers])
    rows, classes, days, starts, *values = map(np.concatenate, zip(*parts, strict=True))
    with _in_rows(table, rows, {} if ours else {"class": "cod_id", "day_type": "tip_dia", "time": "tip_dia"}):
        curves = Curves(classes.tolist(), days.tolist(), starts, *values)
    if empty := sorted({name.lower() for name in classes.tolist()} - set(curves.classes)):
        table.notes.append(f"{table.path}: {len(empty):,} classes, such as {empty[0]}, have no energy and are left out")
    table.tell(note)
    return curves


@contextmanager
def _in_rows(table: TableFile, rows: Ints, columns: dict[str, str] | None = None) -> Iterator[None]:
    try:
        yield
    except RowError as error:
        column = (columns or {}).get(error.column, error.column)
        raise table.error(int(rows[error.place]), column, error.problem) from None


def write_curves(path: str | PathLike[str], curves: Curves) -> None:
    given = curves.columns()
    columns = {"class": given["classes"], "day_type": given["day_types"]}
    columns |= {"time": list(map(clock_text, given["start_s"].tolist())), "mean": given["mean"], "std": given["std"]}
    if not np.isnan(curves.power_factor).all():
        columns["power_factor"] = given["power_factor"]
    with CsvFile(path, list(columns)) as file:
        file.write(columns)


def read_holidays(path: str | PathLike[str], *, dialect: Dialect | None = None) -> set[date]:
    """Read a table with a column `date`."""
    table = TableFile(path, [Layout("holidays", ("date",))], dialect, LIMIT_ROWS)
    times = TimeColumn(table, None, "date")
    return {(EPOCH + clock * MICROSECOND).date() for batch in table.batches() for clock in times.clocks(batch).tolist()}
