"""A factored block-sparse symmetric matrix."""

import numpy as np

from feedertwin.numerics import kernels
from feedertwin.numerics.arrays import Index, Values
from feedertwin.numerics.structure import Structure


class SingularMatrixError(ArithmeticError):
    def __init__(self, unknown: int) -> None:
        super().__init__(f"the block of unknown {unknown} is singular")
        self.unknown = unknown


class Factors:
    """Owns the panels of one matrix, which may be filled and factored again and again."""

    def __init__(self, structure: Structure, dtype: type[np.float64] | type[np.complex128]) -> None:
        self.structure = structure
        self._panels: Values = np.empty(0, dtype)

    def discard(self) -> None:
        """Give the memory back, until the next `factor`."""
        self._panels = np.empty(0, self._panels.dtype)

    def factor(self, *entries: tuple[Index, Values]) -> None:
        """Assemble the matrix from (locations, values) pairs, and factor it."""
        s = self.structure
        if len(self._panels) != s.n_values:
            self._panels = np.empty(s.n_values, self._panels.dtype)
        self._panels.fill(0.0)
        for where, values in entries:
            kernels.scatter(self._panels, where, values)
        singular = kernels.factor(s.start, s.border_start, s.panel_start, s.update, s.widest, self._panels)
        if singular >= 0:
            raise SingularMatrixError(int(s.order[s.start[singular]]))

    def solve(self, right: Values) -> Values:
        s = self.structure
        assert len(self._panels) == s.n_values, "there are no factors"
        out = np.empty_like(right)
        kernels.solve(s.order, s.start, s.border_start, s.border, s.panel_start, s.widest, self._panels, right, out)
        return out

    def invert(self, out: Values | None = None) -> Values:
        """The inverse's entries on the pattern, at the locations that `Structure.locate` gives."""
        s = self.structure
        assert len(self._panels) == s.n_values, "there are no factors"
        out = np.empty_like(self._panels) if out is None else out
        kernels.invert(s.start, s.border_start, s.panel_start, s.update, s.widest, self._panels, out)
        return out
