import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cart import simulate, with_everything
from ccgym.envs.judge.judge import judge_episodes, measured_steps

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def episode():
    scenario = with_everything().replace(cost={"function": lambda x, u: cp.norm1(x[1:]) + cp.max(u)})
    inputs = 1.5 * np.random.default_rng(3).normal(size=(1, 8, 1))
    states, _ = simulate(scenario, inputs, [0])
    return scenario, states[0], inputs[0, :, 0], judge_episodes(scenario, states, inputs)


def test_rows_read_the_commanded_input_and_whole_windows(episode):
    scenario, x, u, judged = episode
    assert np.abs(u).max() > 1
    expected = np.full((8, 8), -np.inf)
    expected[:, :2], expected[:, 2] = x[1:] - 1, -0.5 - u
    for t in (0, 2, 3, 5):
        expected[t, 3] = x[t].sum() + u[t] - 1
    expected[:, 4] = u - [0.3, *np.clip(u[:-1], -1, 1)] - 0.5
    expected[:, 5] = np.sum(x[1:] ** 2, axis=1) - 4
    for t in (0, 3):
        expected[t + 2, 6] = np.sum(x[t + 1 : t + 4] ** 2) + np.sum(u[t : t + 3] ** 2) - 12
        expected[t + 1, 7] = u[t] + u[t + 1]
    assert_allclose(judged.excess[0], expected)
    assert_array_equal(judged.broken[0], expected > 0)
    assert_array_equal(measured_steps(scenario, 8), expected > -np.inf)


def test_cost_reads_the_applied_input(episode):
    scenario, x, commanded, judged = episode
    u, error = np.clip(commanded, -1, 1), x - scenario.cost.x_ref[[0, 1, 2, 3, 4, 4, 4, 4, 4]]
    expected = np.sum(error**2, axis=1) @ [1, 2, 3, 1, 2, 3, 1, 2, 3] + u @ u
    for t in (0, 3):
        stacked = np.concatenate([error[t : t + 4].ravel(), u[t : t + 3]])
        expected += stacked @ scenario.cost.M @ stacked + np.abs(x[t + 1 : t + 4]).sum() + u[t : t + 3].max()
    assert judged.cost[0] == pytest.approx(expected)


def test_a_state_that_overflows_breaks_every_row_and_spares_the_others(episode):
    scenario = episode[0].replace(system={"A": 1e100 * np.eye(2)})
    inputs = np.zeros((2, 8, 1))
    states, _ = simulate(scenario, inputs, [0, 1])
    states[1] = 0
    judged, alone = judge_episodes(scenario, states, inputs), judge_episodes(scenario, states[1:], inputs[1:])
    assert judged.diverged.tolist() == [True, False]
    assert judged.cost.tolist() == [np.inf, alone.cost[0]]
    assert_array_equal(judged.broken[0, 3:], measured_steps(scenario, 8)[3:])
    assert_array_equal(judged.broken[1], alone.broken[0])
    assert not np.isnan(judged.excess).any()
