"""Run a controller through the vector environment, away from the harness."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np


def simulate(scenario, controller, episodes, seed=0):
    """Costs (episodes,), inputs, observations and each limit's signed excess (episodes, steps, limits)."""
    envs = gym.make_vec("ccgym/LinearGaussian-v0", num_envs=episodes, scenario=scenario)
    observations, _ = envs.reset(seed=seed)
    controller.reset_batch(range(episodes))
    costs, seen, inputs, excess, fell_back = 0.0, [observations], [], [], []
    for _ in range(scenario.steps):
        inputs.append(controller.act_batch(observations))
        fell_back.append(controller.fell_back)
        observations, rewards, _, _, info = envs.step(inputs[-1])
        costs = costs + info["extra_cost"] - rewards
        seen.append(observations)
        excess.append(info["excess"])
    parts = {"inputs": inputs, "observations": seen, "excess": excess, "fell_back": fell_back}
    return SimpleNamespace(costs=costs, **{name: np.stack(part, axis=1) for name, part in parts.items()})


def to_its_end(scenario):
    return scenario.replace(steps=scenario.horizon, replan_every=scenario.horizon)


def in_plan_order(excess):
    """(episodes, rows): the limits that were measured, by step and then in the scenario's order."""
    flat = excess.reshape(len(excess), -1)
    return flat[:, np.isfinite(flat[0])]


def near_mean(samples, expected, sigmas=4.0):
    error = samples.std(axis=0) / np.sqrt(len(samples))
    return np.all(np.abs(samples.mean(axis=0) - expected) <= sigmas * error + 1e-9)
