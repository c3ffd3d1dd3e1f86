"""The scenario approach."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtri

import ccgym

MOST_SAMPLES = 10**6  # a step; more would not fit in memory beside a horizon's noise
SURPRISE = 0.02  # the chance that the samples ask for more room than the plan that fixes G has left them
ROUND_OFF = 1e-9  # so that a count such as 1 / 0.1 - 1 is not rounded up


class Sampled(ccgym.ChanceController):
    """Keep each group's rows on fresh samples of the scenario's own noise, whatever its distribution.

    See docs/methods.md#scenario.
    """

    assumes_gaussian = False
    uses_seed = True

    def __init__(self, scenario: ccgym.Scenario, *, samples: int | None = None, **options: Any) -> None:
        super().__init__(scenario, **options)
        if samples is not None and not (isinstance(samples, int) and 0 < samples <= MOST_SAMPLES):
            raise ccgym.InputError(f"samples: expected a whole number from 1 to {MOST_SAMPLES} but found {samples!r}")
        self.samples = samples
        self._stages = scenario.steps if options.get("span") == "episode" else scenario.horizon
        if (needed := max(map(self.sample_count, self.groups), default=0)) > MOST_SAMPLES:
            raise ccgym.Unsupported(f"this risk needs {needed} samples a step, and {MOST_SAMPLES} is the most")
        if any(self.sample_count(rows) < self._enough_samples(rows) for rows in self.groups):
            self.promise = "none"
            self.closed_loop = False

    def sample_count(self, rows: ccgym.Rows) -> int:
        return self.samples or self._enough_samples(rows)

    def _enough_samples(self, rows: ccgym.Rows) -> int:
        rank = min(len(rows), max(self._stages, self.scenario.horizon) * self.scenario.system.m)
        return max(math.ceil(rank / rows.risk - 1 - ROUND_OFF), 1)

    def solve(self, problem: ccgym.Problem) -> ccgym.Solution:
        if not problem.groups:
            return problem.unconstrained()
        counts = problem.per_row(self.sample_count).astype(int)
        factors = -ndtri(SURPRISE / (counts * len(counts)))
        guide = problem.tighten(factors)
        if (stuck := ~guide.solved).any():
            guide.update(stuck, problem[stuck].relaxed().tighten(factors))
        worst = np.zeros((len(problem), len(counts)))
        for b in range(len(problem)):
            noise, z = guide.noise(b), problem.sample(b, counts.max())
            for count in np.unique(counts):
                worst[b, counts == count] = (noise[counts == count] @ z[:count].T).max(axis=1)
        return problem.with_feedback_of(guide).tighten(0.0, worst)
