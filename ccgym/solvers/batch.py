"""A batch of horizon problems that differ in their start: what every solver is handed."""

import copy
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ccgym.cache import Cache
from ccgym.model.linalg import Array, apply
from ccgym.solvers.expected import mean_gradients
from ccgym.solvers.horizon import Horizon, TimeData
from ccgym.solvers.problem import LinearConditions, Margin, Margins, StageProblem
from ccgym.solvers.row_scaling import LIKELY_STDS
from ccgym.solvers.running_sums import with_sums

SLACK_PENALTY = 1e4  # how much more the rows count than the cost in a relaxed problem; more would cost its accuracy
INPUT_PENALTY = 1e2  # and how much more again an input's row counts, since an actuator cannot exceed its range
KEPT_PROGRAMS = 24  # compiled conic programs; a method's sets of active rows and relaxations come to about a dozen
KEPT_AXES = 256  # of ellipsoids
EDGE = 0.25  # of the tolerance: how far bounds are moved out for a problem that has no inside


@dataclass
class SolveLog:
    """What a controller learns of its solves."""

    solves: Counter[str]  # problems, by who answered them
    notes: list[str] = field(default_factory=list)
    stale: list[str] = field(default_factory=list)  # the notes that a remembered condition is out of date

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


class Feedback(NamedTuple):
    """How a batch of policies answers the noise, beyond the nominal policy. None stands for zeros."""

    std: Array  # (problems, directions)
    cost: Array  # (problems,), above the nominal policy's
    gains: Array | None = None  # (problems, N, m, states), added to the nominal policy's
    V: Array | None = None  # (problems, N m, width), as in `Lifting`

    def part(self, which: Array) -> "Feedback":
        gains, V = (None if part is None else part[which] for part in (self.gains, self.V))
        return Feedback(self.std[which], self.cost[which], gains, V)


@dataclass
class SolverCache:
    """What solvers derive from one horizon. The planner keeps it, and hands it in with each batch."""

    programs: Cache[Hashable, Any] = field(default_factory=lambda: Cache(KEPT_PROGRAMS))
    linear_conditions: Cache[Hashable, LinearConditions | None] = field(default_factory=lambda: Cache(KEPT_PROGRAMS))
    principal_axes: Cache[tuple[int, float], tuple[Array, Array]] = field(default_factory=lambda: Cache(KEPT_AXES))
    lqg_feedback: Feedback | None = None


class Batch:
    """Offsets are the rows' means under the nominal policy, less their bounds, with the back-off."""

    has_own_matrices = False  # whether each problem has other matrices than the horizon

    def __init__(
        self,
        horizon: Horizon,
        time_data: TimeData,
        starts: Array,
        solver: str,
        log: SolveLog,
        cache: SolverCache,
        peaks: Array | None = None,
        paths: Array | None = None,
    ) -> None:
        """`starts` is as `Horizon.paths` takes it, and `peaks` as `raised_peaks` gives them."""
        self.horizon = horizon
        self.time_data = time_data
        self.starts = starts
        self.peaks = np.zeros((len(starts), time_data.signals.charges.shape[2])) if peaks is None else peaks
        self.solver = solver  # that the user asked for
        self.log = log
        self.cache = cache
        self.paths = horizon.paths(time_data, starts) if paths is None else paths
        self.offsets, self.tolerance, self.too_far = self._offsets()
        self.soft = horizon.layout.soft  # per entry: whether it may be exceeded at a penalty
        self.penalties = horizon.layout.penalty[None]  # (problems or 1, entries)
        self.has_penalties = horizon.layout.has_soft
        self.is_relaxed = False
        self.feedback: Feedback | None = None  # if it is fixed, problem by problem
        self.drops_uncontrollable = False  # whether entries that no input can move may be left out

    def __len__(self) -> int:
        return len(self.paths)

    def __copy__(self) -> Self:
        """In a fifth of the usual time, which counts in a small solve."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def part(self, which: Array) -> Self:
        part = copy.copy(self)
        part.starts = self.starts[which]
        part.peaks = self.peaks[which]
        part.paths = self.paths[which]
        part.offsets = self.offsets[which]
        part.tolerance = self.tolerance[which]
        part.too_far = self.too_far[which]
        if len(self.penalties) > 1:
            part.penalties = self.penalties[which]
        if self.feedback is not None:
            part.feedback = self.feedback.part(which)
        return part

    def row_values(self, paths: Array) -> Array:
        return self.horizon.layout.values(paths)

    def row_stds(self) -> Array:
        """(problems or 1, rows), under the nominal feedback."""
        return self.horizon.row_scaling.std[None]

    def require_dense(self) -> None:
        """Before the horizon's dense matrices are taken for a problem's."""

    def penalty(self, b: int) -> Array:
        return self.penalties[b % len(self.penalties)]

    def margins(self, function: Margin | None, offsets: ArrayLike, parameters: ArrayLike, shares: ArrayLike) -> Margins:
        """With each row's share fixed."""
        count = self.horizon.layout.count
        table = np.empty((len(self), 5, count))
        table[:, 0] = self.offsets + offsets
        table[:, 1] = parameters
        table[:, 2] = shares
        table[:, 3] = self.penalties[:, :count]
        table[:, 4] = self.tolerance
        return Margins(function, table, np.full(count, -1, dtype=np.int64))

    def recentred_on(self, horizon: Horizon, cache: SolverCache, paths: Array) -> "Batch":
        """The same rows, with another cost that is least on these paths."""
        other = copy.copy(self)
        other.horizon, other.cache, other.paths = horizon, cache, paths
        other.offsets, other.tolerance, other.too_far = other._offsets()
        return other

    def with_feedback(self, feedback: Feedback) -> "Batch":
        fixed = copy.copy(self)
        fixed.feedback = feedback
        return fixed

    def with_penalties(self, soft: Array, penalties: Array | float) -> "Batch":
        """With these entries soft, and all others hard."""
        other = copy.copy(self)
        other.soft = soft
        other.has_penalties = bool(soft.any())
        other.penalties = np.atleast_2d(np.where(soft, penalties, np.inf))
        return other

    def with_all_rows(self) -> "Batch":
        strict = copy.copy(self)
        strict.drops_uncontrollable = False
        return strict

    def without_back_off(self, has_interior: Array) -> "Batch":
        """The rows on their bounds; and just outside them for problems, or between equal bounds, with no interior."""
        edge, bounds = copy.copy(self), self.time_data.bounds
        outward = EDGE * self.tolerance * ~(has_interior[:, None] & (bounds.width > 0))
        edge.offsets = self.row_values(self.paths) - bounds.b - outward
        return edge

    def relaxed(self, entries: Array) -> "Batch":
        """Penalise the excess of these entries, each in units of its scale, well above the cost. Soft ones stay so."""
        horizon, scaling = self.horizon, self.horizon.row_scaling
        moved = scaling.effect > 0
        needed = (self.offsets + LIKELY_STDS * scaling.std)[:, moved] / scaling.effect[moved]
        size = needed.max(axis=1, initial=horizon.policy_size)  # of v and V
        effects = (horizon.effects / scaling.slack_scale)[entries & ~horizon.uncontrollable & (horizon.effects > 0)]
        penalty = SLACK_PENALTY * size / (np.median(effects) if len(effects) else 1.0)
        penalties = penalty[:, None] * np.where(horizon.layout.on_input, INPUT_PENALTY, 1.0) / scaling.slack_scale
        relaxed = self.with_penalties(entries | self.soft, np.where(self.soft, self.penalties, penalties))
        relaxed.is_relaxed = True
        return relaxed

    def stage_problem(self) -> StageProblem:
        horizon, problem = self.horizon, self.horizon.stage_problem
        if self.feedback is not None:
            problem = problem._replace(fixed_std=self.feedback.std)
        if horizon.nominal_is_optimum:
            return problem
        states = horizon.dims.states
        by_stage = horizon.dims.by_stage(self.gradients())
        if horizon.sum_count:
            by_stage = with_sums(by_stage, states, horizon.sum_count)
        by_stage[:, -2] += apply(problem.dynamics[-1, :states].T, by_stage[:, -1, :states])  # the terminal cost's
        return problem._replace(gradient=by_stage[:, :-1])

    def added_charges(self, paths: Array) -> Array | float:
        """What the charges come to on these mean paths, above the nominal ones."""
        if (charges := self.horizon.charges) is None:
            return 0.0
        on_paths, on_nominal = (charges.amounts(self.time_data.signals, each) for each in (paths, self.paths))
        return np.sum(charges.paid(on_paths, self.peaks) - charges.paid(on_nominal, self.peaks), axis=1)

    def gradients(self) -> Array:
        """Half the cost's gradient at each nominal path."""
        return mean_gradients(self.horizon.stages, self.time_data.signals, self.paths)

    def _offsets(self) -> tuple[Array, Array, Array]:
        return self.horizon.row_scaling.offsets(self.paths, self.row_values(self.paths), self.time_data.bounds)
