import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.linalg import block_diag, toeplitz

import ccgym
from cart import A, B, cart, simulate, with_everything
from ccgym.envs.judge.judge import judge_episodes
from ccgym.envs.plant import Plant

W = np.array([[1.0, 0.6], [0.6, 2.0]])
ROOT = np.random.default_rng(0).normal(size=(4, 3))
RECORDED = np.array([[1.0, 5], [2, 5], [6, 5]])


def disturbances(noise, count=40_000):
    """With A = 0 and no input, the states are w(0), ..., w(3)."""
    scenario = cart(system={"A": np.zeros((2, 2))}, noise=noise)
    plant, rng = Plant(scenario), np.random.default_rng(1)
    states = [plant.start(np.zeros((count, 0)))]
    for _ in range(4):
        states.append(plant.step(states[-1], np.zeros((count, 1)), scenario.noise.white(rng, (count,))))
    return np.hstack([state.x for state in states[1:]])


@pytest.mark.parametrize(
    ("noise", "mean", "covariance"),
    [
        ({"covariance": W, "mean": [1, -2]}, [1, -2], np.kron(np.eye(4), W)),
        ({"covariance": W, "distribution": "uniform"}, 0, np.kron(np.eye(4), W)),
        ({"covariance": W, "distribution": "laplace"}, 0, np.kron(np.eye(4), W)),
        ({"covariance": W, "distribution": "student-t", "dof": 8}, 0, np.kron(np.eye(4), W)),
        ({"std": [[1, 1], [1, 1]]}, 0, np.kron(np.eye(4), np.full((2, 2), 2))),
        ({"covariance": W, "correlation": -0.7}, 0, np.kron(toeplitz((-0.7) ** np.arange(4)), W)),
        ({"stacked_covariance": ROOT @ ROOT.T}, 0, block_diag(ROOT @ ROOT.T, ROOT @ ROOT.T)),
        ({"covariance": np.kron(np.ones((3, 3)), W)}, 0, block_diag(np.kron(np.ones((3, 3)), W), W)),
        ({"samples": RECORDED}, [3, 5], np.kron(np.eye(4), np.diag([14 / 3, 0]))),
        ({"samples": [[1, 2], [1, 2]]}, [1, 2], np.zeros((8, 8))),
        ({"std": 0}, 0, np.zeros((8, 8))),
    ],
)
def test_moments_of_the_noise(noise, mean, covariance):
    w = disturbances(noise)
    # Five standard errors, at the largest kurtosis here.
    std, error = np.sqrt(np.diag(covariance)), 5 / np.sqrt(len(w))
    assert (np.abs(w.mean(axis=0) - np.resize(mean, 8)) <= error * std).all()
    assert (np.abs(np.cov(w.T) - covariance) <= np.sqrt(5) * error * np.outer(std, std)).all()


@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ({"distribution": "uniform"}, stats.uniform(-(3**0.5), 12**0.5)),
        ({"distribution": "laplace"}, stats.laplace(scale=0.5**0.5)),
        ({"distribution": "student-t", "dof": 4}, stats.t(4, scale=0.5**0.5)),
    ],
)
def test_components_are_multiplied_by_the_users_own_std(keys, law):
    std = np.array([[1.0, 1.0], [-1.0, 1.0]])
    component = np.linalg.solve(std, disturbances({"std": std, **keys}, 5000)[:, :2].T)[0]
    assert stats.kstest(component, law.cdf).pvalue > 0.01 > stats.kstest(component, stats.norm.cdf).pvalue


def test_recorded_noise_is_resampled_and_gives_the_moments():
    assert np.unique(disturbances({"samples": RECORDED}, 100)[:, 0].round(12)).tolist() == [1, 2, 6]
    noise = cart(noise={"samples": RECORDED / 10}).noise
    assert noise.width == 1
    assert_allclose(noise.covariance, np.cov(RECORDED.T / 10, ddof=0), atol=1e-15)


def test_the_actuator_clips_and_the_last_offset_holds_on():
    scenario = cart(system={"u_limit": 2, "offset": [[1, 0], [0, 1]]}, noise={"std": 0})
    x = np.array([1.0, 0])
    for applied, offset in ((2, [1, 0]), (-1, [0, 1]), (-2, [0, 1])):
        x = A @ x + B[:, 0] * applied + offset
    assert_allclose(simulate(scenario, np.array([[[5.0], [-1], [-9]]]), [0])[0][0, -1], x)


def test_the_start_and_the_sensor_have_their_spread():
    scenario = cart(x0_covariance=W, measurement={"C": [1, 1], "std": 0.5})
    states, seen = simulate(scenario, np.zeros((4000, 1, 1)), range(4000))
    assert_allclose(np.cov(states[:, 0].T), W, atol=0.15)
    assert_allclose(np.cov((seen[..., 0] - states.sum(axis=-1)).T), 0.25 * np.eye(2), atol=0.02)


@pytest.mark.parametrize("name", ["everything", "spring-mass-budget", "spring-mass-chain"])
def test_an_episode_is_the_same_to_the_last_bit_in_any_batch(name):
    scenario = with_everything() if name == "everything" else ccgym.load_scenario(name)
    inputs = np.random.default_rng(0).normal(size=(37, scenario.steps, scenario.system.m))

    def run(start, stop):
        states, seen = simulate(scenario, inputs[start:stop], range(start, stop))
        judged = judge_episodes(scenario, states, inputs[start:stop])
        return states, seen, judged.excess, judged.cost

    for start, stop in ((0, 1), (5, 6), (3, 5), (20, 37)):
        for part, whole in zip(run(start, stop), run(0, 37)):
            assert_array_equal(part, whole[start:stop])
