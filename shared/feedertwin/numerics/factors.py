"""A factored block-sparse symmetric matrix, and quadratic forms in its inverse."""

from dataclasses import dataclass

import numpy as np

from feedertwin.numerics import kernels
from feedertwin.numerics.arrays import Floats, Index, Ints, Values, expand, index, merge, row_pointers
from feedertwin.numerics.jit import kernel
from feedertwin.numerics.structure import Structure


class SingularMatrixError(ArithmeticError):
    def __init__(self, unknown: int) -> None:
        super().__init__(f"the block of unknown {unknown} is singular")
        self.unknown = unknown


class Factors:
    """Owns the panels of one matrix, which may be filled and factored again and again."""

    def __init__(self, structure: Structure, dtype: type[np.float64] | type[np.complex128]) -> None:
        self.structure = structure
        self._panels: Values = np.zeros(structure.n_values, dtype)

    def factor(self, *entries: tuple[Index, Values]) -> None:
        """Assemble the matrix from (locations, values) pairs, and factor it."""
        s = self.structure
        self._panels.fill(0.0)
        for where, values in entries:
            kernels.scatter(self._panels, where, values)
        singular = kernels.factor(s.start, s.border_start, s.panel_start, s.update, s.widest, self._panels)
        if singular >= 0:
            raise SingularMatrixError(int(s.order[s.start[singular]]))

    def solve(self, right: Values) -> Values:
        s = self.structure
        out = np.empty_like(right)
        kernels.solve(s.order, s.start, s.border_start, s.border, s.panel_start, s.widest, self._panels, right, out)
        return out

    def invert(self, out: Values | None = None) -> Values:
        """The inverse's entries on the pattern, at the locations that `Structure.locate` gives."""
        s = self.structure
        out = np.empty_like(self._panels) if out is None else out
        kernels.invert(s.start, s.border_start, s.panel_start, s.update, s.widest, self._panels, out)
        return out


@dataclass(frozen=True, eq=False)
class Forms:
    """Products aᵀ K⁻¹ b of sparse vectors, each pair of which touches only unknowns that meet in the factors."""

    slot: Index  # where each given entry goes once repeats are joined
    vector_start: Index
    left: Index
    right: Index
    where: Index

    @classmethod
    def prepare(cls, structure: Structure, vectors: Ints, unknowns: Ints, left: Ints, right: Ints) -> "Forms":
        """Entry e belongs to vector `vectors[e]` and lies at `unknowns[e]`; form f is between left[f] and right[f]."""
        vectors, unknowns, slot = merge(vectors, unknowns)
        start = row_pointers(vectors, int(max(left.max(initial=-1), right.max(initial=-1))) + 1)
        form, a = expand(start, left)
        pair, b = expand(start, right[form])
        return cls(
            index(slot), index(start), index(left), index(right), structure.locate(unknowns[a[pair]], unknowns[b])
        )

    def evaluate(self, values: Floats, inverse: Floats) -> Floats:
        out = np.empty(len(self.left))
        _forms(self.slot, self.vector_start, self.left, self.right, self.where, values, inverse, out)
        return out


@kernel
def _forms(
    slot: Index, start: Index, left: Index, right: Index, where: Index, values: Floats, inverse: Floats, out: Floats
) -> None:
    joined = np.zeros(start[-1])
    for e in range(len(slot)):
        joined[slot[e]] += values[e]
    at = 0
    for f in range(len(out)):
        total = 0.0
        for a in range(start[left[f]], start[left[f] + 1]):
            for b in range(start[right[f]], start[right[f] + 1]):
                total += joined[a] * joined[b] * inverse[where[at]]
                at += 1
        out[f] = total
