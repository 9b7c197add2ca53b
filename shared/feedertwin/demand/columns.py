"""Checks on the columns that customers and curves are built from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from feedertwin.errors import InputError
from feedertwin.numerics.arrays import Bools, Floats, Ints, Values
from feedertwin.numerics.labels import factorise


class RowError(InputError):
    """Names the column and the place at fault, so that a reader can give the file's own row instead."""

    def __init__(self, what: str, place: int, column: str, problem: str) -> None:
        super().__init__(f"{what}, row {place + 1}, {column}: {problem}")
        self.what, self.place, self.column, self.problem = what, place, column, problem

    def __reduce__(self) -> tuple[type, tuple[str, int, str, str]]:
        return RowError, (self.what, self.place, self.column, self.problem)


def refuse(what: str, wrong: Bools, column: str, problem: str) -> None:
    if wrong.any():
        raise RowError(what, int(wrong.argmax()), column, problem)


def numbers(what: str, column: str, values: ArrayLike | Sequence[float | None] | None, length: int) -> Floats:
    """None, for all or for one, is NaN."""
    try:
        array = np.full(length, np.nan) if values is None else np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what}: {column} must hold numbers: {error}") from None
    if array.shape[:1] != (length,):
        raise InputError(f"{what}: {column} needs one value for each of the {length:,} rows")
    return array


@dataclass(frozen=True, eq=False)
class Names:
    """A column of names that repeat, in lower case."""

    distinct: list[str]
    codes: Ints

    @classmethod
    def of(cls, what: str, column: str, names: Sequence[str | None] | Values, length: int) -> Self:
        if isinstance(names, str) or len(names) != length:
            raise InputError(f"{what}: {column} needs one name for each of the {length:,} rows")
        given, codes = factorise(names.tolist() if isinstance(names, np.ndarray) else names)
        distinct, merged = factorise(["" if name is None else str(name).strip().lower() for name in given])
        return cls(distinct, merged[codes])

    def __getitem__(self, rows: Ints | Bools | slice) -> Values:
        return np.array(self.distinct, dtype=object)[self.codes[rows]]
