"""On/off and staged equipment: one plan for each level of the first input, and the cheapest of those.

Later inputs are free within their range, but for the steps for which `min_run` holds the first.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np

from ccgym.control.planner import Planner
from ccgym.control.problem import Problem
from ccgym.control.solution import Solution
from ccgym.model.actuator import Actuator
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario
from ccgym.solvers.batch import Batch

Choice = tuple[int, float, int]  # an input, its level, and the steps for which it stays there


def solver(planner: Planner, level: Array, hold: Array) -> Callable[[Problem], Solution]:
    """`planner.solve`, for inputs that are at `level` and must stay there for `hold` steps."""
    if not planner.scenario.actuator.has_levels:
        return planner.solve
    return partial(_cheapest, planner, list(product(*_choices(planner.scenario.actuator, level, hold))))


def on_levels(actuator: Actuator, inputs: Array, level: Array, hold: Array) -> Array:
    """A plan's first input is on its level but for the solver's tolerance, and a last resort's is anywhere."""
    return np.where(hold > 0, level, _nearest(actuator, inputs))


def after_step(actuator: Actuator, level: Array, hold: Array, applied: Array) -> tuple[Array, Array]:
    """The level and the hold that follow this input."""
    new = np.where(actuator.min_run > 1, _nearest(actuator, applied), 0.0)
    return new, np.where(new != level, actuator.min_run - 1, np.maximum(hold - 1, 0))


def after_steps(actuator: Actuator, inputs: Array) -> tuple[Array, Array]:
    """The same after these inputs, of which the first had been there for long."""
    level, hold = inputs[0], np.zeros(inputs.shape[1], dtype=int)
    for applied in inputs[1:]:
        level, hold = after_step(actuator, level, hold, applied)
    return level, hold


def _nearest(actuator: Actuator, inputs: Array) -> Array:
    inputs = inputs.copy()
    for k, levels in enumerate(actuator.levels):
        if levels is not None:
            inputs[..., k] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, inputs[..., k])]
    return inputs


def _choices(actuator: Actuator, level: Array, hold: Array) -> Iterator[list[Choice]]:
    """For each input that has levels."""
    for k, levels in enumerate(actuator.levels):
        if levels is not None and hold[k]:
            yield [(k, level[k], hold[k])]
        elif levels is not None:
            yield [(k, value, 1 if value == level[k] else actuator.min_run[k]) for value in levels]


def _cheapest(planner: Planner, combinations: list[tuple[Choice, ...]], problem: Problem) -> Solution:
    solutions = (
        planner.solve(problem.with_batch(_pinned(planner.scenario, problem.batch, choices))) for choices in combinations
    )
    best = next(solutions)
    for other in solutions:
        best.update(np.arange(len(problem)), other, other.objective < best.objective)
    best.policies.batch = problem.batch  # so that its rows are measured from the actuator's own bounds
    return best


def _pinned(scenario: Scenario, batch: Batch, choices: tuple[Choice, ...]) -> Batch:
    """With both sides of the actuator's box on each chosen level."""
    horizon, bounds = batch.horizon, batch.time_data.signals.bounds.copy()
    for k, value, steps in choices:
        for number in range(len(scenario.limits), len(scenario.planned_limits)):
            if sign := scenario.planned_limits[number].H[scenario.system.n + k]:
                bounds[:steps, number] = sign * value
    pinned = copy.copy(batch)
    pinned.time_data = batch.time_data._replace(bounds=horizon.row_scaling.bounds(horizon.layout.bounds(bounds)))
    return pinned.recentred_on(horizon, batch.cache, batch.paths)
