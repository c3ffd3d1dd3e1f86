"""Against policy iteration in exact fractions."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cart import cart
from ccgym import InputError
from ccgym.model.facts.caveats import caveats
from ccgym.model.riccati import solve_riccati

exactly = np.vectorize(Fraction, otypes=[object])
shortened = np.vectorize(lambda value: value.limit_denominator(10**50), otypes=[object])


def solved(matrix, right):
    both, size = np.hstack([matrix, right]), len(matrix)
    for k in range(size):
        pivot = next(row for row in range(k, size) if both[row, k])
        both[[k, pivot]] = both[[pivot, k]]
        both[k] /= both[k, k]
        others = np.arange(size) != k
        both[others] -= np.outer(both[others, k], both[k])
    return both[:, size:]


def best_law(A, B, Q, R, K):
    """From any gain that stabilises."""
    A, B, Q, R, K = map(exactly, (A, B, Q, R, K))
    for _ in range(5):
        closed = A + B @ K
        stage = (Q + K.T @ R @ K).reshape(4, 1)
        P = solved(exactly(np.eye(4)) - np.kron(closed.T, closed.T), stage).reshape(2, 2)
        K = shortened(-solved(R + B.T @ P @ B, B.T @ P @ A))
    return P.astype(float), K.astype(float)


@pytest.mark.parametrize(
    ("A", "B"),
    [
        ([[1, 0.5], [0, 1]], [[0.125], [0.5]]),
        ([[1.2, 0.5], [0.1, 0.9]], [[0], [1.0]]),
        ([[0.9, 0.2], [0, 1.1]], [[1, 0.3], [0.2, 1]]),
    ],
)
@pytest.mark.slow
def test_weights_from_tiny_to_huge_are_right_or_refused(A, B):
    A, B = np.array(A), np.array(B)
    for first, second, r in product([1e-12, 1e-5, 1, 1e14], repeat=3):
        Q, R = np.diag([first, second]).astype(float), np.diag([r, 1.0][: B.shape[1]]).astype(float)
        try:
            P, K = solve_riccati(A, B, Q, R)
        except InputError as error:
            # Only the double integrator, whose best pole then cannot be told from 1, or from its zero at -1.
            assert A[0, 0] == 1
            assert not 1e-13 < first / max(second, r) < 1e13
            assert "unit circle" in str(error)
            continue
        true_P, true_K = best_law(A, B, Q, R, K)
        sizes = np.sqrt(np.outer(np.diag(true_P), np.diag(true_P)))
        assert_allclose(P / sizes, true_P / sizes, atol=1e-6)
        assert_allclose(K, true_K, atol=1e-6 * np.abs(true_K).max())


def test_riccati_says_that_it_cannot_see_M():
    with pytest.warns(UserWarning, match="cannot see cost.M"):
        scenario = cart(cost={"M": 1, "terminal": "riccati"})
    assert any("cannot see cost.M" in note for note in caveats(scenario))


def test_inputs_whose_moves_alone_are_weighed_may_rest_anywhere():
    """Two valves on one tank are as good as one valve whose moves cost half."""
    keys = {"x0": 0, "cost": {"R": None, "R_move": 1, "x_ref": 350, "terminal": "riccati"}}
    two, center = cart(system={"A": 0.9, "B": [[1, 1]]}, **keys).timetable.tail(0)
    one, _ = cart(system={"A": 0.9, "B": 1}, **keys).replace(cost={"R_move": 0.5}).timetable.tail(0)
    summed = np.array([[1, 0, 0], [0, 1, 1]])
    assert_allclose(two, summed.T @ one @ summed)
    assert_allclose(summed @ center, [350, 35])
    with pytest.raises(InputError, match="no steady state is the cheapest"):
        cart(system={"A": 0.9, "B": [[1, 1]]}, **keys).replace(cost={"u_price": [1, 2]})
