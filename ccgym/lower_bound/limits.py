"""The limits that the harness judges, as half-spaces that cannot be left without breaking them."""

from typing import NamedTuple

import numpy as np

from ccgym.lower_bound.episode import EpisodeModel, StepQuantities
from ccgym.lower_bound.free_moves import CANCELLED
from ccgym.model.constraints import Limit
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario


class StepRows(NamedTuple):
    """The rows of one step. A limit is broken where its row is above zero."""

    limits: list[Limit]
    quantities: StepQuantities


class HalfSpaces:
    """Every judged limit at every step that counts towards a verdict, on the inputs as applied."""

    def __init__(self, episode: EpisodeModel) -> None:
        self._episode = episode
        self.kept_by_clipping: list[Limit] = []  # which a command beyond the actuator's range could keep
        self.too_long: list[Limit] = []  # which read more of a window than is kept
        self._found: list[tuple[Limit, Array, Array]] = []  # with its rows for `read`, and its bound at each step
        scenario = episode.scenario
        every_bound = scenario.timetable.over("stated_bounds", 0, episode.steps)
        for limit, bounds in zip(scenario.limits, every_bound.T):
            counts = _counted_steps(scenario, limit) & np.isfinite(bounds)
            if not counts.any():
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
            steps.append(StepRows(limits, episode.read(t, np.reshape(chosen, (-1, len(episode.one))))))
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
    """For each bound: whether commands that keep the limit still keep it once the actuator has clipped them."""
    system, N = scenario.system, scenario.horizon
    any_state, any_input = np.full(system.n, np.inf), np.full(system.m, np.inf)
    if limit.on_window:
        clips = np.concatenate([np.tile(any_state, N + 1), np.tile(system.u_limit, N), any_input])
    else:
        clips = np.concatenate([any_state, system.u_limit, any_state, any_input])
    read = np.atleast_2d(limit.H).any(axis=0)
    commanded = read & np.isfinite(clips)
    if not commanded.any():
        return np.ones(len(bounds), dtype=bool)
    if limit.center is not None:
        return np.full(len(bounds), _clipping_moves_inward(limit, commanded, clips[commanded]))
    # Clipping raises a row only when an input saturates on the side that lowers it. The row must hold even then, for
    # any values of its other variables.
    reach = np.append(clips[: -system.m], np.maximum(system.u_limit, np.abs(scenario.u_before)))
    most = np.abs(limit.H[read]) * reach[read]
    return most.sum() - 2 * most[commanded[read]].min() <= bounds


def _clipping_moves_inward(limit: Limit, commanded: Array, clips: Array) -> bool:
    """It does where each clipped input has a square of its own, about a value within the actuator's range."""
    columns = limit.H[:, commanded]
    coupled = np.abs(columns.T @ limit.H) > CANCELLED * np.abs(columns.T) @ np.abs(limit.H)
    centers = limit.center @ columns / np.sum(columns**2, axis=0)
    return bool(np.all(coupled.sum(axis=1) == 1) and np.all(np.abs(centers) <= clips))
