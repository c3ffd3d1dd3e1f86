"""What is kept of a stretch of episodes, in a form that adds up the same however they were divided."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ccgym.envs.actuator import is_clipped
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario

# Beyond this a square overflows single precision, in which most learnt policies compute.
SINGLE_PRECISION_RANGE = float(np.finfo(np.float32).max) ** 0.5


class Trajectories(NamedTuple):
    states: Array  # (episodes, steps + 1, n); NaN from divergence on
    inputs: Array  # (episodes, steps, m), as commanded
    fell_back: Array  # (episodes, steps)


class Tally(NamedTuple):
    """A stored chunk has an array of each name."""

    costs: Array  # (episodes,); NaN where diverged, and inf outside the domain of `cost.function`
    diverged: Array  # (episodes,)
    broken_steps: Array  # (episodes,): how many steps broke any row
    excess_terms: Array  # (terms, steps, rows), whose exact sum is the sum of the excess over episodes
    # In how many episodes:
    row_counts: Array  # (steps, rows): the row was broken
    step_counts: Array  # (steps,): any row was
    budget_step_counts: Array  # (steps, budgets): any row of the budget was
    budget_window_counts: Array  # (windows, budgets)
    fallback_counts: Array  # (steps,)
    timing: Array  # (2, 2): seconds and steps, of ordinary batches and of those that imported or compiled
    # What a chunk may lack:
    paid_steps: Array | None = None  # (): steps whose plan exceeded a soft limit at its price
    budget_episode_counts: Array | None = None  # (budgets,)
    chance_sums: Array | None = None  # (3, positions), as `Chances.sums` gives them
    clipped_steps: Array | None = None  # (): steps whose input the actuator clipped, rounded to a level or held
    dropped_row_steps: Array | None = None  # (): steps whose plan left out a row that it did not keep
    overflowed_episodes: Array | None = None  # (): those whose observations grew beyond what the controller takes
    unjudged_counts: Array | None = None  # (rows,): episodes that broke a limit that is not judged
    unjudged_excess: Array | None = None  # (rows,): the most by which they did
    # (episodes, rows whose risk is per average): how many steps broke each
    broken_steps_by_row: Array | None = None
    updated_episodes: Array | None = None  # (): those in which the controller updated itself
    figures: Array | None = None  # (episodes,), with a field for each figure that the controller reports
    effective_episodes: Array | None = None  # (judged budgets,): of a replay, as `effective_episodes` gives them


_JOINED = ("costs", "diverged", "broken_steps", "excess_terms", "broken_steps_by_row", "figures")


class Chunk(NamedTuple):
    """Consecutive episodes under one controller."""

    start: int
    tally: Tally
    solves: Counter[str]
    notes: list[str]
    trajectories: Trajectories | Path | None  # in memory, in a file, or dropped

    @property
    def episodes(self) -> range:
        return range(self.start, self.start + len(self.tally.costs))


def count(scenario: Scenario, costs: Array, excess: Array, broken: Array, fell_back: Array, timing: Array) -> Tally:
    """Tally judged episodes. `excess` and `broken` have the shape (episodes, steps, rows)."""
    episodes, steps, _ = broken.shape
    budget_of = np.array([limit.budget for limit in scenario.limits], dtype=int)
    by_budget = np.zeros((episodes, steps, len(scenario.budgets)), dtype=bool)
    for budget in range(len(scenario.budgets)):
        by_budget[..., budget] = broken[..., budget_of == budget].any(axis=2)
    windows = steps // scenario.horizon
    shape = (episodes, windows, scenario.horizon, len(scenario.budgets))
    by_window = by_budget[:, : windows * scenario.horizon].reshape(shape).any(axis=2)
    by_step = by_budget.any(axis=2)
    diverged = np.isnan(costs)
    averaged = averaged_rows(scenario)
    return Tally(
        costs=costs,
        diverged=diverged,
        broken_steps=by_step.sum(axis=1),
        excess_terms=_exact_sums(excess, broken & ~diverged[:, None, None]),
        row_counts=broken.sum(axis=0),
        step_counts=by_step.sum(axis=0),
        budget_step_counts=by_budget.sum(axis=0),
        budget_window_counts=by_window.sum(axis=0),
        fallback_counts=fell_back.sum(axis=0),
        timing=timing,
        budget_episode_counts=by_budget.any(axis=1).sum(axis=0),
        broken_steps_by_row=broken[..., averaged].sum(axis=1) if averaged else None,
    )


def averaged_rows(scenario: Scenario) -> list[int]:
    return [row for row, limit in enumerate(scenario.limits) if scenario.budgets[limit.budget].per == "average"]


def merge(tallies: Sequence[Tally]) -> Tally:
    """The tally of consecutive chunks together."""
    merged = {}
    for name, parts in zip(Tally._fields, zip(*tallies)):
        if any(part is None for part in parts):
            continue
        if name in _JOINED:
            merged[name] = np.concatenate(parts)
        else:
            merged[name] = reduce(np.maximum if name == "unjudged_excess" else np.add, parts)
    return Tally(**merged)


def clipped_steps(scenario: Scenario, inputs: Array) -> Array:
    return is_clipped(scenario, inputs).sum()


def mean_excess(tally: Tally) -> Array:
    """The excess of each row at each step, averaged over episodes; zero counts where the row held."""
    return _exact_sums(tally.excess_terms, tally.excess_terms != 0)[0] / len(tally.costs)


def ms_per_step(timing: Array) -> float:
    seconds, steps = timing[0] if timing[0, 1] else timing[1]
    return float(1000 * seconds / steps)


def _exact_sums(values: Array, counted: Array) -> Array:
    """For each position, floats whose exact sum is that of the counted values; the first is it rounded.

    Rounded partial sums would make the total depend on where the chunks end.
    """
    expansions: dict[tuple[int, int], list[float]] = {}
    for step, row in np.argwhere(counted.any(axis=0)).tolist():
        rest = values[counted[:, step, row], step, row].tolist()
        terms = []
        try:
            while term := math.fsum(rest):
                terms.append(term)
                if not math.isfinite(term):
                    break
                rest.append(-term)
        except OverflowError:
            terms = [math.inf]
        expansions[step, row] = terms
    sums = np.zeros((max([1, *map(len, expansions.values())]), *values.shape[1:]))
    for (step, row), terms in expansions.items():
        sums[: len(terms), step, row] = terms
    return sums
