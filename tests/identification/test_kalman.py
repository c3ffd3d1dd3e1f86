"""The filter and the search, against dense Gaussian formulas and closed forms."""

import numpy as np
import pytest
from scipy import linalg, stats

from ccgym.identification.black_box import canonical
from ccgym.identification.forecasts import fit_forecast
from ccgym.identification.kalman import FilterModel, run_filter, signals
from ccgym.identification.likelihood import covariance, maximise

pytestmark = pytest.mark.slow  # the first to run compiles the filter


def random_model(rng, n, p):
    A, G, H = rng.standard_normal((n, n)), rng.standard_normal((n, p)), rng.standard_normal((p, p))
    A *= 0.8 / np.abs(np.linalg.eigvals(A)).max()
    B, C, D = rng.standard_normal((n, 2)), rng.standard_normal((p, n)), rng.standard_normal((p, 2)) * [0, 1]
    return FilterModel(A, B, C, D, G @ G.T, H @ H.T, rng.standard_normal(n))


def test_the_likelihood_with_gaps_is_that_of_the_joint_gaussian():
    rng, rows = np.random.default_rng(0), 120
    model = random_model(rng, 3, 2)._replace(offset=rng.standard_normal((rows, 3)))
    A, B, C, D, Q, R, x0, offset, _ = model
    u, y = rng.standard_normal((rows, 1)), rng.standard_normal((rows, 2))
    y[[3, 90], 0] = y[[5, 91], 1] = y[95:99] = u[105:108] = np.nan
    data = signals(u, u[:, :0], y, np.array([2]))
    assert np.array_equal(data.v[2:100, 0], u[:98, 0])
    assert np.flatnonzero(data.v_variance[:, 0]).tolist() == [0, 1, 107, 108, 109]

    powers = [np.linalg.matrix_power(A, k) for k in range(rows)]
    reach = np.block([[C @ powers[t - s] * (s <= t) for s in range(rows)] for t in range(rows)])
    pushes = np.concatenate([x0, (data.v @ B.T + offset)[:-1].ravel()])
    noises = [Q + B * variance @ B.T for variance in data.v_variance[:-1]]
    spread = linalg.block_diag(linalg.solve_discrete_are(A.T, C.T, Q, R), *noises)
    mean, joint = reach @ pushes + (data.v @ D.T).ravel(), reach @ spread @ reach.T + np.kron(np.eye(rows), R)
    seen = ~np.isnan(y.ravel())
    expected = stats.multivariate_normal(mean[seen], joint[np.ix_(seen, seen)]).logpdf(y.ravel()[seen])

    found = run_filter(model, data)
    densities = stats.norm.logpdf(found.innovations, scale=np.sqrt(found.variances))
    assert densities.ravel()[seen].sum() == pytest.approx(expected, rel=1e-9)


def test_a_regression_has_its_textbook_estimate_and_covariance():
    rng = np.random.default_rng(1)
    u = rng.standard_normal((300, 2)) @ [[1, 0.9], [0, 0.3]]
    data = signals(u, u[:, :0], (u @ [2, -1] + 5 + 0.5 * rng.standard_normal(300))[:, None], np.zeros(2, int))
    zero = np.zeros((1, 1))

    def model(theta):
        return FilterModel(zero, np.zeros((1, 3)), zero, theta[None, :3], zero, theta[None, 3:], zero[0])

    found = maximise(model, data, np.ones(4), np.array([-np.inf] * 3 + [1e-9]), np.full(4, np.inf), 1e-9)
    exact, squares, *_ = np.linalg.lstsq(data.v, data.y[:, 0])
    assert found.converged and found.theta == pytest.approx([*exact, squares[0] / 300], rel=1e-5)
    spread, undetermined = covariance(found.information)
    assert spread[:3, :3] == pytest.approx(np.linalg.inv(data.v.T @ data.v) * squares[0] / 300, rel=1e-4)
    assert not undetermined.any()


@pytest.mark.parametrize(("n", "p"), [(1, 1), (4, 1), (3, 2), (5, 3), (1, 2)])
def test_the_canonical_form_is_the_same_plant(n, p):
    rng = np.random.default_rng(n + p)
    model = random_model(rng, n, p)._replace(R=np.eye(p))
    form, theta = canonical(model)
    assert form.free.sum() == n * p + n + p
    data = signals(rng.standard_normal((30, 1)), np.zeros((30, 0)), rng.standard_normal((30, p)), np.zeros(1, int))
    assert run_filter(form.model(theta), data).predictions == pytest.approx(run_filter(model, data).predictions)


def test_a_forecast_has_the_mean_the_size_and_the_correlations_of_its_source():
    rng, rows, rho = np.random.default_rng(2), 40_000, np.array([0.8, 0.5])
    between = np.array([[1, 0.6], [0.6, 1]])
    z = rng.multivariate_normal([0, 0], between * (1 - np.outer(rho, rho)), rows)
    for t in range(1, rows):
        z[t] += rho * z[t - 1]
    mean, std = np.array([[1, 0.1], [2, 20], [3, 30], [4, 40]]), np.array([[1, 0], [2, 1], [1, 3], [0.5, 2]])
    phase = (3 + np.arange(rows)) % 4
    d = np.where(rng.random((rows, 2)) < 0.1, np.nan, mean[phase] + std[phase] * z)
    found = fit_forecast(d, 4, time=3)
    assert found.mean == pytest.approx(mean, abs=0.1) and found.std == pytest.approx(std, rel=0.04)
    assert found.correlation == pytest.approx(rho, abs=0.02)
    assert found.cross_correlation == pytest.approx(between, abs=0.02)
