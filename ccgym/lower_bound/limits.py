"""The limits that the harness judges, as half-spaces that cannot be left without breaking them."""

from typing import NamedTuple

import numpy as np

from ccgym.lower_bound.episode import EpisodeModel, StepQuantities
from ccgym.lower_bound.free_moves import CANCELLED
from ccgym.model.constraints import NO_BOUND, Limit
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario

# An input never passes the one end of its range. Allowing it this chance keeps the multipliers finite.
_NEXT_TO_NEVER = 1e-9


class StepRows(NamedTuple):
    """The rows of one step. A limit is broken where its row is above zero."""

    limits: list[Limit]
    risks: list[float]  # for an average, the sum of the limit's chances over the episode
    quantities: StepQuantities


class HalfSpaces:
    """Every judged limit but the keep-outs, at every step that counts towards a verdict, on the inputs as applied.

    The ends of an actuator's range are among them, unless they come in a pair, which has a term of its own.
    """

    def __init__(self, episode: EpisodeModel) -> None:
        self._episode = episode
        self.kept_by_clipping: list[Limit] = []  # which a command beyond the actuator's range could keep
        self.too_long: list[Limit] = []  # which read more of a window than is kept
        self._found: list[tuple[Limit, Array, Array]] = []  # with its rows for `read`, and its bound at each step
        self._risks: dict[Limit, float] = {}
        scenario = episode.scenario
        every_bound = scenario.timetable.over("stated_bounds", 0, episode.steps)
        for limit, bounds in zip(scenario.limits, every_bound.T):
            counts = _counted_steps(scenario, limit) & np.isfinite(bounds)
            if limit.keep_out or not counts.any():
                continue
            H = np.atleast_2d(limit.H)
            rows = episode.from_window(H, limit.stages[0]) if limit.on_window else episode.from_step(H)
            if rows is None:
                self.too_long.append(limit)
                continue
            holds = _holds_when_clipped(scenario, limit, bounds)
            if not holds[counts].all():
                self.kept_by_clipping.append(limit)
            self._found.append((limit, rows, np.where(counts & holds, bounds, np.inf)))
            budget = scenario.budgets[limit.budget]
            self._risks[limit] = budget.risk * (counts.sum() if budget.per == "average" else 1)
        for limit in scenario.planned_limits[len(scenario.limits) :]:
            rows = episode.from_step(limit.H[None])
            if abs(limit.bound) < NO_BOUND and not (rows @ episode.u[episode.has_range].T).any():
                self._found.append((limit, rows, np.full(episode.steps, limit.bound)))
                self._risks[limit] = _NEXT_TO_NEVER
        self.has_ellipsoids = any(limit.center is not None for limit, _, _ in self._found)

    def facing(self, path: Array) -> list[StepRows]:
        """An ellipsoid gives its tangent plane on the side of this path of y."""
        episode, steps = self._episode, []
        for t, y in enumerate(path):
            limits, chosen = [], []
            for limit, rows, bounds in self._found:
                if np.isfinite(bounds[t]):
                    limits.append(limit)
                    chosen.append(self._half_space(t, y, limit, rows, bounds[t]))
            quantities = episode.read(t, np.reshape(chosen, (-1, len(episode.one))))
            steps.append(StepRows(limits, [self._risks[limit] for limit in limits], quantities))
        return steps

    def _half_space(self, t: int, y: Array, limit: Limit, rows: Array, bound: float) -> Array:
        one = self._episode.one
        if limit.center is None:
            return rows[0] - bound * one
        outward = self._episode.read(t, rows).on_y @ y - limit.center
        length = np.linalg.norm(outward)
        normal = outward / length if length else np.eye(len(outward))[0]
        return normal @ rows - (normal @ limit.center + np.sqrt(bound)) * one


def _counted_steps(scenario: Scenario, limit: Limit) -> Array:
    budget, times = scenario.budgets[limit.budget], np.arange(scenario.steps)
    counts = np.full(scenario.steps, budget.judged)
    if limit.tied:
        counts &= np.isin(times % scenario.horizon, limit.stages)
    if limit.tied or budget.per == "horizon":
        counts &= times < scenario.steps - scenario.steps % scenario.horizon
    return counts


def _holds_when_clipped(scenario: Scenario, limit: Limit, bounds: Array) -> Array:
    """For each bound: whether commands that keep the limit still keep it as the actuator delivers them."""
    actuator, (n, m), N = scenario.actuator, (scenario.system.n, scenario.system.m), scenario.horizon

    def laid_out(on_state: float, on_input: Array, on_input_before: Array) -> Array:
        if limit.on_window:
            return np.concatenate([np.full((N + 1) * n, on_state), np.tile(on_input, N), on_input_before])
        return np.concatenate([np.full(n, on_state), on_input, np.full(n, on_state), on_input_before])

    low = laid_out(-np.inf, actuator.min, np.minimum(actuator.min, scenario.u_before))
    high = laid_out(np.inf, actuator.max, np.maximum(actuator.max, scenario.u_before))
    read = np.atleast_2d(limit.H).any(axis=0)
    clips = np.isfinite(actuator.min) | np.isfinite(actuator.max)
    commanded = read & (laid_out(0, clips, np.zeros(m)) > 0)
    has_levels = laid_out(0, np.array([levels is not None for levels in actuator.levels]), np.zeros(m)) > 0
    if not commanded.any():
        return np.ones(len(bounds), dtype=bool)
    if limit.center is not None:
        is_inward = _clipping_moves_inward(limit, commanded, low[commanded], high[commanded])
        return np.full(len(bounds), is_inward and not has_levels[read].any())
    # Clipping raises a row only when an input saturates on the side that lowers it, but rounding to a level may do so
    # at any. The row must hold even then, for any values of its other variables.
    least, most = np.sort(limit.H[read] * [low[read], high[read]], axis=0)
    raised_to = np.where(has_levels[read], most, least)
    raised = np.flatnonzero(commanded[read] & np.isfinite(raised_to))
    return max((raised_to[k] + np.delete(most, k).sum() for k in raised), default=-np.inf) <= bounds


def _clipping_moves_inward(limit: Limit, commanded: Array, low: Array, high: Array) -> bool:
    """It does where each clipped input has a square of its own, about a value within the actuator's range."""
    columns = limit.H[:, commanded]
    coupled = np.abs(columns.T @ limit.H) > CANCELLED * np.abs(columns.T) @ np.abs(limit.H)
    centers = limit.center @ columns / np.sum(columns**2, axis=0)
    return bool(np.all(coupled.sum(axis=1) == 1) and np.all((low <= centers) & (centers <= high)))
