"""Symbolic analysis of a symmetric matrix whose unknowns are grouped into blocks.

Blocks are eliminated in their numerical order. A block with m unknowns is coupled, once fill is counted, to b later
unknowns: its *border*. It is stored as two dense row-major matrices: D, of m × m, and L, of m × b. All the D come
first, so that a pass which needs only L reads nothing else.
"""

from dataclasses import dataclass

import numpy as np

from feedertwin.numerics.arrays import Index, Ints, index, ints, merge, pointers, row_pointers
from feedertwin.numerics.jit import kernel

_ABSENT = 0xFFFFFFFF
_Layout = tuple[Index, Index, Index, Index, Index, Index]


@dataclass(frozen=True, eq=False)
class Structure:
    order: Index  # the unknown at each place of the elimination
    place: Index  # its inverse
    block: Index  # the block at each place
    start: Index  # each block's first place
    border_start: Index
    border: Index  # places, ascending within a block
    d_start: Index
    l_start: Index
    update: Index  # block after block, where the upper triangle of border × border is stored
    widest: int

    @classmethod
    def analyse(cls, block_of: Ints, rows: Ints, columns: Ints) -> "Structure":
        """Analyse a pattern, given either triangle of it and each unknown's block."""
        order = np.argsort(block_of, kind="stable")
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        block = np.unique(block_of[order], return_inverse=True)[1]
        n_blocks = int(block[-1]) + 1
        start = row_pointers(block, n_blocks)

        early, late = np.minimum(place[rows], place[columns]), np.maximum(place[rows], place[columns])
        apart = block[early] != block[late]
        owner, coupled, _ = merge(block[early[apart]], late[apart])
        border_start, border = _borders(start, ints(block), row_pointers(owner, n_blocks), coupled)
        owner = np.repeat(np.arange(n_blocks), np.diff(border_start))
        border = merge(owner, border)[1]

        m, b = np.diff(start), np.diff(border_start)
        d_start = pointers(m * m)
        l_start = d_start[-1] + pointers(m * b)
        n_updates = int((b * (b + 1) // 2).sum())
        if max(l_start[-1], n_updates) >= _ABSENT:
            raise MemoryError("the factors of this matrix would need more than 32 GB")
        layout = index(block), index(start), index(border_start), index(border), index(d_start), index(l_start)
        update = np.empty(n_updates, np.uint32)
        _updates(layout, update)
        return cls(index(order), index(place), *layout, update, int((m + b).max()))

    @property
    def size(self) -> int:
        return len(self.order)

    @property
    def n_values(self) -> int:
        return int(self.l_start[-1])

    def locate(self, rows: Ints, columns: Ints) -> Index:
        """Where entries (row, column), which equal entries (column, row), lie among the values."""
        found = np.empty(len(rows), np.uint32)
        layout = self.block, self.start, self.border_start, self.border, self.d_start, self.l_start
        _locate_all(layout, self.place[rows], self.place[columns], found)
        if (found == _ABSENT).any():
            raise KeyError("an entry lies outside the pattern of the factors")
        return found


@kernel
def _borders(start: Ints, block: Ints, coupled_start: Ints, coupled: Ints) -> tuple[Ints, Ints]:
    """border(k) = coupled(k) ∪ border(children of k), less k itself; a block's parent owns its first border place."""
    n_blocks = len(start) - 1
    border_start = np.zeros(n_blocks + 1, np.int64)
    border = np.zeros(len(coupled) + len(block), np.int64)
    # Blocks are counted from 1 in these three, so that 0 means none.
    seen = np.zeros(len(block), np.int64)
    child = np.zeros(n_blocks, np.int64)
    sibling = np.zeros(n_blocks, np.int64)
    count = 0
    for k in range(n_blocks):
        if count + len(block) > len(border):
            grown = np.zeros(2 * len(border), np.int64)
            for i in range(count):
                grown[i] = border[i]
            border = grown
        source, low, high, following = coupled, coupled_start[k], coupled_start[k + 1], child[k]
        first = len(block)
        while True:
            for i in range(low, high):
                place = source[i]
                if place >= start[k + 1] and seen[place] != k + 1:
                    seen[place] = k + 1
                    border[count] = place
                    count += 1
                    first = min(first, place)
            if following == 0:
                break
            source, low, high = border, border_start[following - 1], border_start[following]
            following = sibling[following - 1]
        border_start[k + 1] = count
        if first < len(block):
            sibling[k] = child[block[first]]
            child[block[first]] = k + 1
    return border_start, border[:count]


@kernel
def _locate(layout: _Layout, i: int, j: int) -> int:
    """Where entry (i, j) is stored, for places i ≤ j."""
    block, start, border_start, border, d_start, l_start = layout
    k = block[i]
    first, low, end = int(start[k]), int(border_start[k]), int(border_start[k + 1])
    m = int(start[k + 1]) - first
    if j < first + m:
        return int(d_start[k]) + (i - first) * m + j - first
    at, high = np.int64(low), np.int64(end)
    while at < high:
        middle = (at + high) // 2
        if border[middle] < j:
            at = middle + 1
        else:
            high = middle
    return int(l_start[k] + (i - first) * (end - low) + at - low) if at < end and border[at] == j else _ABSENT


@kernel
def _locate_all(layout: _Layout, rows: Index, columns: Index, found: Index) -> None:
    for e in range(len(rows)):
        found[e] = _locate(layout, min(rows[e], columns[e]), max(rows[e], columns[e]))


@kernel
def _updates(layout: _Layout, found: Index) -> None:
    border_start, border = layout[2], layout[3]
    count = 0
    for k in range(len(border_start) - 1):
        for i in range(border_start[k], border_start[k + 1]):
            for j in range(i, border_start[k + 1]):
                found[count] = _locate(layout, border[i], border[j])
                count += 1
