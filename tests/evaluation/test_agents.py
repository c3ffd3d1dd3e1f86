"""Agents get what the wrappers of their training would show them."""

import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import ccgym

# Without noise, so that an environment and the harness must give the same episode.
TANK = ccgym.Scenario(
    horizon=4,
    steps=9,
    x0=[349.0],
    system={"A": 0.9, "B": 0.5, "offset": 30.0, "u_limit": 12.0, "delay": 1},
    noise={"std": 0},
    cost={"Q": 1, "R": 0.1},
)
STACKED = partial(wrappers.FrameStackObservation, stack_size=2)


def trained_behind(layers, scenario=TANK):
    """An agent, and the inputs that the plant gets from it in a real environment."""
    env = plant = wrappers.TimeLimit(gym.make("ccgym/LinearGaussian-v0", scenario=scenario), scenario.steps)
    for wrap in layers:
        env = wrap(env)
    weights = np.random.default_rng(0).normal(size=env.observation_space.shape)

    def agent(observation):
        return np.array([np.sin(np.sum(weights * observation))])

    agent.observation_space = env.observation_space
    observation, _ = env.reset(seed=0)
    inputs = []
    for _ in range(scenario.steps):
        observation = env.step(agent(observation))[0]
        inputs.append(plant.unwrapped.exchange[1])
    return agent, np.array(inputs)


@pytest.mark.filterwarnings("error:.*guess")
@pytest.mark.parametrize(
    "layers",
    [
        [],
        [wrappers.TimeAwareObservation],
        [STACKED],
        [STACKED, wrappers.FlattenObservation],
        [partial(wrappers.DelayObservation, delay=2)],
        [partial(ccgym.ObserveClock, ahead=1), partial(wrappers.RescaleAction, min_action=-1.0, max_action=1.0)],
    ],
)
def test_named_wrappers_give_the_episode_of_the_real_environment(layers):
    agent, inputs = trained_behind(layers)
    outcome = ccgym.evaluate(TANK, agent, 3, jobs=1, wrappers={"agent": layers})["agent"]
    np.testing.assert_allclose(outcome.inputs, [inputs] * 3, atol=1e-9)
    assert not outcome.notes


@pytest.mark.slow
def test_wrappers_reach_the_workers_of_a_sweep():
    agent, inputs = trained_behind([STACKED])
    sweep = ccgym.sweep(TANK, agent, "cost.R", [0.1], 2, jobs=2, wrappers={"agent": [STACKED]})
    np.testing.assert_allclose(sweep.results[0]["agent"].inputs, [inputs] * 2, atol=1e-9)


@pytest.mark.parametrize("layers", [[wrappers.TimeAwareObservation], [STACKED, wrappers.FlattenObservation]])
def test_a_guess_from_the_size_is_called_a_guess(layers):
    scenario = TANK.replace(**{"system.delay": 0})
    agent, _ = trained_behind(layers, scenario)
    with pytest.warns(UserWarning, match=r"^agent: .*That is a guess.*wrappers="):
        outcome = ccgym.evaluate(scenario, agent, 1)["agent"]
    assert outcome.notes == ["By the size of its observation_space, it was run behind ObserveClock(ahead=0)."]


def test_stacked_frames_are_not_fed_single_ones():
    with pytest.raises(ccgym.InputError, match=r"has the shape \(2, 1\).*name the wrappers"):
        ccgym.evaluate(TANK, trained_behind([STACKED])[0], 1)


@pytest.mark.parametrize(
    ("named", "message"),
    [
        ([STACKED], "expected a dict"),
        ({"agnet": []}, r"from \['agent'\], but found 'agnet'"),
        ({"lqg": []}, "but found 'lqg'"),
        ({"agent": STACKED}, "expected a list"),
        ({"agent": [STACKED]}, r"has the shape \(1,\), but its wrappers give \(2, 1\)"),
        ({"agent": [wrappers.NormalizeObservation]}, "needs the obs_rms of training"),
        ({"agent": [lambda env: None]}, "must return the environment"),
    ],
)
def test_wrappers_that_cannot_be_right_are_refused(named, message):
    with pytest.raises(ccgym.InputError, match=message):
        ccgym.evaluate(TANK, ["lqg", trained_behind([])[0]], 1, wrappers=named)


def test_a_wrapper_that_changes_actions_unseen_is_an_error():
    class Doubling(gym.Wrapper):
        def step(self, action):
            return self.env.step(2 * action)

    with warnings.catch_warnings(action="ignore"):
        outcome = ccgym.evaluate(TANK, trained_behind([])[0], 1, wrappers={"agent": [Doubling]})["agent"]
    assert outcome.status == "error" and "changed or repeated an action" in outcome.reason


def test_other_wrappers_make_another_run(tmp_path):
    agent, _ = trained_behind([])
    ccgym.evaluate(TANK, agent, 1, out=tmp_path, wrappers={"agent": [partial(wrappers.DelayObservation, delay=1)]})
    with pytest.raises(ccgym.InputError, match="holds a different run"):
        ccgym.evaluate(TANK, agent, 1, out=tmp_path, wrappers={"agent": [partial(wrappers.DelayObservation, delay=2)]})
