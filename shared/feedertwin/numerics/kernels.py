"""Block LDLᵀ of a real or complex symmetric matrix, on the panels that `structure` lays out.

Before factoring, a panel holds [D | U], of which only D's upper triangle is read. Afterwards it holds [D⁻¹ | L], with
L = D⁻¹U. Reading one triangle keeps every pivot block exactly symmetric; otherwise rounding errors grow along a
feeder and ruin the variances.
"""

import numpy as np

from feedertwin.numerics.arrays import Index, Values
from feedertwin.numerics.jit import kernel
from feedertwin.numerics.prefetch import prefetch

# Panels are asked for this many numbers ahead. Large feeders outgrow the cache, and the processor foresees neither
# half rows nor blocks that are visited backwards.
_AHEAD = 1024


@kernel
def scatter(panels: Values, where: Index, values: Values) -> None:
    """panels[where] += values, with repeats added up."""
    for e in range(len(where)):
        panels[where[e]] += values[e]


@kernel
def factor(start: Index, border_start: Index, panel_start: Index, update: Index, widest: int, panels: Values) -> int:
    """Eliminate every block, pivoting inside it. Returns the first singular block, or -1."""
    coupling = np.empty(widest * widest, panels.dtype)
    row = np.empty(widest, panels.dtype)
    swaps = np.empty(widest, np.uint32)
    next_update = 0
    for k in range(len(start) - 1):
        m = np.uint32(start[k + 1] - start[k])
        b = np.uint32(border_start[k + 1] - border_start[k])
        width = np.uint32(m + b)
        panel = panels[panel_start[k] : panel_start[k + 1]]
        prefetch(panel, _AHEAD, len(panel))
        for i in range(m):
            for j in range(i):
                panel[i * width + j] = panel[j * width + i]
            for j in range(b):
                coupling[i * b + j] = panel[i * width + m + j]

        # Gauss-Jordan in place: column c of D gives way to a column of its inverse.
        for c in range(m):
            best, largest = c, 0.0
            for i in range(c, m):
                size = abs(panel[i * width + c].real) + abs(panel[i * width + c].imag)
                if size > largest:
                    best, largest = i, size
            if not 0.0 < largest < np.inf:
                return k
            swaps[c] = best
            scale = 1.0 / panel[best * width + c]
            panel[best * width + c] = 1.0
            for j in range(width):
                row[j] = panel[best * width + j] * scale
                panel[best * width + j] = panel[c * width + j]
            for i in range(m):
                multiple = panel[i * width + c]
                if i != c and multiple != 0.0:
                    panel[i * width + c] = 0.0
                    for j in range(width):
                        panel[i * width + j] -= multiple * row[j]
            for j in range(width):
                panel[c * width + j] = row[j]
        for back in range(m):
            last = np.uint32(m - 1 - back)
            if swaps[last] != last:
                for i in range(m):
                    held = panel[i * width + last]
                    panel[i * width + last] = panel[i * width + swaps[last]]
                    panel[i * width + swaps[last]] = held

        # The Schur complement: later panels lose Uᵀ L.
        for i in range(b):
            for j in range(b):
                row[j] = 0.0
            for r in range(m):
                multiple = coupling[r * b + i]
                if multiple != 0.0:
                    for j in range(b):
                        row[j] += multiple * panel[r * width + m + j]
            for j in range(i, b):
                panels[update[next_update]] -= row[j]
                next_update += 1
    return -1


@kernel
def solve(
    order: Index,
    start: Index,
    border_start: Index,
    border: Index,
    panel_start: Index,
    widest: int,
    panels: Values,
    right: Values,
    out: Values,
) -> None:
    """out = K⁻¹ right. On a tree the two passes are the backward and the forward sweep."""
    x = np.empty(len(order), panels.dtype)
    front = np.empty(widest, panels.dtype)
    for i in range(len(order)):
        x[i] = right[order[i]]
    n_blocks = len(start) - 1
    for k in range(n_blocks):
        first, edge, base = start[k], border_start[k], panel_start[k]
        m, b = np.uint32(start[k + 1] - first), np.uint32(border_start[k + 1] - edge)
        prefetch(panels, base + _AHEAD, m * (m + b))
        for j in range(b):
            front[j] = 0.0
        for i in range(m):
            multiple, at = x[first + i], base + i * (m + b) + m
            if multiple != 0.0:
                for j in range(b):
                    front[j] += multiple * panels[at + j]
        for j in range(b):
            x[border[edge + j]] -= front[j]
    for back in range(n_blocks):
        k = n_blocks - 1 - back
        first, edge, base = start[k], border_start[k], panel_start[k]
        m, b = np.uint32(start[k + 1] - first), np.uint32(border_start[k + 1] - edge)
        prefetch(panels, np.int64(base) - _AHEAD, m * (m + b))
        for j in range(m):
            front[j] = x[first + j]
        for j in range(b):
            front[m + j] = -x[border[edge + j]]
        for i in range(m):
            at = base + i * (m + b)
            total = panels[at] * 0.0
            for j in range(m + b):
                total += panels[at + j] * front[j]
            x[first + i] = total
            out[order[first + i]] = total


@kernel
def invert(
    start: Index, border_start: Index, panel_start: Index, update: Index, widest: int, panels: Values, inverse: Values
) -> None:
    """The entries of Z = K⁻¹ on the factors' pattern, by Takahashi's recurrence.

    For a block o with border b, last block first: Z_ob = −L Z_bb and Z_oo = D⁻¹ − Z_ob Lᵀ.
    """
    known = np.empty(widest * widest, panels.dtype)
    row = np.empty(widest, panels.dtype)
    end_update = np.int64(len(update))
    for back in range(len(start) - 1):
        k = len(start) - 2 - back
        m, b = np.uint32(start[k + 1] - start[k]), np.uint32(border_start[k + 1] - border_start[k])
        base, width = panel_start[k], np.uint32(m + b)
        end_update -= np.int64(b * (b + 1) // 2)
        at = end_update
        prefetch(panels, np.int64(base) - _AHEAD, m * width)
        prefetch(inverse, np.int64(base) - _AHEAD, m * width)
        for i in range(b):
            for j in range(i, b):
                known[i * b + j] = known[j * b + i] = inverse[update[at]]
                at += 1
        for i in range(m):
            for j in range(b):
                row[j] = 0.0
            for r in range(b):
                multiple = panels[base + i * width + m + r]
                if multiple != 0.0:
                    for j in range(b):
                        row[j] -= multiple * known[r * b + j]
            for j in range(b):
                inverse[base + i * width + m + j] = row[j]
            for c in range(i, m):
                total = 0.5 * (panels[base + i * width + c] + panels[base + c * width + i])
                for j in range(b):
                    total -= row[j] * panels[base + c * width + m + j]
                inverse[base + i * width + c] = total
