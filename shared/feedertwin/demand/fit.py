"""Spreads the meters' mismatches over the loads.

The change in the legs' powers is δ = W Aᵀ μ, with (A W Aᵀ + Σ) μ = mismatch. A is the real form of the reflection, W is
in proportion to each leg's demand, and Σ holds the meters' variances. Where loads are in wye, all the legs of one area
and phase have the same column in A, so each changes by the same share of its demand, and together they take the area's
mismatch, its own meter's less those below it: that is equations 8 and 9 of Avelino et al. Σ only matters where meters
repeat each other, as the six of a three-wire section do, which has four powers to tell.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from feedertwin.numerics.arrays import Bools, Complexes, Floats, Ints, owners

_LEAST_Q_SHARE = 0.2
# Dense products are so much quicker that they win unless nearly all entries are zero.
_DENSE_ROWS, _DENSE_FILL, _SMALL, _LARGE = 200, 20, 20_000, 5_000_000
_WALL_WEIGHT, _ROUNDS = 1e3, 20
_STEPS = 0.6 ** np.arange(28)
_TIED_Q_SHARE = 0.01  # of its freedom, that a load keeps in Q while it is scaled at constant power factor


@dataclass(frozen=True, eq=False)
class Freedom:
    """By leg, δ = along·θ₁ + j·θ₂, where the two parameters have the variances `size` and `reactive`."""

    along: Complexes
    size: Floats
    reactive: Floats

    @classmethod
    def of(cls, s: Complexes, least: float, area: Ints, moves_p: Bools, moves_q: Bools, tied: Bools) -> "Freedom":
        """A `tied` leg keeps its power factor. A leg without demand counts as having `least`."""
        p = np.maximum(np.abs(s.real), least)
        q = np.maximum(np.abs(s.imag), _LEAST_Q_SHARE * p * (np.abs(s.imag) < 0.05 * p))
        along = 1 + 1j * tied * s.imag / np.copysign(np.maximum(p, 1e-300), s.real)
        # An area's total is then as uncertain as it is large. So a large one meets its meters, and a small one between
        # two large flows does not take in all their noise.
        size, reactive = (part * np.bincount(area, part)[area] for part in (p * moves_p, q * moves_q))
        return cls(np.asarray(along), size, reactive * np.where(tied, _TIED_Q_SHARE, 1))


def spread(
    shares: csr_array,
    turn: Complexes,
    freedom: Freedom,
    mismatch: Floats,
    sigma: Floats,
    floor: Floats | None = None,
    wall: Floats | None = None,
) -> tuple[Complexes, Bools]:
    """δ for meters that read Re(turn · shares · δ), and the legs that stop because Re δ would pass under `floor`.

    Where it can be done at the cost of the others, no meter is left more than its `wall` of sigmas off.
    """
    n_rows, n = shares.shape
    turned, leg = shares.data * turn[owners(shares.indptr)], shares.indices
    # Columns 2k and 2k + 1 are leg k's two parameters.
    values = np.column_stack([(turned * freedom.along[leg]).real, -turned.imag]).ravel()
    columns = np.column_stack([2 * leg, 2 * leg + 1]).ravel()
    sparse = csr_array((values, columns, 2 * shares.indptr), shape=(n_rows, 2 * n))
    model = sparse.toarray() if n_rows * n <= min(max(_SMALL, _DENSE_FILL * shares.nnz), _LARGE) else sparse
    weight = np.column_stack([freedom.size, freedom.reactive])
    wall = np.full(n_rows, np.inf) if wall is None else wall
    theta, stopped = np.zeros((n, 2)), np.zeros(n, dtype=bool)
    while True:
        multipliers = _multipliers((model * weight.ravel()) @ model.T, mismatch - model @ theta.ravel(), sigma, wall)
        moved = theta + weight * (model.T @ multipliers).reshape(n, 2)
        if floor is None or not (under := (moved[:, 0] < floor) & ~stopped).any():
            return freedom.along * moved[:, 0] + 1j * moved[:, 1], stopped
        stopped |= under
        theta[under, 0], weight[under, 0] = floor[under], 0.0


def _multipliers(kernel: Any, mismatch: Floats, sigma: Floats, wall: Floats) -> Floats:
    """μ. The part of a residual z that is beyond the wall costs _WALL_WEIGHT times more than z itself.

    That cost is convex and quadratic in pieces, so each round solves for the pieces that the last one ended on, and
    goes as far towards that solution as lowers the cost.
    """

    def solve(side: Floats) -> Floats:
        stiffness = 1 + _WALL_WEIGHT * np.abs(side)
        target = mismatch - (np.where(side, wall, 0) * side * (1 - 1 / stiffness)) * sigma
        if isinstance(kernel, np.ndarray):
            return np.linalg.solve(kernel + np.diag(sigma**2 / stiffness), target)
        system = (kernel + diags_array(sigma**2 / stiffness)).tocsc()
        return splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve(target)

    if len(sigma) <= _DENSE_ROWS and not isinstance(kernel, np.ndarray):
        kernel = kernel.toarray()
    side = np.zeros(len(sigma))
    multipliers, whole = solve(side), True
    for _ in range(_ROUNDS):
        z = (mismatch - kernel @ multipliers) / sigma
        last, side = side, np.sign(z) * (np.abs(z) > wall)
        if whole and (side == last).all():
            break
        trials = multipliers[:, None] + (solve(side) - multipliers)[:, None] * _STEPS
        explained = kernel @ trials
        sizes = np.abs(mismatch[:, None] - explained) / sigma[:, None]
        best = (
            (trials * explained + sizes**2 + _WALL_WEIGHT * np.maximum(sizes - wall[:, None], 0) ** 2)
            .sum(axis=0)
            .argmin()
        )
        multipliers, whole = trials[:, best], best == 0
    return multipliers
