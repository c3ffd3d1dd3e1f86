"""Violations of the limits that are not judged. They get no verdict, but results must not hide them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ccgym.envs.judge.judge import Judgement, judge_episodes
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario

_judge_every_limit = partial(judge_episodes, only_judged=False)


class UnjudgedViolations(NamedTuple):
    """Along `plant.limits`, with zeros for those that are judged."""

    counts: Array  # the episodes that broke the limit
    excess: Array  # the most by which any did


def judge_all_limits(
    plant: Scenario,
    states: Array,
    inputs: Array,
    judge: Callable[[Scenario, Array, Array], Judgement] = _judge_every_limit,
) -> tuple[Judgement, UnjudgedViolations]:
    """`judge` measures every limit. Those that are not judged are then moved out of its judgement."""
    judgement = judge(plant, states, inputs)
    unjudged = [place for place, limit in enumerate(plant.limits) if not plant.budgets[limit.budget].judged]
    excess = judgement.excess[..., unjudged]
    # The infinite excess of an episode that has diverged is reported as divergence.
    is_broken = judgement.broken[..., unjudged] & np.isfinite(excess)
    violations = UnjudgedViolations(np.zeros(len(plant.limits), dtype=int), np.zeros(len(plant.limits)))
    violations.counts[unjudged] = is_broken.any(axis=1).sum(axis=0)
    violations.excess[unjudged] = excess.max(axis=(0, 1), where=is_broken, initial=0.0)
    judgement.excess[..., unjudged] = -np.inf
    judgement.broken[..., unjudged] = False
    return judgement, violations
