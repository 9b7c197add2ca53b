"""Small helpers over SciPy's sparse arrays, for the studies that are not on the estimator's hot path."""

from typing import Any

import numpy as np
from scipy import sparse

from feedertwin.numerics.arrays import Ints, Values, ints

Sparse = Any  # SciPy's stubs cannot follow a chain of products


def matrix(values: Values, rows: Values, columns: Values, shape: tuple[int, int]) -> Sparse:
    """Compressed rows, in which repeated entries add up."""
    return sparse.csr_array((values, (ints(rows), ints(columns))), shape=shape)


def incidence(head: Ints, tail: Ints, size: int) -> Sparse:
    """[size, pairs]: 1 at each head, and −1 at each tail that is not negative, as the ground is."""
    tails = np.flatnonzero(tail >= 0)
    signs = np.repeat([1.0, -1.0], [len(head), len(tails)])
    return matrix(signs, np.append(head, tail[tails]), np.append(np.arange(len(head)), tails), (size, len(head)))
