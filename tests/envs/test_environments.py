import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal

from cart import A, B, cart, simulate, with_everything
from ccgym import InputError
from ccgym.envs.judge.judge import judge_episodes
from ccgym.envs.registration import IDS

PLAIN = "ccgym/LinearGaussian-v0"
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


# The advice on spaces does not fit a plant in physical units with Gaussian noise.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric and normalized)")
@pytest.mark.filterwarnings("error:.*WARN(?!.*(infinity|symmetric and normalized))")
@pytest.mark.parametrize("env_id", IDS)
def test_check_env(env_id):
    check_env(gym.make(env_id).unwrapped)


def test_importing_registers_and_loads_little():
    code = "import sys, ccgym, gymnasium; gymnasium.spec('ccgym/SpringMass-v0'); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"scipy", "pydantic", "cvxpy", "matplotlib", "numba"} & set(loaded.split())


def test_an_episode_agrees_with_the_harness():
    scenario = with_everything()
    inputs = np.random.default_rng(0).normal(size=(1, 8, 1))
    states, seen = simulate(scenario, inputs, [5])
    judged = judge_episodes(scenario, states, inputs)
    env = gym.make(PLAIN, scenario=scenario)
    env.reset(seed=1)
    env.step([0.0])
    first, _ = env.reset(seed=5)
    observations, rewards, terminated, truncated, infos = zip(*map(env.step, inputs[0]))
    assert_allclose([first, *observations], seen[0])
    assert_allclose(env.unwrapped.state, states[0, -1])
    assert_allclose([info["excess"] for info in infos], judged.excess[0])
    assert [info["cost"] for info in infos] == judged.broken[0].any(axis=1).tolist()
    assert sum(info["extra_cost"] for info in infos) - sum(rewards) == pytest.approx(judged.cost[0])
    assert (any(terminated), truncated) == (False, (False,) * 7 + (True,))


def test_keywords():
    scenario = gym.make(PLAIN, A=A, B=B, covariance=np.eye(2)).unwrapped.scenario
    assert (scenario.horizon, scenario.x0.tolist(), scenario.cost.R[0].item()) == (10, [0, 0], 1)
    assert_array_equal(scenario.system.A, A)
    assert gym.make(PLAIN, covariance=4).unwrapped.scenario.noise.factor.item() == 2
    assert gym.make("ccgym/SpringMass-v0", steps=7, R=2).unwrapped.scenario.steps == 7
    assert gym.make("ccgym/SpringMassChain-v0", masses=20).observation_space.shape == (40,)
    with pytest.raises(InputError, match="did you mean 'horizon'"):
        gym.make("ccgym/Corner-v0", horizn=3)
    with pytest.raises(InputError, match="noise: this table is required"):
        gym.make(PLAIN, A=A, B=B)


def test_reset_at_a_chosen_state():
    env = gym.make(PLAIN, scenario=cart(x0_covariance=1))
    assert env.reset(seed=0, options={"x0": [[3], [4]]})[0].tolist() == [3, 4]
    assert env.step([2.0])[1] == -(25 + 4)
    for options, message in (({"x0": [1, 2, 3]}, "a list of 2"), ({"x_0": 1}, "did you mean 'x0'")):
        with pytest.raises(InputError, match=message):
            env.reset(options=options)


@pytest.mark.parametrize("action", [[1.0, 2.0], [np.nan], [np.inf], "left", None])
def test_a_bad_action_is_refused_and_changes_nothing(action):
    env, twin = (gym.make(PLAIN, scenario=with_everything()).unwrapped for _ in range(2))
    env.reset(seed=0)
    twin.reset(seed=0)
    with pytest.raises(InputError, match="action: expected"):
        env.step(action)
    for _ in range(3):
        assert_array_equal(env.step(np.float32(0.5))[4]["excess"], twin.step([[0.5]])[4]["excess"])


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [({"u_min": 0, "u_max": 5}, [0, 5]), ({"u_max": 40}, [-80, 80]), ({"u_max": 3e38}, [-10, 10])],
)
def test_the_action_space_is_finite_and_does_not_clip(bounds, expected):
    env = gym.make(PLAIN, scenario=cart(noise={"std": 0}, x0=0, constraints=[{"type": "box", **bounds}]))
    assert [*env.action_space.low, *env.action_space.high] == expected
    env.reset(seed=0)
    assert_allclose(env.step([1000.0])[0], 1000 * B[:, 0])


def test_divergence_is_quiet():
    env = gym.make(PLAIN, A=1e100, B=1, std=1, risk=0.1, constraints=[{"type": "box", "u_max": 1e300}])
    observation, _ = env.reset(seed=0)
    for _ in range(8):
        observation, reward, terminated, _, info = env.step(-observation)
    assert (reward, terminated, info["diverged"], info["cost"]) == (-np.inf, False, True, 1.0)


def test_stepping_past_the_end_draws_new_noise():
    env = gym.make(PLAIN, A=0, B=1, std=1, steps=2)
    env.reset(seed=0)
    assert len({env.step([0.0])[0].item() for _ in range(6)}) == 6


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_alike(clone):
    env = gym.make(PLAIN, scenario=with_everything()).unwrapped
    env.reset(seed=0)
    env.step([0.3])
    twin = clone(env)
    for _ in range(3):
        ours, theirs = env.step([0.9]), twin.step([0.9])
        assert ours[1] == theirs[1]
        assert_array_equal(ours[4]["excess"], theirs[4]["excess"])


def test_wrappers():
    plain = gym.make("ccgym/SpringMass-v0")
    counted = gym.wrappers.RecordEpisodeStatistics(gym.make("ccgym/SpringMass-v0"))
    env = gym.wrappers.NormalizeObservation(gym.wrappers.RescaleAction(counted, -np.ones(3), np.ones(3)))
    seen, rewards = [plain.reset(seed=0)[0]], []
    env.reset(seed=0)
    for _ in range(20):
        normalised, *_, info = env.step(np.full(3, 0.25, dtype=np.float32))
        observation, reward, *_ = plain.step(np.full(3, 0.5))
        seen.append(observation)
        rewards.append(reward)
    assert (info["episode"]["r"], info["episode"]["l"]) == (pytest.approx(sum(rewards)), 20)
    assert_allclose(normalised, (seen[-1] - np.mean(seen, axis=0)) / np.std(seen, axis=0), atol=0.01)


@pytest.mark.parametrize("env_id", ["ccgym/SpringMass-v0", "ccgym/Rendezvous-v0"])
@pytest.mark.slow
def test_frames_follow_the_episode(env_id):
    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    env.step(env.action_space.high)
    second = env.render()
    assert (second.shape, second.dtype) == ((544, 960, 3), np.uint8)
    warning_colour = [(frame == (0xD5, 0x5E, 0x00)).all(axis=-1).any() for frame in (first, second)]
    assert warning_colour == [False, True]
    env.reset(seed=0)
    assert_array_equal(env.render(), first)


def test_odd_names_and_overflow_render():
    scenario = with_everything().replace(name="$x^", system={"states": ["$\\a$", "b\n"], "A": 1e200 * A})
    env = gym.make(PLAIN, scenario=scenario, render_mode="rgb_array").unwrapped
    env.reset(seed=0)
    for _ in range(3):
        env.step([0.0])
    assert env.render().std() > 0
