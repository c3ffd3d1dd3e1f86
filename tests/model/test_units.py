"""Sampling, factors, definiteness, stabilisability and the Riccati solution, in any units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_discrete_are

import ccgym
from cart import cart
from ccgym.model.dynamics import is_stabilisable, zero_order_hold
from ccgym.model.linalg import psd_factor, triangular_factor
from ccgym.model.parsing.arrays import semidefinite
from ccgym.model.riccati import solve_riccati


def units(rng, count):
    return 10.0 ** rng.choice([-6, 0, 6], count)


def test_hold_of_a_double_integrator_with_an_offset():
    system = {"A": [[0, 1], [0, 0]], "B": [0, 1], "offset": [[0, 2], [1, 0]], "continuous": True, "dt": 3}
    sampled = cart(system=system).system
    assert_allclose(np.hstack([sampled.A, sampled.B]), [[1, 3, 4.5], [0, 1, 3]])
    assert_allclose(sampled.offset, [[9, 6], [3, 0]])


@pytest.mark.parametrize("seed", range(12))
def test_hold(seed):
    rng = np.random.default_rng(seed)
    A, d = rng.normal(size=(5, 5)) * (rng.random((5, 5)) < 0.4), units(rng, 5)
    expected = expm(np.block([[A, np.eye(5)], [np.zeros((5, 10))]]) * 0.7)[:5]
    found = np.hstack([part / d[:, None] * d for part in zero_order_hold(A * d[:, None] / d, 0.7)])
    assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_factors(seed):
    rng = np.random.default_rng(seed)
    rank, d = rng.integers(1, 7), units(rng, 6)
    root = rng.normal(size=(6, rank))
    plain, scaled = root @ root.T, root @ root.T * d * d[:, None]
    factor = triangular_factor(semidefinite("W", scaled, 6)) / d[:, None]
    assert_allclose(factor @ factor.T, plain, atol=1e-10)
    assert_allclose(factor, triangular_factor(plain), atol=1e-8)
    assert not np.triu(factor, 1).any()
    assert psd_factor(scaled).shape == (6, rank)


def test_factor_of_a_smooth_kernel():
    # Singular to working precision, where elimination without pivots fails.
    times = np.arange(60)
    kernel = np.exp(-(np.subtract.outer(times, times) ** 2) / 200)
    factor = triangular_factor(kernel)
    assert_allclose(factor @ factor.T, kernel, atol=1e-7)


@pytest.mark.parametrize("d", [[1, 1, 1], [1e6, 1e-6, 1], [1e-6, 1e-6, 1e-6]])
def test_round_off_is_mended_and_more_is_refused(d):
    scale, direction = np.outer(d, d), np.array([1, -1, 0.0])
    singular = np.eye(3) * 2 - np.outer(direction, direction)
    untidy = singular - 1e-9 * np.eye(3) + 1e-12 * np.eye(3, k=1)
    mended = semidefinite("W", untidy * scale, 3) / scale
    assert_allclose(mended, singular, atol=1e-8)
    assert np.linalg.eigvalsh(mended)[0] > -1e-14
    for wrong in (singular - 1e-3 * np.eye(3), singular + 1e-3 * np.eye(3, k=2), 1.9 * np.eye(3) - 0.9):
        with pytest.raises(ccgym.InputError):
            semidefinite("W", wrong * scale, 3)


def test_a_variance_that_should_be_zero():
    with pytest.warns(UserWarning, match="row and column 2 taken for round-off"):
        assert semidefinite("W", np.array([[1, 1e-17], [0, -1e-19]]), 2).tolist() == [[1, 0], [0, 0]]
    with pytest.raises(ccgym.InputError, match="on the diagonal"):
        semidefinite("W", np.array([1e12, -1e-12]), 2)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("hidden_pole", [0.95, 1.0, -1.05])
def test_stabilisability(seed, hidden_pole):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(4, 4)), rng.normal(size=(4, 1))
    A[3], B[3] = [0, 0, 0, hidden_pole], 0
    turn = np.linalg.qr(rng.normal(size=(4, 4)))[0] if seed % 2 else np.eye(4)
    d = units(rng, 4)
    A, B = turn @ A @ turn.T * d[:, None] / d, turn @ B * d[:, None] * units(rng, 1)
    assert is_stabilisable(A, B) == (abs(hidden_pole) < 1)


@pytest.mark.parametrize("seed", range(24))
def test_riccati(seed):
    rng = np.random.default_rng(seed)
    A, B, root = rng.normal(size=(4, 4)), rng.normal(size=(4, 2)), rng.normal(size=(4, 4))
    Q, R = [(root @ root.T, np.eye(2)), (root @ root.T, np.zeros((2, 2))), (0 * root, np.eye(2))][seed % 3]
    d, e = units(rng, 4), units(rng, 2)
    P, K = solve_riccati(A * d[:, None] / d, B * d[:, None] / e, Q / d / d[:, None], R / e / e[:, None])
    expected = solve_discrete_are(A, B, Q, R)
    assert_allclose(P * d * d[:, None], expected, rtol=1e-6, atol=1e-9)
    gain = -np.linalg.solve(R + B.T @ expected @ B, B.T @ expected @ A)
    assert_allclose(K / e[:, None] * d, gain, rtol=1e-6, atol=1e-8)


def test_riccati_with_inputs_that_the_cost_cannot_see():
    A, Q = np.diag([2.0, 3.0]), np.diag([1.0, 0.0])
    P, K = solve_riccati(A, np.eye(2), Q, np.zeros((2, 2)))
    assert_allclose(P, Q, atol=1e-12)
    assert np.abs(np.linalg.eigvals(A + K)).max() < 1


@pytest.mark.parametrize("n", [3, 6])
def test_riccati_of_integrators_with_round_off_for_zeros(n):
    sampled = expm(0.1 * np.eye(n + 1, k=1))[:n]
    A, B = sampled[:, :n] + 1e-17 * np.random.default_rng(0).normal(size=(n, n)), sampled[:, n:]
    problem = A, B, np.eye(n), np.eye(1)
    assert_allclose(solve_riccati(*problem)[0], solve_discrete_are(*problem), rtol=1e-9)


@pytest.mark.slow
def test_riccati_of_a_long_chain():
    chain = ccgym.load_scenario("spring-mass-chain:masses=60")
    problem = chain.system.A, chain.system.B, chain.cost.Q[0], chain.cost.R[0]
    assert_allclose(solve_riccati(*problem)[0], solve_discrete_are(*problem), atol=1e-8)


@pytest.mark.parametrize(("B", "Q", "R"), [([1, 0], [1, 1], 1), ([0.5, 1], [0, 1], 1), ([0.5, 1], [1, 0], 0)])
def test_no_stabilising_solution(B, Q, R):
    with pytest.raises(ccgym.InputError, match="no stabilising"):
        solve_riccati(np.array([[1.0, 1], [0, 1]]), np.array([B], float).T, np.diag(Q) * 1.0, R * np.eye(1))
