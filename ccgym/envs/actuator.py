"""The input that the actuator delivers for a command."""

import numpy as np

from ccgym.model.actuator import Actuator
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario


def nearest_possible(actuator: Actuator, commanded: Array) -> Array:
    """Within the range and, where there are levels, at the nearest; of two as near, the lower. NaN stays."""
    applied = actuator.within_range(commanded)
    for k, levels in enumerate(actuator.levels):
        if levels is not None:
            wanted = applied[..., k]
            nearest = levels[np.searchsorted((levels[:-1] + levels[1:]) / 2, wanted)]
            applied[..., k] = np.where(np.isnan(wanted), wanted, nearest)
    return applied


def delivered(actuator: Actuator, commanded: Array, past: Array) -> Array:
    """`past` has u(t-1), u(t-2), ... as applied along its last axis but one, back to the longest `min_run` or more."""
    applied = nearest_possible(actuator, commanded)
    for k, min_run in enumerate(actuator.min_run.tolist()):
        if min_run > 1:
            level = past[..., 0, k]
            must_hold = (past[..., :min_run, k] != level[..., None]).any(axis=-1) & ~np.isnan(applied[..., k])
            applied[..., k] = np.where(must_hold, level, applied[..., k])
    return applied


def steps_held(actuator: Actuator) -> Array:
    """For each input, how many of its past values tell whether it may switch."""
    return np.where(actuator.min_run > 1, actuator.min_run, 0)


def remembered(recent: Array, applied: Array) -> Array:
    """The recent inputs one step later."""
    return np.concatenate([applied[..., None, :], recent[..., :-1, :]], axis=-2)


def applied_inputs(scenario: Scenario, commanded: Array) -> Array:
    """For the commands of whole episodes, (episodes, steps, m)."""
    actuator = scenario.actuator
    depth = steps_held(actuator).max()
    if not depth:
        return nearest_possible(actuator, commanded)
    episodes, steps, m = commanded.shape
    applied, past = np.empty(commanded.shape), np.zeros((episodes, depth, m)) + scenario.u_before
    for t in range(steps):
        applied[:, t] = delivered(actuator, commanded[:, t], past)
        past = remembered(past, applied[:, t])
    return applied


def is_clipped(scenario: Scenario, commanded: Array) -> Array:
    """(episodes, steps): whether the actuator delivered anything but the command. A lost episode commands nothing."""
    return np.asarray(((applied_inputs(scenario, commanded) != commanded) & ~np.isnan(commanded)).any(axis=-1))
