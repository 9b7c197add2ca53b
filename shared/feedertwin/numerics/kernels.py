"""Block LDLᵀ of a real or complex symmetric matrix, on the values that `structure` lays out.

Before factoring, a block holds D and U, and only D's upper triangle is read. Afterwards it holds D⁻¹ and L = D⁻¹U.
Reading one triangle keeps every pivot block exactly symmetric; otherwise rounding errors grow along a feeder and ruin
the variances.

Rows are read and written as whole vectors, which run over into the next row. So rows are written in order, and what
follows the last one is put back. In scratch space a matrix lies in *strips*: one vector of each row, then the next.
"""

import numpy as np

from feedertwin.numerics.arrays import Index, Values
from feedertwin.numerics.jit import kernel, signed, unsigned
from feedertwin.numerics.lanes import (
    PADDING,
    add_scaled,
    combine,
    dot,
    keep_rolled,
    load,
    prefetch,
    put,
    scaled,
    store,
    width,
)

# Values are asked for this far ahead. Large feeders outgrow the cache, and the processor foresees neither entries that
# are scattered nor blocks that are visited backwards.
_AHEAD, _ENTRIES_AHEAD = 1024, 192


@kernel
def _scratch(like: Values, n: int) -> Values:
    """Zeros that start on a cache line."""
    room = np.zeros(n + 2 * PADDING, like.dtype)
    return room[(64 - signed(room.ctypes.data % 64)) // room.itemsize :]


@kernel
def factor(
    start: Index,
    border_start: Index,
    d_start: Index,
    l_start: Index,
    update: Index,
    widest: int,
    entry_start: Index,
    source: Index,
    where: Index,
    entries: Values,
    values: Values,
) -> int:
    """Eliminate every block, pivoting inside it. Returns the first singular block, or -1.

    `values` starts as zeros. A block gets its entries, values[where] += entries[source], just before its turn.
    """
    w, next_update = width(values), unsigned(0)
    work, row = _scratch(values, widest * (widest + 2 * w)), _scratch(values, widest)
    origin, blank = np.empty(widest, np.uint32), load(row, 0)
    for k in range(len(start) - 1):
        m, b = signed(start[k + 1] - start[k]), signed(border_start[k + 1] - border_start[k])
        at_d, at_l, strip = signed(d_start[k]), signed(l_start[k]), m * w
        own, strips = (m + w - 1) // w, (m + w - 1) // w + (b + w - 1) // w
        prefetch(values, at_d + _AHEAD, m * m)
        prefetch(values, at_l + _AHEAD, m * b)
        for e in range(entry_start[k], entry_start[k + 1], 4):
            prefetch(entries, source[unsigned(min(e + _ENTRIES_AHEAD, len(source) - 1))], 1)
        for e in range(entry_start[k], entry_start[k + 1]):
            values[where[e]] += entries[source[e]]
        for i in range(m):
            origin[i] = i
            store(work, (own - 1) * strip + i * w, blank)
            for s in range(own, strips):
                store(work, s * strip + i * w, load(values, at_l + i * b + (s - own) * w))
        for i in range(m):
            column = i // w * strip + i % w
            for j in range(i + 1):
                work[unsigned(column + j * w)] = work[unsigned(j // w * strip + j % w + i * w)] = values[
                    unsigned(at_d + j * m + i)
                ]

        # Gauss-Jordan in place: column c of D gives way to column origin[c] of its inverse.
        for c in range(m):
            column, best, largest = c // w * strip + c % w, c, 0.0
            for i in range(m):
                row[i] = entry = work[unsigned(column + i * w)]
                size = (abs(entry.real) + abs(entry.imag)) * (i >= c)
                best, largest = (i if size > largest else best), max(size, largest)
            if not 0.0 < largest < np.inf:
                return k
            scale, row[unsigned(best)] = -1.0 / row[unsigned(best)], row[c]
            origin[c], origin[unsigned(best)] = origin[unsigned(best)], origin[c]
            for s in range(strips):
                at, place = s * strip, c - s * w
                pivot = scaled(put(load(work, at + best * w), place, 1.0), scale)
                store(work, at + best * w, load(work, at + c * w))
                for i in range(m):
                    store(work, at + i * w, add_scaled(put(load(work, at + i * w), place, 0.0), pivot, row[i]))
                store(work, at + c * w, scaled(pivot, -1.0))

        # The Schur complement: later blocks lose Uᵀ L.
        for i in range(b):
            for s in range(i // w, strips - own):
                store(row, s * w, combine(work, (own + s) * strip, w, values, at_l + i, b, m))
            for j in range(i, b):
                values[update[next_update]] -= row[unsigned(j)]
                next_update += unsigned(1)
        following = load(values, at_l + m * b)
        for i in range(m):
            for s in range(own, strips):
                store(values, at_l + i * b + (s - own) * w, load(work, s * strip + i * w))
            # D⁻¹ is kept by columns, as `solve` reads it.
            column, at = i // w * strip + i % w, at_d + origin[i] * m
            for j in range(m):
                values[unsigned(at + j)] = work[unsigned(column + j * w)]
        store(values, at_l + m * b, following)
    return -1


@kernel
def solve(
    order: Index,
    start: Index,
    border_start: Index,
    border: Index,
    d_start: Index,
    l_start: Index,
    widest: int,
    values: Values,
    right: Values,
    out: Values,
) -> None:
    """out = K⁻¹ right. On a tree the two passes are the backward and the forward sweep."""
    w, n_blocks = width(values), len(start) - 1
    x, front, own = np.empty(len(order), values.dtype), _scratch(values, widest), _scratch(values, widest)
    blank = load(front, 0)
    for i in range(len(order)):
        prefetch(right, order[unsigned(min(i + _ENTRIES_AHEAD, len(order) - 1))], 1)
        x[i] = right[order[i]]
    for k in range(n_blocks):
        first, edge = signed(start[k]), signed(border_start[k])
        m, b, at_d, at_l = start[k + 1] - first, border_start[k + 1] - edge, signed(d_start[k]), signed(l_start[k])
        prefetch(values, at_d + _AHEAD, m * m)
        prefetch(values, at_l + _AHEAD, m * b)
        for j in range(0, b, w):
            store(front, j, combine(values, at_l + j, b, x, first, 1, m))
        for j in range(0, m, w):
            store(own, j, combine(values, at_d + j, m, x, first, 1, m))
        for j in range(b):
            x[border[unsigned(edge + j)]] -= front[j]
        for i in range(m):
            x[unsigned(first + i)] = own[i]
    for k in range(n_blocks - 1, -1, -1):
        first, edge = signed(start[k]), signed(border_start[k])
        m, b, at_l = start[k + 1] - first, border_start[k + 1] - edge, signed(l_start[k])
        prefetch(values, at_l - _AHEAD, m * b)
        store(front, b // w * w, blank)
        for j in range(b):
            front[j] = x[border[unsigned(edge + j)]]
        for i in range(m):
            x[unsigned(first + i)] -= dot(values, at_l + i * b, front, (b + w - 1) // w)
            prefetch(out, order[unsigned(max(first + i - _ENTRIES_AHEAD, 0))], 1)
            out[order[unsigned(first + i)]] = x[unsigned(first + i)]


@kernel
def invert(
    start: Index,
    border_start: Index,
    d_start: Index,
    l_start: Index,
    update: Index,
    widest: int,
    values: Values,
    inverse: Values,
) -> None:
    """The entries of Z = K⁻¹ on the factors' pattern, by Takahashi's recurrence.

    For a block o with border b, last block first: Z_ob = −L Z_bb and Z_oo = D⁻¹ − Z_ob Lᵀ.
    """
    w, end_update = width(values), len(update)
    known, turned = _scratch(values, widest * (widest + w)), _scratch(values, widest * (widest + w))
    for k in range(len(start) - 2, -1, -1):
        m, b = signed(start[k + 1] - start[k]), signed(border_start[k + 1] - border_start[k])
        at_d, at_l = signed(d_start[k]), signed(l_start[k])
        wide, tall = (b + w - 1) // w * w, (m + w - 1) // w * w
        end_update -= b * (b + 1) // 2
        for array in (values, inverse):
            prefetch(array, at_d - _AHEAD, m * m)
            prefetch(array, at_l - _AHEAD, m * b)
        prefetch(update, end_update - _AHEAD, b * (b + 1) // 2)
        at = unsigned(end_update)
        for i in range(b):
            for j in range(i, b):
                keep_rolled(known)
                known[unsigned(i * wide + j)] = known[unsigned(j * wide + i)] = -inverse[update[at]]
                at += unsigned(1)
            for j in range(m):
                keep_rolled(turned)
                turned[unsigned(i * tall + j)] = values[unsigned(at_l + j * b + i)]
        following = load(inverse, at_l + m * b)
        for i in range(m):
            for j in range(0, b, w):
                store(inverse, at_l + i * b + j, combine(known, j, wide, values, at_l + i * b, 1, b))
        store(inverse, at_l + m * b, following)
        for i in range(m):
            for j in range(i // w * w, m, w):
                store(known, j, combine(turned, j, tall, inverse, at_l + i * b, 1, b))
            for j in range(i, m):
                keep_rolled(known)
                # The mean is the inverse of a matrix near D. One triangle is not, which ruins an ungrounded section.
                mean = 0.5 * (values[unsigned(at_d + i * m + j)] + values[unsigned(at_d + j * m + i)])
                inverse[unsigned(at_d + i * m + j)] = mean - known[unsigned(j)]
