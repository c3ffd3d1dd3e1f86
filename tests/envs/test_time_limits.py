"""Gymnasium's `max_episode_steps` is the scenario's `steps`."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import ccgym
from ccgym.envs.single import ScenarioEnv

CORNER = "ccgym/Corner-v0"


class Subclass(ScenarioEnv):
    def __init__(self):
        super().__init__("corner")


class Owner(gym.Env):
    """Another environment, which uses one of ours as a model."""

    def __init__(self):
        self.model = gym.make(CORNER, steps=9).unwrapped
        self.observation_space, self.action_space = self.model.observation_space, self.model.action_space


def episode_length(env):
    """Also checks that the terminal cost falls due at the end."""
    env.reset(seed=0)
    for t in range(1, 1000):
        *_, truncated, info = env.step(np.zeros(env.action_space.shape))
        assert np.all(info["extra_cost"] > 0) == np.all(truncated)
        if np.all(truncated):
            return t


@pytest.mark.parametrize("keys", [{}, {"steps": 7}, {"max_episode_steps": 7}, {"max_episode_steps": -1}])
def test_time_aware_observation(keys):
    env = gym.wrappers.TimeAwareObservation(gym.make(CORNER, **keys), normalize_time=True)
    env.reset(seed=0)
    assert env.step(np.zeros(env.action_space.shape))[0][-1] == pytest.approx(1 / env.unwrapped.scenario.steps)
    assert episode_length(gym.make(env.spec)) == episode_length(env) == env.spec.max_episode_steps


@pytest.mark.parametrize(
    "entry_point", [Subclass, lambda: ccgym.ObserveClock(ScenarioEnv("corner")), lambda: gym.make(CORNER).unwrapped]
)
@pytest.mark.parametrize("steps", [5, 200])
def test_through_a_subclass_or_a_factory(entry_point, steps):
    assert episode_length(gym.make(EnvSpec("Mine-v0", entry_point), max_episode_steps=steps)) == steps
    assert episode_length(gym.make(EnvSpec("Mine-v0", entry_point, max_episode_steps=steps))) == steps


def test_another_environments_limit_is_not_ours():
    assert gym.make(EnvSpec("Owner-v0", Owner), max_episode_steps=3).unwrapped.model.scenario.steps == 9


@pytest.mark.parametrize("mode", [None, "sync"])
def test_minus_one_leaves_the_scenarios_steps(mode):
    assert episode_length(gym.make_vec(CORNER, 2, mode, max_episode_steps=-1, steps=6)) == 6


def test_steps_beside_the_limit_of_a_spec():
    spec = gym.make(CORNER, steps=4, max_episode_steps=10).spec
    assert episode_length(gym.make(spec)) == episode_length(gym.make_vec(spec, 2, "sync")) == 10
    assert episode_length(gym.make(spec, steps=6)) == 6
    with pytest.raises(ccgym.InputError, match="steps: expected at most the spec's max_episode_steps, 10"):
        gym.make(spec, steps=20)
