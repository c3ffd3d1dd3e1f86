"""The block algebra against NumPy, at sizes around the vectors' width. What lies outside a block must stay."""

import numba
import numpy as np
import pytest

from ccgym.solvers.kernels import blocks
from ccgym.solvers.kernels.simd import view

SIZES = (1, 3, 7, 8, 9, 13, 17, 34, 83)
ROOM = 96


@numba.njit
def add_product(out, A, B, rows, columns):
    blocks.add_product(out[1 : rows + 1, 2 : columns + 2], A.T, B)


@numba.njit
def triangularise(memory, rows, columns):
    return blocks.triangularise(view(memory, 0, rows, columns, ROOM), columns, 1e-26)


@numba.njit
def solve(memory, size, count, b):
    """Eliminate `count` unknowns, and find them with the others at zero. Leaves the Schur complement in memory[1]."""
    A = view(memory, 0, size, size, ROOM)
    if not blocks.eliminate(A, count):
        return False
    blocks.mirror(A[count:, count:], memory[1])
    blocks.substitute_forward(A[:count], b, 0)
    b[count:] = 0.0
    blocks.substitute_back(A[:count], b, 0)
    return True


def test_products_change_their_block_alone():
    rng = np.random.default_rng(0)
    for rows, inner, columns in rng.choice((0, *SIZES), (200, 3)):
        A, B, out = rng.normal(size=(inner, rows)), rng.normal(size=(inner, columns)), rng.normal(size=(ROOM, ROOM))
        expected = out.copy()
        expected[1 : rows + 1, 2 : columns + 2] += A.T @ B
        add_product(out, A, B, rows, columns)
        np.testing.assert_allclose(out, expected, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("columns", SIZES)
def test_reflections_keep_the_gram_matrix_and_find_the_rank(columns):
    rng = np.random.default_rng(columns)
    for rows, rank in ((columns + 3, columns), (columns + 3, columns // 4), (columns // 2, columns // 2)):
        A, memory = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns)), np.full((ROOM, ROOM), np.nan)
        memory[:rows, :columns] = A
        assert triangularise(memory, rows, columns) == rank
        R = memory[:rank, :columns]
        assert not np.tril(R, -1).any()
        np.testing.assert_allclose(R.T @ R, A.T @ A, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("size", SIZES)
def test_elimination_solves_and_leaves_the_schur_complement(size):
    rng, count = np.random.default_rng(size), (2 * size + 2) // 3
    root, b, memory = rng.normal(size=(size, 2 * size)), rng.normal(size=size), np.full((2, ROOM, ROOM), np.nan)
    A, x = root @ root.T, b.copy()
    memory[0, :size, :size] = np.where(np.tri(size, k=-1), np.nan, A)
    assert solve(memory, size, count, x)
    np.testing.assert_allclose(A[:count] @ x, b[:count], atol=1e-12)
    schur = np.linalg.inv(np.linalg.inv(A)[count:, count:])
    np.testing.assert_allclose(memory[1, : size - count, : size - count], schur, atol=1e-10)
    memory[0, :size, :size] = -A
    assert not solve(memory, size, count, x)
