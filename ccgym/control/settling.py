"""Linearise along the last plan, solve, and repeat until the plan settles: sequential convex programming.

A plan has settled once linearising along it would change next to nothing. Until then, a line search picks the next
path to linearise along. What is returned is always a solution of the last problem, and never a point on that line.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ccgym.control.problem import Problem
from ccgym.control.relinearising import Origin, RelinearisingPlanner, Starts
from ccgym.control.solution import Solution
from ccgym.model.linalg import Array, apply, nonzero
from ccgym.solvers.expected import mean_costs
from ccgym.solvers.linearised import LinearisedBatch, NeedsDenseMatrices
from ccgym.solvers.policies import Policies
from ccgym.stages.linearisation import Linearisation

# Solves a batch, and says which solutions are fallbacks.
Solve = Callable[[Problem], tuple[Solution, Array]]

MOST_ROUNDS = 60
UNSETTLED = f"it did not settle in {MOST_ROUNDS} linearisations, so the plant may not follow it"
# A tangent may be wrong, along the new plan, by this share of the noise's std, or else by this share of a usual move.
# A first plan gets only the second: it may creep for some rounds before it finds the way that all later ones keep to.
OF_THE_NOISE, OF_A_MOVE = 0.05, 1e-5
NEAR = 5.0  # in stds: a row that is further inside does not shape the plan
LEAST_STEP = 1 / 64
# A step is kept if the nonlinear terms take at most this share of the cost that it saves, and of its length.
MOST_LOSS = 0.5
FAR = 1e3  # in usual moves: where a half-space is out of any plan's way
SAME_DIRECTION = 0.999  # a cosine


class Settled(NamedTuple):
    """The plans of some of a batch."""

    which: Array
    policies: Policies
    origin: Origin
    gains: Array  # that keep a path near each plan, whatever the plan's own feedback
    cost: Array  # of the mean path
    fell_back: Array

    def part(self, which: Array) -> "Settled":
        arrays = self.gains[which], self.cost[which], self.fell_back[which]
        return Settled(self.which[which], self.policies.part(which), self.origin.part(which), *arrays)


class Iterate(NamedTuple):
    along: Array
    linearisation: Linearisation
    paths: Array  # that follow it from the starts, near `along`

    def part(self, which: Array) -> "Iterate":
        return Iterate(self.along[which], self.linearisation.part(which), self.paths[which])

    def put(self, which: Array, other: "Iterate") -> None:
        for ours, theirs in zip(
            (self.along, *self.linearisation, self.paths), (other.along, *other.linearisation, other.paths)
        ):
            ours[which] = theirs


def settle(
    planner: RelinearisingPlanner, starts: Starts, solve: Solve, paths: Array, gains: Array, alone: bool = False
) -> list[Settled]:
    """From the last plans' paths, which are NaN where there is none. With `alone`, each has a `Horizon` of its own."""
    count, is_first = len(paths), np.isnan(paths[:, -1, 0])
    if planner.takes_batches() and not alone:
        try:
            return _Search(planner, starts, solve, False, is_first).best(paths, gains)
        except NeedsDenseMatrices:
            alone = count == 1
    else:
        alone = True
    if count == 1:
        return _Search(planner, starts, solve, alone, is_first).best(paths, gains)
    found = []
    for which in np.arange(count)[:, None]:
        own = settle(planner, starts.part(which), solve, paths[which], gains[which], alone)
        found += [plans._replace(which=which) for plans in own]
    return found


class _Search:
    def __init__(
        self, planner: RelinearisingPlanner, starts: Starts, solve: Solve, alone: bool, is_first: Array
    ) -> None:
        self._planner, self._starts, self._solve, self._alone = planner, starts, solve, alone
        self._is_first = is_first
        limits = planner.lineariser.nonlinearities.limits
        self._is_keep_out = np.array([planner.scenario.limits[k].keep_out is not None for k in limits], dtype=bool)
        self._is_keep_out &= planner.method.constrained

    def best(self, paths: Array, gains: Array) -> list[Settled]:
        """A plan may end up before a keep-out. Then one that first ignores them, and goes round, may be cheaper."""
        found = []
        for plans in self._rounds(np.arange(len(paths)), paths, gains):
            if not self._is_keep_out.any() or not (is_blocked := self._is_blocked(plans)).any():
                found.append(plans)
                continue
            is_kept = np.ones(len(plans.which), dtype=bool)
            for through in self._rounds(*self._guesses(plans.part(is_blocked)), ignores_keep_outs=True):
                for around in self._rounds(*self._guesses(through)):
                    old = plans.which.searchsorted(around.which)
                    is_better = ~around.fell_back & (plans.fell_back[old] | (around.cost < plans.cost[old]))
                    is_kept[old[is_better]] = False
                    found.append(around.part(is_better))
            found.append(plans.part(is_kept))
        return [plans for plans in found if len(plans.which)]

    def _rounds(self, which: Array, along: Array, gains: Array, ignores_keep_outs: bool = False) -> list[Settled]:
        planner, dims = self._planner, self._planner.dims
        found: list[Settled] = []
        starts = self._starts.part(which)
        iterate = self._iterate(starts, along, gains)
        is_lost = np.asarray(
            ~np.isfinite(iterate.paths).all(axis=(1, 2))
        )  # there is no last plan, or it left the domain
        if is_lost.any():
            gains = np.where(is_lost[:, None, None, None], planner.first.horizon.nominal.spread.gains, gains)
            iterate.put(
                is_lost, self._iterate(starts.part(is_lost), planner.guess(starts.states[is_lost]), gains[is_lost])
            )
        step, last_move = np.ones(len(which)), np.zeros_like(along)
        for rounds_left in reversed(range(MOST_ROUNDS)):
            posed = self._posed(iterate.linearisation, ignores_keep_outs)
            problem = planner.alone(starts, posed) if self._alone else planner.together(starts, posed, iterate.paths)
            solution, fell_back = self._solve(problem)
            policies, paths = solution.policies, dims.by_stage(solution.policies.paths)
            new = planner.lineariser.along(starts.timetable, starts.t, paths)
            is_settled = self._mismatch(which, starts, iterate.linearisation, new, policies, ignores_keep_outs) <= 1
            cost, gains = self._cost(starts, new, paths), _gains(policies, gains)
            plans = Settled(which, policies, Origin(starts, iterate.along, is_settled), gains, cost, fell_back)
            goes_on = ~is_settled & policies.solved & (rounds_left > 0)
            if not goes_on.any():
                return [*found, plans]
            if not goes_on.all():
                found.append(plans.part(~goes_on))
                which, paths, gains, step, last_move = (a[goes_on] for a in (which, paths, gains, step, last_move))
                starts, iterate, new = starts.part(goes_on), iterate.part(goes_on), new.part(goes_on)
            move = (paths - iterate.paths) / planner.scales.move
            step, last_move = _secant_step(step, last_move, move), move
            iterate = self._line_search(starts, iterate, paths, new, gains, step)
        raise AssertionError("the last round returns")

    def _line_search(
        self, starts: Starts, now: Iterate, plans: Array, along_plans: Linearisation, gains: Array, step: Array
    ) -> Iterate:
        """Halve each `step` towards the plans until the linearised problem is a fair guide that far."""
        planner, move = self._planner, plans - now.paths
        root, _ = planner.cost(starts, now.linearisation)
        curvature = np.sum(apply(root, move) ** 2, axis=(1, 2))
        # The Lagrangian falls by the curvature at least, also where the cost rises to bring rows back inside.
        saved = np.abs(self._cost(starts, now.linearisation, now.paths) - self._cost(starts, now.linearisation, plans))
        slope = np.maximum(saved, curvature) + curvature
        length = np.linalg.norm(move / planner.scales.move, axis=(1, 2))
        found, left = now.part(np.arange(len(step))), np.arange(len(step))
        while len(left):
            share, own = step[left], starts.part(left)
            along = plans[left] - (1 - share[:, None, None]) * move[left]
            trial = self._iterate(own, along, gains[left], along_plans.part(left) if (share == 1).all() else None)
            loss = self._cost(own, trial.linearisation, trial.paths) - self._cost(
                own, now.linearisation.part(left), along
            )
            strayed = np.linalg.norm((trial.paths - along) / planner.scales.move, axis=(1, 2))
            is_fair = loss <= MOST_LOSS * share * (slope[left] - share * curvature[left])
            is_fair &= strayed <= MOST_LOSS * share * length[left]
            is_done = is_fair | (share <= LEAST_STEP)
            is_taken = is_done & np.isfinite(strayed)
            found.put(left[is_taken], trial.part(is_taken))
            left = left[~is_done]
            step[left] /= 2
        return found

    def _iterate(self, starts: Starts, along: Array, gains: Array, known: Linearisation | None = None) -> Iterate:
        """The linearised plant runs from the starts, with these gains holding it near the path."""
        states, lineariser = self._planner.dims.states, self._planner.lineariser
        along = along.copy()
        along[:, 0, :states] = starts.states
        along[:, :, lineariser.learned] = starts.states[:, None, lineariser.learned]
        linearisation = known or lineariser.along(starts.timetable, starts.t, along)
        closed = linearisation.dynamics[..., :states] + linearisation.dynamics[..., states:] @ gains
        off = np.zeros((len(along), along.shape[1], states, 1))
        off[:, 1:, :, 0] = linearisation.next_states(along) - along[:, 1:, :states]
        for k in range(1, closed.shape[1]):
            off[:, k + 1] += closed[:, k] @ off[:, k]
        paths = along.copy()
        paths[..., :states] += off[..., 0]
        paths[:, :-1, states:] += (gains @ off[:, :-1])[..., 0]
        paths[:, -1, states:] = 0.0
        return Iterate(along, linearisation, paths)

    def _mismatch(
        self,
        which: Array,
        starts: Starts,
        old: Linearisation,
        new: Linearisation,
        policies: Policies,
        ignores_keep_outs: bool,
    ) -> Array:
        """How wrong the old tangents are along each plan, in tolerances."""
        planner, n = self._planner, self._planner.dims.n
        y, move, size = planner.dims.by_stage(policies.paths), planner.scales.move, starts.errors.shape[1]
        # What the present error of the parameters, and the noise, add to each next state.
        spread, old_spread = (
            np.sqrt(
                np.sum((at.dynamics[..., :n, n:size] @ starts.errors[:, None, n:]) ** 2, axis=-1)
                + np.sum(at.noise[..., :n, :] ** 2, axis=-1)
            )
            for at in (new, old)
        )
        wrong = np.abs(new.next_states(y) - old.next_states(y))[..., :n] + np.abs(spread - old_spread)
        spread[self._is_first[which]] = 0.0
        worst = np.max(wrong / np.maximum(OF_THE_NOISE * spread, OF_A_MOVE * move[:n]), axis=(1, 2))
        if planner.lineariser.nonlinearities.outputs:
            wrong = np.abs(apply(new.outputs - old.outputs, y) + new.output_offsets - old.output_offsets)
            allowed = np.maximum(
                OF_THE_NOISE * apply(np.abs(new.outputs[..., :n]), spread[:, :1]),
                OF_A_MOVE * apply(np.abs(new.outputs), move),
            )
            worst = np.maximum(worst, np.max(wrong / nonzero(allowed), axis=(1, 2)))
        if self._is_keep_out.any() and not ignores_keep_outs:
            is_near, allowed = self._near_keep_outs(policies, old)
            room_gained = np.abs(old.row_values(y, n) - new.row_values(y, n))
            worst = np.maximum(worst, np.max(is_near * room_gained / allowed, axis=(1, 2)))
        return worst

    def _near_keep_outs(self, policies: Policies, linearisation: Linearisation) -> tuple[Array, Array]:
        """By episode, step and limit of a linearisation: whether a half-space shapes the plan, and its tolerance."""
        planner, layout = self._planner, policies.batch.horizon.layout
        rows, places = planner.curved_rows(layout)
        n, states = planner.dims.n, planner.dims.states
        move = np.concatenate([planner.scales.move[:n], planner.scales.move[states:], planner.scales.move[:n]])
        std, means = np.zeros(linearisation.row_offsets.shape), np.full(linearisation.row_offsets.shape, -np.inf)
        std[:, *places] = policies.feedback.std[:, layout.direction[rows]]
        means[:, *places] = policies.row_means()[:, rows]
        allowed = nonzero(np.maximum(OF_THE_NOISE * std, OF_A_MOVE * apply(np.abs(linearisation.rows), move)))
        return self._is_keep_out & (means + NEAR * std + allowed > 0), allowed

    def _is_blocked(self, plans: Settled) -> Array:
        """Whether a first plan meets a keep-out, or a later one ends against one and does not turn round it."""
        starts, along, _ = plans.origin
        linearisation = self._planner.lineariser.along(starts.timetable, starts.t, along)
        is_near = self._near_keep_outs(plans.policies, linearisation)[0]
        before, last = linearisation.rows[:, -2:][:, 0], linearisation.rows[:, -1]
        cosines = np.sum(before * last, axis=-1) / nonzero(
            np.linalg.norm(before, axis=-1) * np.linalg.norm(last, axis=-1)
        )
        ends_against = np.any(is_near[:, -2:].all(axis=1) & (cosines > SAME_DIRECTION), axis=1)
        return np.where(self._is_first[plans.which], is_near.any(axis=(1, 2)), ends_against)

    def _posed(self, linearisation: Linearisation, ignores_keep_outs: bool) -> Linearisation:
        if not ignores_keep_outs:
            return linearisation
        away = FAR * self._planner.scales.move.max() * np.abs(linearisation.rows).sum(axis=-1) * self._is_keep_out
        return linearisation._replace(row_offsets=linearisation.row_offsets - away)

    def _guesses(self, plans: Settled) -> tuple[Array, Array, Array]:
        return plans.which, self._planner.dims.by_stage(plans.policies.paths), plans.gains

    def _cost(self, starts: Starts, linearisation: Linearisation, paths: Array) -> Array:
        planner = self._planner
        root, target = planner.cost(starts, linearisation)
        stages, signals = planner.first.horizon.stages._replace(root=root), planner.signals(starts)
        return mean_costs(stages, signals._replace(target=target), paths.reshape(len(paths), -1))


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


def _secant_step(step: Array, last_move: Array, move: Array) -> Array:
    """At which the moves would vanish if they changed linearly (Aitken). It damps plans that swing to and fro."""
    change = last_move - move
    along_last, squared = np.sum(last_move * change, axis=(1, 2)), np.sum(change**2, axis=(1, 2))
    return np.clip(np.where(along_last > 0, step * along_last / nonzero(squared), 1.0), LEAST_STEP, 1.0)
