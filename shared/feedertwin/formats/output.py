"""Result tables: CSV in UTF-8, written as the results come."""

import csv
import io
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from feedertwin.errors import InputError
from feedertwin.formats.tables.cells import FORMULA_STARTS
from feedertwin.numerics.arrays import Values

Columns = Mapping[str, Values | Sequence[Any]]

# Polars writes many times faster than Python does, but takes as long to import as Python takes for this many cells.
_FEW_CELLS = 300_000


class CsvFile:
    """One table. NaN and None are empty cells, and text that a spreadsheet would run gets an apostrophe before it."""

    def __init__(self, path: str | PathLike[str], names: Sequence[str], *, exact: bool = False) -> None:
        """Unless `exact`, numbers are rounded to 6 decimals, and per-unit values and probabilities to 9."""
        self._names, self._exact, self._cells = list(names), exact, 0
        self._kept: dict[str, tuple[object, Any]] = {}
        try:
            self._file = Path(path).open("wb")  # noqa: SIM115
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}") from None
        self._write_rows([self._names])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def write(self, columns: Columns, time: datetime | None = None) -> None:
        """Append rows. A column that is not given stays empty."""
        if unknown := columns.keys() - set(self._names):
            raise ValueError(f"{self._file.name} was begun without the columns {sorted(unknown)}")
        length = len(next(iter(columns.values()), ()))
        if not length:
            return
        self._cells += length * len(self._names)
        constants = {"time": None if time is None else time.isoformat()}
        if self._cells > _FEW_CELLS and length > 50:
            import polars as pl

            series = [self._series(name, columns[name]) for name in columns]
            filled = (name if name in columns else pl.lit(constants.get(name)).alias(name) for name in self._names)
            pl.DataFrame(series).select(filled).write_csv(self._file, include_header=False)
        else:
            cells = [
                _listed(self._clean(name, columns[name])) if name in columns else [constants.get(name)] * length
                for name in self._names
            ]
            self._write_rows(list(zip(*cells, strict=True)))

    def _write_rows(self, rows: Sequence[Sequence[Any]]) -> None:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(rows)
        self._file.write(text.getvalue().encode(errors="replace"))
        self._file.flush()

    def _clean(self, name: str, column: Values | Sequence[Any]) -> Values | list[str | None]:
        """An array of numbers, or a list of text."""
        if not isinstance(column, np.ndarray) or column.dtype.kind not in "fiu":
            items = column.tolist() if isinstance(column, np.ndarray) else column
            if any(isinstance(item, bool) or not isinstance(item, int | float | np.number | None) for item in items):
                return [_text(item) for item in items]
            if not any(isinstance(item, float | np.floating) for item in items):
                return [None if item is None else str(item) for item in items]
            column = np.array(items, dtype=float)
        if column.dtype.kind != "f" or self._exact:
            return column
        # Adding zero turns -0.0 into 0.0.
        return np.round(column, 9 if name.endswith(("_pu", "probability")) else 6) + 0.0

    def _series(self, name: str, column: Values | Sequence[Any]) -> Any:
        import polars as pl

        if isinstance(column, np.ndarray) and column.dtype.kind == "b":
            return pl.Series(name, column)
        # Names come again with every scan.
        labels = column.tolist() if isinstance(column, np.ndarray) and column.dtype.kind in "OU" else None
        if labels is not None and name in self._kept and self._kept[name][0] == labels:
            return self._kept[name][1]
        clean = self._clean(name, column)
        series = (
            pl.Series(name, clean, pl.String) if isinstance(clean, list) else pl.Series(name, clean, nan_to_null=True)
        )
        self._kept[name] = labels, series
        return series


def _text(item: object) -> str | None:
    if isinstance(item, str):
        return f"'{item}" if item.startswith(FORMULA_STARTS) else item or None
    if isinstance(item, bool | np.bool_):
        return str(item).lower()
    if isinstance(item, tuple | list):
        return _text(" ".join(map(str, item)))
    return item.isoformat() if isinstance(item, datetime) else None if item is None or item != item else str(item)


def _listed(column: Values | list[str | None]) -> list[Any]:
    return column if isinstance(column, list) else [item if item == item else None for item in column.tolist()]


class TableWriter:
    """Writes `name.csv` for each of `names`, by default for every table it is given. With no folder it writes none."""

    def __init__(self, folder: str | PathLike[str] | None, names: Collection[str] | None = None) -> None:
        self._folder = Path(folder or "")
        self._names = () if folder is None else names
        self._files: dict[str, CsvFile] = {}
        self._declared: dict[str, Sequence[str]] = {}
        self._stack = ExitStack()
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            cause = "it is a file" if self._folder.is_file() else error.strerror
            raise InputError(f"{folder} cannot be the folder for results: {cause}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._stack:
            for name, columns in self._declared.items():
                self._open(name, columns)

    def wants(self, name: str) -> bool:
        return self._names is None or name in self._names

    def declare(self, name: str, column_names: Sequence[str]) -> None:
        """Give the header, with `time` if it has one, that the table gets should nothing be written to it."""
        if self.wants(name):
            self._declared[name] = column_names

    def write(self, name: str, columns: Columns, time: datetime | None = None) -> None:
        """Append rows. The first call sets the header; a `time` becomes the first column."""
        if self.wants(name):
            self._open(name, [*(["time"] if time else []), *columns]).write(columns, time)

    def _open(self, name: str, columns: Sequence[str]) -> CsvFile:
        if name not in self._files:
            self._files[name] = self._stack.enter_context(CsvFile(self._folder / f"{name}.csv", columns))
        return self._files[name]
