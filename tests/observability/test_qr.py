import numpy as np
import pytest
from scipy import sparse

from feedertwin.observability.qr import FAITHFUL, SparseQR


@pytest.mark.parametrize("seed", range(40))
def test_dead_columns_and_null_vectors_agree_with_dense_algebra(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(5, 30, 2)
    a = rng.integers(-1, 2, (m, n)) * (rng.random((m, n)) < 0.25) * 1.0
    order, kept = rng.permutation(n).astype(float), []
    for column in np.argsort(order):
        if np.linalg.matrix_rank(a[:, [*kept, column]]) > len(kept):
            kept.append(column)
    qr = SparseQR(sparse.csr_array(a), rng.integers(0, 8, n), order, FAITHFUL)
    assert np.flatnonzero(~qr.dead).tolist() == sorted(kept)

    right = qr.null_vectors(rng.standard_normal((n, n)))
    assert np.abs(a @ right).max() < 1e-9
    assert np.linalg.matrix_rank(right, 1e-7) == n - len(kept)
    targets = a.T @ rng.standard_normal((m, 1))
    shortest, left = qr.combinations(targets, m + 3, rng)
    assert shortest == pytest.approx(np.linalg.pinv(a.T, 1e-10) @ targets, abs=1e-9)
    assert np.abs(a.T @ left).max() < 1e-9
    assert np.linalg.matrix_rank(left, 1e-7) == m - len(kept)
