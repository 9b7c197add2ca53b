"""A factored block-sparse symmetric matrix."""

import numpy as np

from feedertwin.numerics import kernels
from feedertwin.numerics.arrays import Ints, Values, index, row_pointers
from feedertwin.numerics.lanes import PADDING
from feedertwin.numerics.structure import Structure


class SingularMatrixError(ArithmeticError):
    def __init__(self, unknown: int) -> None:
        super().__init__(f"the block of unknown {unknown} is singular")
        self.unknown = unknown


class Factors:
    """Owns the values of one matrix, which may be filled and factored again and again."""

    def __init__(
        self, structure: Structure, rows: Ints, columns: Ints, dtype: type[np.float64] | type[np.complex128]
    ) -> None:
        """The matrix is given as entries at these rows and columns, of either triangle. Repeats are added up."""
        self.structure = structure
        block = structure.block[np.minimum(structure.place[rows], structure.place[columns])]
        source = index(np.argsort(block, kind="stable"))
        entry_start = index(row_pointers(block, len(structure.start) - 1))
        self._assembly = entry_start, source, structure.locate(rows, columns)[source]
        self._values: Values = np.empty(0, dtype)

    @property
    def n_entries(self) -> int:
        return len(self._assembly[1])

    def discard(self) -> None:
        """Give the memory back, until the next `factor`."""
        self._values = np.empty(0, self._values.dtype)

    def factor(self, entries: Values) -> None:
        s = self.structure
        assert len(entries) == self.n_entries
        if not len(self._values):
            self._values = np.empty(s.n_values + PADDING, self._values.dtype)
        self._values.fill(0.0)
        layout = s.start, s.border_start, s.d_start, s.l_start, s.update, s.widest
        singular = kernels.factor(*layout, *self._assembly, entries, self._values)
        if singular >= 0:
            raise SingularMatrixError(int(s.order[s.start[singular]]))

    def solve(self, right: Values) -> Values:
        s, values, out = self.structure, self._values, np.empty_like(right)
        assert len(values), "there are no factors"
        kernels.solve(s.order, s.start, s.border_start, s.border, s.d_start, s.l_start, s.widest, values, right, out)
        return out

    def invert(self) -> Values:
        """The inverse's entries on the pattern, at the locations that `Structure.locate` gives."""
        s, out = self.structure, np.empty_like(self._values)
        assert len(out), "there are no factors"
        kernels.invert(s.start, s.border_start, s.d_start, s.l_start, s.update, s.widest, self._values, out)
        return out
