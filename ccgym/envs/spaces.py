"""A scenario's observation and action spaces."""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ccgym.envs.judge.typical_sizes import nominal_input
from ccgym.model.constraints import Limit, interval_bounds
from ccgym.model.scenario import Scenario

DEFAULT_REACH = 10.0


class BoxWithGaps(Box):
    """Any entry may be NaN, for a reading that is missing."""

    def contains(self, x: Any) -> bool:
        return super().contains(np.nan_to_num(x))


def observation_size(scenario: Scenario) -> int:
    return len(scenario.measurement.C) if scenario.measurement else scenario.system.n


def observation_space(scenario: Scenario) -> Box:
    kind = BoxWithGaps if scenario.uses("measurement.dropout") else Box
    return kind(-np.inf, np.inf, (observation_size(scenario),), np.float64)


def batched(observations: Box, count: int) -> Box:
    """Gymnasium's `batch_space` would make a plain `Box` of any."""
    return type(observations)(-np.inf, np.inf, (count, *observations.shape), np.float64)


def action_space(scenario: Scenario) -> Box:
    """Always finite, as RL libraries need. It only guides an agent: nothing but the actuator clips."""
    system, actuator = scenario.system, scenario.actuator
    limits = _at_their_loosest(scenario)
    hard = [limit for limit in limits if np.isinf(limit.soft)]
    of_hard, of_all = (np.array(interval_bounds(some, system.n, system.m))[:, system.n :] for some in (hard, limits))
    low, high = np.where(np.isfinite(of_hard), of_hard, of_all)
    ends = np.array([actuator.min, actuator.max])
    low, high = np.where(np.isfinite(ends), ends, [low, high])
    closed = np.isfinite(low) & np.isfinite(high) & (low < high)
    # An input that works far from zero, as one in kelvin does, is measured from there.
    nominal = nominal_input(scenario)
    middle = np.where(np.abs(nominal) > DEFAULT_REACH, nominal, 0.0)
    stated = np.abs(np.nan_to_num([low - middle, high - middle], posinf=0.0, neginf=0.0)).max(axis=0)
    reach = np.maximum(DEFAULT_REACH, 2 * stated)
    low, high = np.where(closed, low, middle - reach), np.where(closed, high, middle + reach)
    low, high = np.where(np.isfinite(ends), ends, [low, high])
    return Box(low, high, dtype=np.float64)


def _at_their_loosest(scenario: Scenario) -> list[Limit]:
    limits, timetable = scenario.limits, scenario.timetable
    if not timetable.varies("bounds"):
        return list(limits)
    loosest = timetable.over("stated_bounds", 0, min(timetable.rhythm.span, scenario.steps)).max(axis=0)
    return [replace(limit, bound=bound, scheduled=False) for limit, bound in zip(limits, loosest)]
