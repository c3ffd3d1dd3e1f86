"""Linearise along the last plan, solve, and repeat until the plan settles: sequential convex programming.

What is returned is always the solution of the last problem, and never a point on the line that was searched.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ccgym.control import convergence, line_search
from ccgym.control.line_search import Iterate, iterate_along
from ccgym.control.problem import Problem
from ccgym.control.relinearising import Origin, RelinearisingPlanner, Starts
from ccgym.control.solution import Solution
from ccgym.model.linalg import Array
from ccgym.solvers.linearised import LinearisedBatch, NeedsDenseMatrices
from ccgym.solvers.policies import Policies

# Solves a batch, and says which solutions are fallbacks.
Solve = Callable[[Problem], tuple[Solution, Array]]

MOST_ROUNDS = 60
UNSETTLED = f"it did not settle in {MOST_ROUNDS} linearisations, so the plant may not follow it"
FAR = 1e3  # in usual moves: where a half-space is out of any plan's way


class Settled(NamedTuple):
    """The plans of some of a batch."""

    which: Array
    policies: Policies
    origin: Origin
    gains: Array  # that keep a path near each plan, whatever the plan's own feedback
    fell_back: Array
    is_blocked: Array  # by a keep-out
    gives_up: Array

    def part(self, which: Array) -> "Settled":
        arrays = self.gains[which], self.fell_back[which], self.is_blocked[which], self.gives_up[which]
        return Settled(self.which[which], self.policies.part(which), self.origin.part(which), *arrays)


def settle(
    planner: RelinearisingPlanner, starts: Starts, solve: Solve, paths: Array, gains: Array, alone: bool = False
) -> list[Settled]:
    """From the last plans' paths, which are NaN where there is none. With `alone`, each has a `Horizon` of its own.

    So has an episode whose method asks for dense matrices. The others' numbers do not depend on that.
    """
    alone = alone or not planner.takes_batches()
    if len(paths) == 1 or not alone:
        try:
            return _Rounds(planner, starts, solve, alone, np.isnan(paths[:, -1, 0])).best(paths, gains)
        except NeedsDenseMatrices:
            alone = len(paths) == 1
    found = []
    for which in np.arange(len(paths))[:, None]:
        own = settle(planner, starts.part(which), solve, paths[which], gains[which], alone)
        found += [plans._replace(which=which) for plans in own]
    return found


class _Rounds(NamedTuple):
    planner: RelinearisingPlanner
    starts: Starts
    solve: Solve
    alone: bool
    is_first: Array  # whether an episode has no last plan

    def best(self, paths: Array, gains: Array) -> list[Settled]:
        """A plan that is blocked or gives up is made a second way, and the cheaper one is kept."""
        found = []
        for plans in self.run(np.arange(len(paths)), paths, gains):
            if not (is_doubted := plans.is_blocked | plans.gives_up).any():
                found.append(plans)
                continue
            is_kept, costs = np.ones(len(plans.which), dtype=bool), self.costs(plans)
            for other in self.second_way(plans.part(is_doubted)):
                old = plans.which.searchsorted(other.which)
                is_cheaper = (other.fell_back == plans.fell_back[old]) & (self.costs(other) < costs[old])
                is_better = other.policies.solved & (is_cheaper | (plans.fell_back[old] > other.fell_back))
                is_kept[old[is_better]] = False
                found.append(other.part(is_better))
            found.append(plans.part(is_kept))
        return [plans for plans in found if len(plans.which)]

    def second_way(self, plans: Settled) -> list[Settled]:
        """As if there were no last plan, for one that gives up; and first as if there were no keep-outs."""
        paths = np.where(plans.gives_up[:, None, None], np.nan, self.paths(plans))
        found = self.run(plans.which, paths, plans.gains, keeps_out=False)
        if not self.heeds_keep_outs:
            return found
        return [around for through in found for around in self.run(through.which, self.paths(through), through.gains)]

    def run(self, which: Array, along: Array, gains: Array, keeps_out: bool = True) -> list[Settled]:
        """The plans of these episodes, in the sets that end in the same round."""
        planner, starts = self.planner, self.starts.part(which)
        iterate, gains = self.first_iterate(starts, along, gains)
        step, last_move = np.ones(len(which)), np.zeros_like(along)
        found: list[Settled] = []
        for rounds_left in reversed(range(MOST_ROUNDS)):
            solution, fell_back = self.solve(self.problem(starts, iterate, keeps_out))
            policies, paths = solution.policies, planner.dims.by_stage(solution.policies.paths)
            old, new = iterate.linearisation, planner.lineariser.along(starts.timetable, starts.t, paths)
            is_first, is_blocked = self.is_first[which], np.zeros(len(which), dtype=bool)
            is_settled = convergence.dynamics_have_settled(planner, starts.errors, old, new, paths, is_first)
            if keeps_out and self.heeds_keep_outs:
                has_all_room, is_blocked = convergence.at_keep_outs(planner, old, new, policies, is_first)
                is_settled &= has_all_room
            gains = _gains(policies, gains)
            origin, gives_up = (
                Origin(starts, iterate.along, is_settled),
                convergence.gives_up(planner, starts, new, paths),
            )
            plans = Settled(which, policies, origin, gains, fell_back, is_blocked, gives_up & ~is_first)
            goes_on = ~is_settled & policies.solved & (rounds_left > 0)
            if not goes_on.any():
                break
            if not goes_on.all():
                found.append(plans.part(~goes_on))
                which, paths, gains, step, last_move = (a[goes_on] for a in (which, paths, gains, step, last_move))
                starts, iterate, new = starts.part(goes_on), iterate.part(goes_on), new.part(goes_on)
            move = (paths - iterate.paths) / planner.scales.move
            step, last_move = line_search.secant_step(step, last_move, move), move
            whole = iterate_along(planner, starts, paths, gains, new)
            iterate = line_search.search(planner, starts, iterate, whole, gains, step)
        return [*found, plans]

    @property
    def heeds_keep_outs(self) -> bool:
        return self.planner.method.constrained and bool(self.planner.lineariser.limits.is_keep_out.any())

    def paths(self, plans: Settled) -> Array:
        return self.planner.dims.by_stage(plans.policies.paths)

    def first_iterate(self, starts: Starts, along: Array, gains: Array) -> tuple[Iterate, Array]:
        """Along the planner's guess where there is no last plan, or that has left the equations' domain."""
        planner = self.planner
        iterate = iterate_along(planner, starts, along, gains)
        is_lost = np.asarray(~np.isfinite(iterate.paths).all(axis=(1, 2)))
        if is_lost.any():
            gains = np.where(is_lost[:, None, None, None], planner.first.horizon.nominal.spread.gains, gains)
            lost = starts.part(is_lost)
            iterate.put(is_lost, iterate_along(planner, lost, planner.guess(lost.states), gains[is_lost]))
        return iterate, gains

    def problem(self, starts: Starts, iterate: Iterate, keeps_out: bool) -> Problem:
        planner, posed = self.planner, iterate.linearisation
        if not keeps_out:
            away = FAR * convergence.row_sizes(planner, posed) * planner.lineariser.limits.is_keep_out
            posed = posed._replace(row_offsets=posed.row_offsets - away)
        return planner.alone(starts, posed) if self.alone else planner.together(starts, posed, iterate.paths)

    def costs(self, plans: Settled) -> Array:
        planner, starts, paths = self.planner, plans.origin.starts, self.paths(plans)
        return planner.mean_costs(starts, planner.lineariser.along(starts.timetable, starts.t, paths), paths)


def _gains(policies: Policies, before: Array) -> Array:
    """A plan's own where those are optimal, and otherwise its LQR's. A problem without a plan keeps the old ones."""
    batch = policies.batch
    if not isinstance(batch, LinearisedBatch):
        gains = batch.horizon.nominal.spread.gains[None]
    elif policies.feedback.gains is None:
        gains = batch.lqr_gains()
    else:
        gains = batch.horizon.gains + policies.feedback.gains
    return np.where(policies.solved[:, None, None, None], gains, before)
