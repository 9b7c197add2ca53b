"""Kernels for one small dense front of the sparse QR factorisation."""

import math

import numpy as np

from feedertwin.numerics.arrays import Floats, Ints
from feedertwin.numerics.jit import kernel

# What becomes of a column of a front.
PIVOT, CARRIED, DEAD, BORDER = range(4)

_NOTHING = 1e-14
_SURE = 1e-2  # of the share: a column that stands out by less waits for a later front


@kernel
def _reflect(front: Floats, row: int | np.int64, column: int, v: Floats) -> None:
    """Clear a column under `row` with the reflection I − vvᵀ, and leave v behind."""
    m, n = front.shape
    total = 0.0
    for i in range(row, m):
        total += front[i, column] ** 2
    length = math.copysign(math.sqrt(total), front[row, column])
    scale = 1.0 / math.sqrt(total + length * front[row, column])
    sums = np.zeros(n)
    for i in range(row, m):
        v[i] = (front[i, column] + (length if i == row else 0.0)) * scale
        if v[i] != 0.0:
            for j in range(n):
                sums[j] += v[i] * front[i, j]
    for i in range(row, m):
        if v[i] != 0.0:
            for j in range(n):
                front[i, j] -= v[i] * sums[j]
        front[i, column] = -length if i == row else 0.0


@kernel
def _sweep(
    front: Floats,
    row: int | np.int64,
    group: Ints,
    which: int | np.int64,
    least: float,
    share: float,
    v: Floats,
    pivots: Ints,
) -> int:
    """Pivot on the columns of one group, from `row` on, while one is longer than `least`. Returns the next row.

    Each pivot is the first column that has `share` of the longest one's length.
    """
    m, n = front.shape
    lengths = np.zeros(n)
    while row < m:
        for j in range(n):
            lengths[j] = 0.0
        for i in range(row, m):
            for j in range(n):
                lengths[j] += front[i, j] * front[i, j]
        longest = 0.0
        for j in range(n):
            if group[j] == which:
                longest = max(longest, lengths[j])
        if longest <= least * least:
            break
        column = 0
        while group[column] != which or lengths[column] < max(least * least, share * share * longest):
            column += 1
        _reflect(front, row, column, v[row])
        pivots[row] = column
        row += 1
    return int(row)


@kernel
def reduce_front(
    front: Floats, fate: Ints, tolerance: float, share: float, v: Floats, pivots: Ints
) -> tuple[int, int, int]:
    """Triangulate a front in place, and settle the fate of its columns.

    `fate` comes with PIVOT for the columns that must go now, CARRIED for the optional ones, in the order in which they
    should be kept, and BORDER for the rest. An optional column dies if earlier ones span it. It becomes a pivot if
    not even the border can help to span it. Otherwise it stays CARRIED. A column with less than `share` of the best
    pivot loses its place in the order.

    Returns where three sets of rows end: those of R, those that the carried columns lead, and those that go on.
    """
    n = len(fate)
    # As plain constants, the arguments would each get a compilation of their own.
    done = _sweep(front, np.int64(0), fate, np.int64(PIVOT), tolerance, 0.5, v, pivots)
    optional = bordered = False
    for j in range(n):
        optional |= fate[j] == CARRIED
        bordered |= fate[j] == BORDER
        fate[j] = DEAD if fate[j] == PIVOT else fate[j]
    led = done
    if optional:
        spare, found = np.empty_like(v), np.empty_like(pivots)
        kept = _sweep(front.copy(), done, fate, np.int64(CARRIED), tolerance, share, spare, found)
        for j in range(n):
            fate[j] = DEAD if fate[j] == CARRIED else fate[j]
        for row in range(done, kept):
            fate[found[row]] = CARRIED if bordered else PIVOT
        if bordered:
            trial = front.copy()
            first = _sweep(trial, done, fate, np.int64(BORDER), _NOTHING, 0.5, spare, found)
            for row in range(first, _sweep(trial, first, fate, np.int64(CARRIED), _SURE * share, share, spare, found)):
                fate[found[row]] = PIVOT
        done = _sweep(front, done, fate, np.int64(PIVOT), 0.0, 0.5, v, pivots)
        led = _sweep(front, done, fate, np.int64(CARRIED), 0.0, 0.5, v, pivots)
    for row in range(done):
        fate[pivots[row]] = PIVOT
    return done, led, _sweep(front, led, fate, np.int64(BORDER), _NOTHING, 0.5, v, pivots)


@kernel
def unreflect(v: Floats, y: Floats) -> None:
    """y ← Q y, for the reflections in the rows of v."""
    for row in range(len(v) - 1, -1, -1):
        for k in range(y.shape[1]):
            total = 0.0
            for i in range(row, len(y)):
                total += v[row, i] * y[i, k]
            for i in range(row, len(y)):
                y[i, k] -= v[row, i] * total
