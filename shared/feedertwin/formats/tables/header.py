"""Finds the header, and with it the delimiter or the sheet, and which of several layouts a table has."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from feedertwin.errors import InputError, suggestion
from feedertwin.formats.tables.cells import text
from feedertwin.formats.tables.sources import LIMIT_COLUMNS, Source

SEARCHED_ROWS = 100
_ALIASES = {"timestamp": "time", "time_stamp": "time", "datetime": "time", "date_time": "time", "daytype": "day_type"}


class MissingColumnError(InputError):
    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of table. It needs all of `required`, and one of `any_of` if that is given."""

    what: str
    required: Sequence[str]
    optional: Sequence[str] = ()
    any_of: Collection[str] = ()

    def missing(self, names: Collection[str]) -> list[str]:
        absent = [name for name in self.required if name not in names]
        if self.any_of and not any(name in self.any_of for name in names):
            absent.append(f"such as {next(iter(self.any_of))}")
        return absent


@dataclass(frozen=True)
class Header:
    source: Source
    layout: Layout
    row: int
    cells: list[str]
    names: list[str]


def column_name(cell: Any) -> str:
    name = text(cell).lower()
    name = _ALIASES.get(key := re.sub(r"[ /-]+", "_", name), name)
    return key if key in _ALIASES.values() else name


def find_header(path: Path, sources: list[Source], layouts: Sequence[Layout]) -> Header:
    found: list[Header] = []
    nearest: tuple[int, int, Layout, list[str]] = (0, 0, layouts[0], [])
    failures: list[InputError] = []
    filled = False
    ours = [name for layout in layouts for name in (*layout.required, *layout.optional, *layout.any_of)]
    spelt = {name.replace("_", " "): name for name in ours} | {name: name for name in ours}
    for source in sources:
        try:
            for row, cells in enumerate(islice(source.rows(), SEARCHED_ROWS), 1):
                if len(cells) > LIMIT_COLUMNS:
                    raise InputError(f"{path} row {row}: {len(cells):,} columns, and the limit is {LIMIT_COLUMNS:,}")
                names = [spelt.get(name, name) for name in map(column_name, cells)]
                known, filled = set(names), filled or any(names)
                if fitting := [layout for layout in layouts if not layout.missing(known)]:
                    found.append(Header(source, fitting[0], row, [text(cell) for cell in cells], names))
                    break
                for layout in layouts:
                    if (score := len(known.intersection(layout.required))) > nearest[0]:
                        nearest = score, row, layout, names
        except InputError as error:
            failures.append(error)
        if found and source.delimiter:
            break
    if len(found) > 1:
        sheets = " and ".join(repr(header.source.sheet) for header in found[:2])
        raise InputError(f"{path}: the sheets {sheets} both hold {found[0].layout.what}; keep one of them")
    if found:
        return found[0]
    score, row, layout, names = nearest
    needs = f"a table of {layout.what} has the columns {', '.join(layout.required)}"
    if score:
        absent = layout.missing(names)[0]
        close = suggestion(absent, set(names) - {*layout.required, *layout.optional})
        hint = f" (there is {close.removeprefix('; did you mean ')[:-1]!r})" if close else ""
        raise MissingColumnError(f"{path} row {row}: the header has no column {absent}{hint}; {needs}", absent)
    if failures:
        raise failures[0]
    raise InputError(f"{path} {f'has no header in its first {SEARCHED_ROWS} rows' if filled else 'is empty'}; {needs}")
