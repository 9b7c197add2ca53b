"""Array types and the index arithmetic of compressed rows."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Bools = NDArray[np.bool_]
Complexes = NDArray[np.complex128]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Index = NDArray[np.uint32]
Values = NDArray[Any]


def ints(values: ArrayLike) -> Ints:
    return np.asarray(values, dtype=np.int64)


def index(values: ArrayLike) -> Index:
    return np.ascontiguousarray(values, dtype=np.uint32)


def pointers(counts: ArrayLike) -> Ints:
    """Where each row starts, and the last one ends, given the rows' lengths."""
    return np.concatenate([[0], np.cumsum(ints(counts))]).astype(np.int64)


def row_pointers(sorted_rows: ArrayLike, n_rows: int) -> Ints:
    return pointers(np.bincount(ints(sorted_rows), minlength=n_rows))


def owners(pointer: Values) -> Ints:
    """The row of every entry."""
    return np.repeat(np.arange(len(pointer) - 1), np.diff(ints(pointer)))


def expand(pointer: Values, rows: ArrayLike) -> tuple[Ints, Ints]:
    """List the entries of the given rows: each one's place in `rows`, and its place among all entries."""
    rows = ints(rows)
    first = ints(pointer[rows])
    counts = ints(pointer[rows + 1]) - first
    which = np.repeat(np.arange(len(rows)), counts)
    return which, np.arange(len(which)) + (first - pointers(counts)[:-1])[which]


def merge(rows: ArrayLike, columns: ArrayLike) -> tuple[Ints, Ints, Ints]:
    """Sort (row, column) pairs and join repeats. Returns rows, columns, and where each given pair went."""
    keys, place = np.unique((ints(rows) << 32) | ints(columns), return_inverse=True)
    return keys >> 32, keys & 0xFFFFFFFF, ints(place)


def sum_by(group: Values, values: Values, n_groups: int) -> Values:
    """Add up real or complex values by group."""
    if values.dtype.kind == "c":
        total = np.zeros(n_groups, values.dtype)
        np.add.at(total, group, values)
        return total
    return np.bincount(group, weights=values, minlength=n_groups).astype(np.float64, copy=False)
