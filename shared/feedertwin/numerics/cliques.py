"""Small dense blocks of a sparse inverse."""

from dataclasses import dataclass

import numpy as np

from feedertwin.numerics.arrays import Floats, Index, Ints, expand, index, merge, owners, pointers, row_pointers
from feedertwin.numerics.jit import kernel
from feedertwin.numerics.structure import Structure


@dataclass(frozen=True, eq=False)
class Cliques:
    """Groups of unknowns, every two of which meet in the factors' pattern, so that their block of the inverse is known.

    They are given as entries, each with a group and an unknown. Entries may repeat.
    """

    size: Index  # by group
    where_start: Index
    where: Index  # group after group, the upper triangle row by row
    local: Index  # by entry, its unknown's place in its group

    @classmethod
    def build(cls, structure: Structure, groups: Ints, unknowns: Ints, n_groups: int) -> "Cliques":
        group, unknown, place = merge(groups, unknowns)
        start = row_pointers(group, n_groups)
        row, column = expand(start, owners(start))
        size, upper = np.diff(start), row <= column
        where = structure.locate(unknown[row[upper]], unknown[column[upper]])
        return cls(index(size), index(pointers(size * (size + 1) // 2)), where, index(place - start[groups]))

    def forms(self, group: Index, start: Index, local: Index, values: Floats, inverse: Floats) -> Floats:
        """aᵀ K⁻¹ a for sparse vectors a, in compressed rows. Vector v lies within `group[v]`."""
        out = np.empty(len(group))
        _forms(self.size, self.where_start, self.where, group, start, local, values, inverse, out)
        return out


def blocks(structure: Structure, unknowns: Ints) -> Index:
    """Locations [G, k, k] of the blocks among unknowns [G, k]."""
    n, k = unknowns.shape
    return structure.locate(unknowns.repeat(k), unknowns.repeat(k, axis=0).ravel()).reshape(n, k, k)


@kernel
def _forms(
    size: Index,
    where_start: Index,
    where: Index,
    group: Index,
    start: Index,
    local: Index,
    values: Floats,
    inverse: Floats,
    out: Floats,
) -> None:
    for v in range(len(out)):
        base, n = np.int64(where_start[group[v]]), np.int64(size[group[v]])
        total = 0.0
        for a in range(start[v], start[v + 1]):
            for b in range(start[v], start[v + 1]):
                i, j = np.int64(min(local[a], local[b])), np.int64(max(local[a], local[b]))
                total += values[a] * values[b] * inverse[where[base + i * (2 * n - i - 1) // 2 + j]]
        out[v] = total
