"""Margins that are learned from the errors that the closed loop shows."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

import ccgym

STEP = 0.05  # of q
FIRST_MEMORY, LONGEST_MEMORY = 10, 200  # in steps: one over the weight of a new error in m and s
PERIODS = 10  # the memory under a period, where each phase has its own m and s
# In design stds. Without a least s, q would have nothing to act on once the errors stood still.
LEAST_SCALE = 0.01


class Learned(NamedTuple):
    """Views of `carried`, each with a first axis over the episodes and a last over the limits."""

    m: np.ndarray  # by phase: the mean of the error over its design std
    variance: np.ndarray  # by phase: s squared
    q: np.ndarray
    errors: np.ndarray  # how many were learned from
    steps: np.ndarray  # at which the limit applied
    uncovered: np.ndarray  # those of them that the rule for q does not answer for


class Adaptive(ccgym.ChanceController):
    """Learn each limit's margin, so that its share of broken steps tends to the risk under any error in the model.

    See docs/methods.md#adaptive.
    """

    promise = "average"
    assumes_gaussian = False

    def __init__(self, scenario: ccgym.Scenario, **options: Any) -> None:
        self._phases, self._limits = scenario.period or 1, len(scenario.limits)
        self.carried_size = (2 * self._phases + 4) * self._limits
        super().__init__(scenario, **options)
        self._judged = [scenario.budgets[limit.budget].judged for limit in scenario.limits]
        for limit, is_judged in zip(scenario.limits, self._judged):
            if limit.tied and is_judged:
                raise ccgym.Unsupported(f"it learns from single steps, and {limit.label!r} is tied to the horizon")
        self.closed_loop = scenario.measurement is None
        if not self.closed_loop:
            self.notes.append(
                "It sees only estimates, so its promise is about the share of steps at which the estimate breaks a "
                "limit. The true state keeps the risk only as far as the filter's covariance is right."
            )

    def initial_carried(self) -> np.ndarray:
        carried = np.zeros((1, self.carried_size))
        self._learned(carried).variance[:] = 1.0
        return carried[0]

    def solve(self, problem: ccgym.Problem) -> ccgym.Solution:
        learned = self._learned(problem.carried)
        factors = np.tile(problem.per_row(self._quantiles), (len(problem), 1))
        limit = problem.per_row(self._limits_of).astype(int) - 1
        rows = np.flatnonzero((limit >= 0) & (limit < self._limits))  # the actuator's box keeps z
        phase = (problem.t + problem.per_row(self._steps_of)[rows].astype(int)) % self._phases
        m, variance = learned.m[:, phase, limit[rows]], learned.variance[:, phase, limit[rows]]
        factors[:, rows] = _factor(m, variance, factors[:, rows], learned.q[:, limit[rows]])
        # A factor below zero is not convex. At the step that decides a row, its scale is its std.
        return problem.tighten(np.maximum(factors, 0.0), np.minimum(factors, 0.0) * problem.per_row(self._scales))

    def update_carried(self, carried: np.ndarray, transition: ccgym.Transition) -> np.ndarray:
        m, variance, q, errors, steps, uncovered = self._learned(carried)
        m, variance = m[:, transition.t % self._phases], variance[:, transition.t % self._phases]
        applies = transition.risk > 0
        adapts = (transition.std > 0) & np.isfinite(transition.error)
        e = np.where(adapts, transition.error, 0.0) / np.where(adapts, transition.std, 1.0)
        z = -ndtri(np.where(applies, transition.risk, 0.5))
        # A violation under a plan that held the row has passed that plan's factor, which may be older than this one.
        passed = (e > _factor(m, variance, z, q)) | (transition.violated & transition.held)
        q += adapts * STEP * (passed - transition.risk)

        memory = PERIODS if self._phases > 1 else np.minimum(FIRST_MEMORY + errors, LONGEST_MEMORY)
        weight, surprise = adapts / memory, e - m
        m += weight * surprise
        variance += weight * (surprise**2 - variance)
        errors += adapts
        steps += applies
        uncovered += applies & (~transition.held | (transition.violated & ~adapts))
        return carried

    def carried_figures(self, carried: np.ndarray) -> dict[str, np.ndarray]:
        """The two terms by which a share of broken steps may exceed the risk, each at its largest over the limits."""
        learned = self._learned(carried)
        steps = np.maximum(learned.steps, 1)
        terms = {
            f"change of q over {STEP} T": learned.q / (STEP * steps),
            "share of steps whose plan did not hold the limit": learned.uncovered / steps,
        }
        return {name: term[:, self._judged].max(axis=1, initial=0.0) for name, term in terms.items()}

    def _learned(self, carried: np.ndarray) -> Learned:
        table, phases = carried.reshape(len(carried), 2 * self._phases + 4, self._limits), self._phases
        return Learned(table[:, :phases], table[:, phases:-4], *table[:, -4:].swapaxes(0, 1))

    def _quantiles(self, rows: ccgym.Rows) -> float:
        return -ndtri(rows.risk / len(rows))

    def _limits_of(self, rows: ccgym.Rows) -> np.ndarray:
        return rows.limit + 1

    def _steps_of(self, rows: ccgym.Rows) -> np.ndarray:
        return rows.step

    def _scales(self, rows: ccgym.Rows) -> np.ndarray:
        return rows.scale


def _factor(m: np.ndarray, variance: np.ndarray, z: np.ndarray, q: np.ndarray) -> np.ndarray:
    return m + np.maximum(np.sqrt(variance), LEAST_SCALE) * (z + q)
