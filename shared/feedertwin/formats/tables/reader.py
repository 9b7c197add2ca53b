"""A table, read a batch of rows at a time, whose errors name the file, the row and the column."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from itertools import islice
from operator import itemgetter
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from feedertwin.errors import InputError, printable
from feedertwin.formats.tables import cells
from feedertwin.formats.tables.dialect import Dialect
from feedertwin.formats.tables.header import Layout, find_header
from feedertwin.formats.tables.sources import Row, ends_mid_line, sources
from feedertwin.numerics.arrays import Bools, Floats, Ints, Values
from feedertwin.numerics.labels import factorise

_BATCH_CELLS = 20_000
_LEAST_ROWS = 200  # of a wide table, each of whose columns has a cost by the batch
_MARK_NAMES = {".": "point", ",": "comma"}


class TableFile:
    """Rows are counted as a spreadsheet shows them. `notes` gathers what the user should know of the reading."""

    def __init__(
        self,
        path: str | PathLike[str],
        layouts: Sequence[Layout],
        dialect: Dialect | None = None,
        limit_rows: int | None = None,
    ) -> None:
        """`limit_rows` is for tables that are held in memory."""
        self.path, self.dialect = Path(path), dialect or Dialect()
        self._header = find_header(self.path, sources(self.path, self.dialect.encoding), layouts)
        if limit_rows is not None and self._header.source.longer_than(limit_rows + self._header.row):
            raise InputError(f"{self.path} has more than {limit_rows:,} rows, which is the limit; split it by feeder")
        self.layout, self.names = self._header.layout, self._header.names
        self._place = {name: place for place, name in enumerate(self.names)}
        self.notes: list[str] = []
        self.numeric: list[str] = []  # the columns that may show which decimal mark the file has
        self._mark = {"point": ".", "comma": ","}.get(self.dialect.decimal or "")
        self._evidence = f"--decimal is {self.dialect.decimal}"
        self._searched = False
        self._names: dict[str, str] = {}

        wanted = {*self.layout.required, *self.layout.optional}
        for place, name in enumerate(self.names):
            if self._place[name] != place and (name in wanted or name in self.layout.any_of):
                raise self.error(self._header.row, name, "the header has this column twice")
        others = [name for name in self.names if name not in wanted and name not in self.layout.any_of]
        for name in self.layout.optional:
            if name not in self and (close := get_close_matches(name, others[:100], 1, 0.8)):
                self.notes.append(f"{self.path}: the column {close[0]!r} is ignored; did you mean {name}?")
        if self._header.source.encoding == "cp1252" and not self.dialect.encoding:
            self.notes.append(f"{self.path} is not UTF-8 and is read as Windows-1252; --encoding names another")

    def __contains__(self, name: str) -> bool:
        return name in self._place

    def tell(self, note: Callable[[str], object] | None) -> None:
        for text in self.notes:
            if note:
                note(text)

    def title(self, name: str) -> str:
        """A column's name as the file spells it."""
        return self._header.cells[self._place[name]] if name in self else name

    def error(self, row: int, column: str | None, problem: str) -> InputError:
        sheet = f" sheet {self._header.source.sheet}," if self._header.source.sheet else ""
        where = f"{sheet} row {row}" + (f", column {self.title(column)}" if column else "")
        detail = printable(f"{where}: {problem}")
        return InputError(f"{self.path}{detail if len(detail) < 600 else f'{detail[:300]}…{detail[-300:]}'}")

    def batches(self) -> Iterator["Batch"]:
        """The rows under the header, but for blank ones, comments and repeats of the header. There must be some."""
        header, width = self._header, len(self.names)
        stream, first, any_rows = islice(header.source.rows(), header.row, None), header.row + 1, False
        key = self._place[self.layout.required[0]]
        # Few rows at a time stay in the processor's cache, and as tuples they do not burden the garbage collector.
        length = max(_BATCH_CELLS // width, min(_LEAST_ROWS, _LEAST_ROWS * _BATCH_CELLS // 10 // width), 1)
        while rows := list[Row](map(tuple, islice(stream, length))):
            numbers, keep = first + np.arange(len(rows)), np.ones(len(rows), dtype=bool)
            first += len(rows)
            odd = {"", header.cells[key]}
            keys = cells.texts(list(map(itemgetter(key), rows))) if set(map(len, rows)) == {width} else [""]
            if not odd.isdisjoint(keys) or "\n#" in "\n".join(["", *keys]):
                for place, row in enumerate(rows):
                    if len(row) != width or (word := cells.text(row[key])) in odd or word[0] == "#":
                        rows[place] = self._mend(row, int(numbers[place]))
                        keep[place] = bool(rows[place])
                rows = [row for row in rows if row]
            if rows:
                any_rows = True
                yield Batch(self, numbers[keep], rows)
        if not any_rows:
            raise InputError(f"{self.path} has a header but no rows of {self.layout.what}")

    def _mend(self, row: Row, number: int) -> Row:
        """The row at the header's width, or nothing if it holds no data."""
        words, width, source = [cells.text(cell) for cell in row], len(self.names), self._header.source
        if not any(words) or words[:width] == self._header.cells:
            return []
        if words[0].startswith(("# ", "```")) or (words[0].startswith("#") and not any(words[1:])):
            return []
        if len(row) > width:
            # An unquoted decimal comma makes one cell two, and may push nothing but an empty one over the edge.
            whole = [word.lstrip("+-").isdigit() for word in words]
            split = source.delimiter == "," and any(map(min, whole, whole[1:]))
            if split or any(words[width:]):
                hint = (
                    "put quotes around numbers with a decimal comma" if split else "quote text that holds a separator"
                )
                raise self.error(number, None, f"it has {len(row)} cells and the header has {width}; {hint}")
        elif len(row) < width and number == self._unfinished_row:
            raise self.error(number, None, f"it ends after {len(row)} of {width} cells; the file seems to be cut off")
        return [*row[:width], *[""] * (width - len(row))]

    @cached_property
    def _unfinished_row(self) -> int:
        """The last row, if no line end follows it."""
        return sum(1 for _ in self._header.source.rows()) if ends_mid_line(self.path) else 0

    def decimal_mark(self, batch: "Batch", name: str) -> str | None:
        """The whole file has one mark, which the first number that can only be read one way shows."""

        def look(batch: "Batch") -> bool:
            for column in dict.fromkeys([name, *self.numeric]):
                if found := cells.decisive(batch.cells(column)):
                    shown = cells.text(batch.cells(column)[found[0]])
                    self._mark, self._evidence = found[1], f"row {batch.rows[found[0]]} has {shown}"
                    return True
            return False

        if self._mark is None and not look(batch) and not self._searched:
            self._searched = True
            any(look(other) for other in self.batches())
        return self._mark


@dataclass(frozen=True, eq=False)
class Batch:
    """A column that the table lacks reads as empty cells."""

    table: TableFile
    rows: Ints
    _cells: list[Row]

    def __len__(self) -> int:
        return len(self.rows)

    def error(self, place: int | np.integer, column: str | None, problem: str) -> InputError:
        return self.table.error(int(self.rows[place]), column, problem)

    def refuse(self, wrong: Bools, column: str, problem: str) -> None:
        """Raise for the first row that is wrong. `{}` in the problem stands for its cell."""
        if wrong.any():
            place = wrong.argmax()
            raise self.error(place, column, problem.replace("{}", cells.text(self.cells(column)[place])))

    def only(self, keep: Bools) -> "Batch":
        if keep.all():
            return self
        return Batch(self.table, self.rows[keep], [self._cells[place] for place in np.flatnonzero(keep).tolist()])

    def cells(self, name: str) -> list[Any]:
        if name not in self.table:
            return [""] * len(self)
        return list(map(itemgetter(self.table._place[name]), self._cells))

    def text(self, name: str) -> list[str]:
        return cells.texts(self.cells(name))

    def names(self, name: str) -> Values:
        """Text that repeats, to be kept: each distinct one is held once, where the garbage collector need not look."""
        words = self.text(name)
        return np.fromiter(map(self.table._names.setdefault, words, words), object, len(words))

    def convert(self, name: str, parse: Callable[[str], Any]) -> Values:
        """Apply `parse` once to each distinct text. Its ValueError becomes an error at the first row that has it."""
        distinct, codes = factorise(self.text(name))
        parsed = []
        for code, word in enumerate(distinct):
            try:
                parsed.append(parse(word))
            except ValueError as error:
                raise self.error((codes == code).argmax(), name, str(error)) from None
        return np.array(parsed, dtype=object if parsed and isinstance(parsed[0], str) else None)[codes]

    def numbers(
        self, name: str, *, optional: bool = False, words: Callable[[str], float | None] | None = None
    ) -> Floats:
        """Finite numbers. If `optional`, an empty cell is NaN. `words` may give a value to text that is no number."""
        found, table = self.cells(name), self.table
        try:
            joined = "\n".join(found)
        except TypeError:
            joined = "_" + "\n".join(cell for cell in found if isinstance(cell, str))
        mark = "."
        if "." in joined or "," in joined:
            mark = table.decimal_mark(self, name) or self._assumed_mark(name, found)
        values = _quickly(found, joined, mark)
        if values is None:
            values = np.array([cells.number(cell, mark) for cell in found], dtype=float)
        for place in np.flatnonzero(~np.isfinite(values)).tolist():
            word = cells.text(found[place])
            given = np.nan if optional and not word else words(word) if words else None
            if given is None:
                problem = f"{word!r} is not a finite number" if word else "the cell is empty, and needs a number"
                if np.isfinite(cells.number(word, ".,".replace(mark, ""))):
                    problem = f"{word!r} does not fit the file's decimal {_MARK_NAMES[mark]} ({table._evidence})"
                raise self.error(place, name, problem)
            values[place] = given
        return values

    def _assumed_mark(self, name: str, found: list[Any]) -> str:
        """With nothing but the likes of 1.234 to go by, only a file without semicolons is taken to mean a fraction."""
        doubtful = ",." if self.table._header.source.delimiter == ";" else ","
        for place, cell in enumerate(found):
            if cells.has_mark(cell) and any(mark in cell for mark in doubtful):
                point, comma = cells.number(cell, "."), cells.number(cell, ",")
                if np.isfinite(point + comma):
                    options = f"--decimal point reads {point:.10g}, and --decimal comma {comma:.10g}"
                    raise self.error(place, name, f"{cells.text(cell)!r} is ambiguous: {options}")
        return "."


def _quickly(found: list[Any], joined: str, mark: str) -> Floats | None:
    """A column of plain numbers and empty cells, which is nearly every column."""
    if "_" in joined or not joined.isascii() or ".,".replace(mark, "") in joined:
        return None
    words = found if mark == "." else joined.replace(",", ".").split("\n")
    if "" in words:
        words = [word or "nan" for word in words]
    try:
        return np.fromiter(map(float, words), float, len(words)) if len(words) == len(found) else None
    except ValueError:
        return None
