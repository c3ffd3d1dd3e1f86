"""The receding horizon for a batch of episodes: observe, replan where due, follow a plan, and note the input."""

from collections.abc import Sequence

import numpy as np

from ccgym.control import fallback
from ccgym.control.following import Followed
from ccgym.control.planner import Planner
from ccgym.control.problem import Problem
from ccgym.control.tracking import Tracker
from ccgym.model.linalg import Array

WHOLE = -1  # in place of the time at which it was made: a plan for the whole episode


class Episodes:
    """All that `act` remembers."""

    def __init__(self, planner: Planner, seeds: Sequence[int | None], whole: Planner | None = None) -> None:
        """With `whole`, each episode follows one of its plans for as long as that holds."""
        count = len(seeds)
        self._whole = whole
        self._planner = planner
        self.tracker = Tracker(planner, count)
        self.seeds = np.array([_seed(seed) for seed in seeds], dtype=np.int64)
        self.carried = np.zeros((count, planner.method.carried_size))
        self.fell_back = np.zeros(count, dtype=bool)
        self.paid = np.zeros(count, dtype=bool)
        self.dropped_rows = np.zeros(count, dtype=bool)
        self._timetable = planner.timetable  # that the latest plans were made for
        self._plans: dict[int, Followed] = {}  # by the time at which they were made
        self._made = np.zeros(count, dtype=int)  # that time, for each episode's plan
        self._expires = np.zeros(count, dtype=int)
        self._clipping = np.zeros((count, planner.places.states))

    def act(self, observations: Array) -> Array:
        planner = self._planner
        innovations = self.observe(observations)
        t = self.tracker.t
        if self._timetable is not planner.timetable:  # plans from before an update aim at the wrong things
            self._timetable = planner.timetable
            self._expires[:] = t
        if self._whole is not None:
            self._keep_to_whole_plans(self._whole)
        is_scheduled = (self._made != WHOLE) & (t % planner.scenario.replan_every == 0)
        if len(due := np.flatnonzero((self._expires <= t) | is_scheduled)):
            self._replan(due)
        if self._whole is not None:
            self.fell_back = self._made != WHOLE
        self._plans = {made: self._plans[made] for made in np.unique(self._made).tolist()}
        inputs = np.empty((len(self.seeds), planner.places.m))
        self.paid = np.zeros_like(self.paid)
        self.dropped_rows = np.zeros_like(self.paid)
        for made, plans in self._plans.items():
            which = np.flatnonzero(self._made == made)
            if max(made, 0) < t:
                plans.advance(innovations, self._clipping)
            inputs[which] = plans.inputs(which, self.tracker.states, planner.method.constrained)
            self.dropped_rows[which] = plans.dropped(which)
            if planner.has_soft_limits:
                self.paid[which] = plans.paid(which)
        self.command(inputs)
        return inputs

    def observe(self, observations: Array) -> Array:
        innovations = self.tracker.observe(observations)
        if self.carried.size and self.tracker.t:
            landed = self.tracker.surprise + self._clipping[:, : self._planner.places.n]
            self.carried = self._planner.method.carry(self.carried, landed)
        return innovations

    def command(self, inputs: Array) -> None:
        self._clipping = self.tracker.command(inputs)

    def problem(self, which: Array, planner: Planner | None = None) -> Problem:
        """These episodes' problems now. What no input can move is the past's business, so they may leave it out."""
        tracker = self.tracker
        starts, seeds, carried = tracker.states[which], self.seeds[which], self.carried[which]
        problem = (planner or self._planner).problem(tracker.t, tracker.error, starts, seeds, carried)
        problem.batch.excuses = True
        return problem

    def _keep_to_whole_plans(self, whole: Planner) -> None:
        """Make them at time 0. Such a plan knows nothing of clipping, so that ends it."""
        if self.tracker.t > 0:
            self._expires[(self._made == WHOLE) & self._clipping.any(axis=1)] = self.tracker.t
            return
        whole.timetable = self._planner.timetable
        first, row = self._distinct(np.arange(len(self.seeds)))
        solution = whole.solve(self.problem(first, whole))
        self._plans[WHOLE] = Followed(solution.policies, row)
        self._made[solution.solved[row]] = WHOLE
        self._expires[solution.solved[row]] = whole.places.N

    def _replan(self, due: Array) -> None:
        t, scenario = self.tracker.t, self._planner.scenario
        first, row = self._distinct(due)
        problem = self.problem(due[first])
        solution = self._planner.solve(problem)
        found = solution.solved
        expires = np.full(len(problem), t + scenario.horizon)
        stranded = ~found[row] & (self._expires[due] <= t)  # no plan now, and none left from before
        if stranded.any():
            needy = np.unique(row[stranded])
            relaxed, keeps_inputs = fallback.next_best(problem[needy], self._planner.solve)
            solution.update(needy, relaxed)
            next_plan = t + scenario.replan_every - t % scenario.replan_every
            expires[needy] = np.where(keeps_inputs, next_plan, t + 1)
        rows = np.zeros(len(self.seeds), dtype=int)
        rows[due] = row
        self._plans[t] = Followed(solution.policies, rows)
        self.fell_back = self.fell_back.copy()
        self.fell_back[due] = ~found[row]
        taken = found[row] | stranded
        self._made[due[taken]] = t
        self._expires[due[taken]] = expires[row[taken]]

    def _distinct(self, due: Array) -> tuple[Array, Array]:
        """The first of these episodes to have each problem, and which problem each has."""
        if len(due) == 1:
            return np.zeros(1, dtype=int), np.zeros(1, dtype=int)
        seeds = self.seeds[due, None] * self._planner.method.uses_seed
        keys = np.hstack([self.tracker.states[due], self.carried[due], seeds.view(float)])
        return np.unique(keys.view(f"V{keys[0].nbytes}")[:, 0], return_index=True, return_inverse=True)[1:]


def _seed(given: int | None) -> int:
    return int(np.random.default_rng().integers(2**63)) if given is None else given % 2**63
