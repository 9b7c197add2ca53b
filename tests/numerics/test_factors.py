import numpy as np
import pytest
from scipy.sparse import csc_array
from scipy.sparse.linalg import spsolve

from feedertwin.numerics.cliques import Cliques
from feedertwin.numerics.factors import Factors, SingularMatrixError
from feedertwin.numerics.ordering import elimination_order
from feedertwin.numerics.structure import Structure


def graph(rng, n, loops):
    tails = np.concatenate([rng.integers(0, np.arange(1, n)), rng.integers(0, n, loops)])
    return tails, np.concatenate([np.arange(1, n), rng.integers(0, n, loops)])


def problem(seed, dtype, loops):
    """A symmetric indefinite matrix on a random graph of blocks. Its diagonal is zero, so the blocks must pivot."""
    rng, n = np.random.default_rng(seed), 30
    tails, heads = graph(rng, n, loops)
    vertex = rng.permutation(np.repeat(np.arange(n), 2 * rng.integers(1, 5, n)))
    joined = np.eye(n, dtype=bool)
    joined[tails, heads] = joined[heads, tails] = True
    pattern = joined[np.ix_(vertex, vertex)]
    values = rng.normal(size=(*pattern.shape, 2)) @ ([1, 1j] if dtype is np.complex128 else [1, 0])
    upper = np.triu(values * pattern * np.where(vertex[:, None] == vertex, 1, 0.2), 1)
    rank = np.argsort(elimination_order(n, tails, heads, np.arange(len(tails)) < n - 1, np.array([0])))
    rows, columns = np.nonzero(np.triu(pattern))
    structure = Structure.analyse(rank[vertex], rows, columns)
    factors = Factors(structure, rows, columns, dtype)
    factors.factor(upper[rows, columns])
    return upper + upper.T, factors, rows, columns


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(("seed", "loops"), [(0, 0), (1, 0), (2, 3), (3, 25)])
def test_solutions_are_those_of_scipy(seed, loops, dtype):
    matrix, factors, _, _ = problem(seed, dtype, loops)
    right = np.random.default_rng(seed).normal(size=len(matrix)).astype(dtype)
    np.testing.assert_allclose(factors.solve(right), spsolve(csc_array(matrix), right), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("seed", "loops"), [(0, 0), (2, 3), (3, 25)])
def test_the_sparse_inverse_is_the_dense_one_on_the_pattern(seed, loops):
    matrix, factors, rows, columns = problem(seed, np.float64, loops)
    found = factors.invert()[factors.structure.locate(rows, columns)]
    np.testing.assert_allclose(found, np.linalg.inv(matrix)[rows, columns], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("seed", range(6))
def test_blocks_of_any_size_are_solved_and_inverted_whatever_vectors_their_rows_fill(seed, dtype):
    rng = np.random.default_rng(seed)
    block = np.repeat(np.arange(20), rng.permutation(20) + 1)
    joined = np.eye(20, dtype=bool) | (rng.random((20, 20)) < 0.08)
    rows, columns = np.nonzero(
        np.triu(joined[np.ix_(block, block)] & (rng.random(len(block)) < 0.8)) | np.eye(len(block), dtype=bool)
    )
    entries = rng.normal(size=(len(rows), 2)) @ ([1, 1j] if dtype is np.complex128 else [1, 0])
    factors = Factors(Structure.analyse(block, rows, columns), np.tile(rows, 2), np.tile(columns, 2), dtype)
    factors.factor(np.tile(entries / 2, 2))
    matrix = np.zeros((len(block), len(block)), dtype)
    matrix[rows, columns] = matrix[columns, rows] = entries
    inverse, right = np.linalg.inv(matrix), rng.normal(size=len(block)).astype(dtype)
    np.testing.assert_allclose(factors.solve(right), inverse @ right, rtol=1e-6, atol=1e-7)
    if dtype is np.float64:
        found = factors.invert()[factors.structure.locate(rows, columns)]
        np.testing.assert_allclose(found, inverse[rows, columns], rtol=1e-5, atol=1e-6)


def test_quadratic_forms_are_those_of_the_dense_inverse():
    matrix, factors, rows, columns = problem(4, np.float64, 3)
    pairs = np.column_stack([rows, columns])[::17]
    groups, weights = np.arange(len(pairs)), np.random.default_rng(0).normal(size=pairs.shape)
    cliques = Cliques.build(factors.structure, np.repeat(groups, 2), pairs.ravel(), len(pairs))
    start = np.arange(0, pairs.size + 1, 2, dtype=np.uint32)
    found = cliques.forms(groups.astype(np.uint32), start, cliques.local, weights.ravel(), factors.invert())
    inverse = np.linalg.inv(matrix)
    expected = [a @ inverse[np.ix_(pair, pair)] @ a for a, pair in zip(weights, pairs, strict=True)]
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def test_a_tree_is_eliminated_without_fill_and_its_root_last():
    tails, heads = graph(np.random.default_rng(0), 500, 0)
    order = elimination_order(500, tails, heads, np.ones(499, dtype=bool), np.array([7]))
    assert order[-1] == 7
    assert len(Structure.analyse(np.argsort(order), tails, heads).border) == 499


def test_a_singular_block_is_named():
    diagonal = np.arange(3)
    structure = Structure.analyse(np.array([2, 0, 1]), diagonal, diagonal)
    with pytest.raises(SingularMatrixError) as caught:
        Factors(structure, diagonal, diagonal, np.float64).factor(np.array([1.0, 1.0, 0.0]))
    assert caught.value.unknown == 2
