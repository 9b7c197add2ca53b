"""Text and numbers, from single cells."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_PADDING = " \t\r\n\0\xa0\ufeff\u200b\u202f\u3000\x1a"
_GROUPS = r"[1-9]\d{{0,2}}(?:{0}\d{{3}})+"


def _notation(mark: str, group: str) -> re.Pattern[str]:
    whole = _GROUPS.format(f"[{group} ']")
    return re.compile(rf"[+-]?(?:(?:\d+|{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}


def text(cell: Any) -> str:
    """Without padding, and without the apostrophe that keeps a formula's first sign from a spreadsheet."""
    if not isinstance(cell, str):
        whole = isinstance(cell, float) and cell.is_integer()
        return "" if cell is None else str(int(cell) if whole else cell)
    cell = cell.strip(_PADDING)
    if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS):
        cell = cell[1:]
    return str(cell if cell.isascii() else unicodedata.normalize("NFC", cell).replace("\xa0", " "))


def texts(column: list[Any]) -> list[str]:
    """`text` of each cell, and quickly where there is nothing but padding to remove."""
    with suppress(TypeError):
        joined = "".join(column)
        if joined.isascii() and joined.isprintable() and "'" not in joined:
            return list(map(str.strip, column)) if " " in joined else column
    clean = {cell: text(cell) for cell in set(column)}
    return list(map(clean.__getitem__, column))


def _plain(cell: str) -> str:
    return text(cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-"))


def number(cell: Any, mark: str) -> float:
    """NaN unless the cell is a number with this decimal mark. Thousands may be grouped by the other, or by spaces."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float | Decimal) else math.nan
    cell = _plain(cell)
    if not _NOTATIONS[mark].fullmatch(cell):
        return math.nan
    return float(re.sub("[, ']", "", cell) if mark == "." else re.sub("[. ']", "", cell).replace(",", "."))


def has_mark(cell: Any) -> bool:
    return isinstance(cell, str) and ("." in cell or "," in cell)


def decisive(cells: Sequence[Any]) -> tuple[int, str] | None:
    """The first cell that is a number with only one of the two decimal marks: its place, and that mark."""
    for place, cell in enumerate(cells):
        if has_mark(cell):
            fits = [mark for mark, notation in _NOTATIONS.items() if notation.fullmatch(_plain(cell))]
            if len(fits) == 1:
                return place, fits[0]
    return None
