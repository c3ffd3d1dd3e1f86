"""From a scenario and the common options to batches of problems, and through the method to their solutions."""

from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccgym.cache import Cache
from ccgym.control.attributes import AttributeWatch
from ccgym.control.prepared import Prepared
from ccgym.control.problem import Problem
from ccgym.control.solution import Solution
from ccgym.errors import Unsupported
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.timetable import Timetable
from ccgym.solvers import routing
from ccgym.solvers.batch import Batch, SolveLog
from ccgym.solvers.horizon import Horizon
from ccgym.solvers.lqr.nominal import Regulators, choose_regulators, gain_error
from ccgym.solvers.lqr.regulator import fits_dense, require_dense
from ccgym.solvers.problem import UNBOUNDED
from ccgym.stages.dead_time import DelayedUncertainty, predictable_delay
from ccgym.stages.estimation import Estimator
from ccgym.stages.feedback import fixed_gain, on_stages
from ccgym.stages.layout import Layout, bound_pattern
from ccgym.stages.saturation import SaturatedUncertainty
from ccgym.stages.scales import find_scales
from ccgym.stages.translation import Translation
from ccgym.stages.uncertainty import Uncertainty

PRICES = "cost.u_price, cost.x_price or cost.terminal_price"
NO_OPTIMUM = f"{PRICES} make the cost fall without end, and no weight or limit stops that"
# A Kalman filter that has not settled, or a plant that varies, has a horizon for each time. Each chunk of episodes
# passes those times again, so they are kept, up to this many and about this many bytes.
KEPT_HORIZONS, HORIZON_MEMORY = 400, 3e8
BYTES_PER_ENTRY = 50  # of a horizon's typical matrix, for all its arrays together


class Method(NamedTuple):
    """What a controller plugin has defined, and the options that all methods take."""

    solve: Callable[[Problem], Solution]
    initial_carried: Callable[[], Array]
    update_carried: Callable[[Array, Any], Array]
    carried_size: int
    constrained: bool
    uses_seed: bool
    saturation: float | None
    solver: str
    risk: float | None
    along_plan: bool  # whether the plant is linearised along the last plan, and not along the references
    ignores_parameters: bool  # their uncertainty
    moves_shares: bool  # whether it may give a row more than its even share of a risk


class Planner:
    """Knows no episode. It holds what is the same at all times, and keeps what it prepares for each time."""

    def __init__(
        self,
        scenario: Scenario,
        method: Method,
        feedback: str | ArrayLike,
        log: SolveLog,
        spans_episode: bool = False,
        episode_planner: "Planner | None" = None,
    ) -> None:
        """`episode_planner` is another one that `spans_episode`. This one plans only once that one's plan ends."""
        self.scenario = scenario
        self.method = method
        self.log = log
        self.episode_planner = episode_planner
        self.feedback = feedback
        if scenario.cost.charges and not method.constrained:
            raise Unsupported("it cannot handle cost.charges: they are limits with a price, and it ignores limits")
        self.translation = translation = self._translate(spans_episode)
        self.dims = dims = translation.dims
        self.gain = fixed_gain(translation, feedback)
        self.fixed_gains = None if self.gain is None else on_stages(translation, self.gain)
        self._has_moving_bounds = any(limit.scheduled for limit in scenario.limits)
        self.first_layout: Layout | None = None if episode_planner is None else episode_planner.first.horizon.layout
        self._watch = AttributeWatch(log)
        self._layouts: Cache[Hashable, Layout] = Cache(1)
        self._regulators: Cache[Hashable, Regulators] = Cache(1)
        self._prepared: Cache[Hashable, Prepared] = Cache(1)
        self._new_prices: Cache[Timetable, Array] = Cache(1)
        try:
            with np.errstate(over="raise"):
                prices = translation.largest_prices(scenario.timetable)
                self.scales = find_scales(scenario, translation.stages(0), translation.stage_plant, prices)
                self.first: Prepared = self.prepare(scenario.timetable, 0, translation.estimator.first_error)
        except (FloatingPointError, OverflowError):
            raise Unsupported(
                f"the plant grows beyond double precision within {dims.horizon} steps; shorten the horizon"
            ) from None
        self._check_support()
        horizon = self.first.horizon
        is_dense = fits_dense(dims) and not (horizon.is_staged and routing.is_stagewise(horizon, method.solver))
        entries = dims.size * (dims.size if is_dense else dims.width + translation.plant.size)
        for kept in (self._layouts, self._regulators, self._prepared):
            kept.room = int(np.clip(HORIZON_MEMORY / BYTES_PER_ENTRY / entries, 2, KEPT_HORIZONS))

    def problem(
        self,
        timetable: Timetable,
        t: int,
        error: Array,
        states: Array,
        seeds: Array,
        carried: Array,
        peaks: Array | None = None,
        drops_uncontrollable: bool = False,
    ) -> Problem:
        """From each of these controller states at time t."""
        prepared, translation = self.prepare(timetable, t, error), self.translation
        horizon = prepared.horizon
        time_data = prepared.time_data.get_or_make(
            (timetable, timetable.phase(t)), lambda: horizon.time_data(translation.signals(timetable, t))
        )
        starts = states - translation.plant.start
        batch = Batch(horizon, time_data, starts, self.method.solver, self.log, prepared.solver_cache, peaks)
        batch.drops_uncontrollable = drops_uncontrollable
        return Problem(batch, t, seeds, carried, prepared)

    def solve(self, problem: Problem) -> Solution:
        """By the method. Where the back-off leaves no plan or costs too much, on the bounds themselves."""
        if self._may_keep_uncontrollable_rows(problem):
            solution = self._checked_solve(problem.with_batch(problem.batch.with_all_rows()))
            if (left := ~solution.solved).any():
                solution.update(left, self._checked_solve(problem[left]))
        else:
            solution = self._checked_solve(problem)
        left = ~solution.solved | solution.policies.pays_for_back_off
        if np.count_nonzero(left):  # quicker than any(), which counts in a small solve
            edge = problem[left]
            on_bounds = self._checked_solve(edge.with_batch(edge.batch.without_back_off(solution.solved[left])))
            had_plan = solution.solved[left]
            solution.update(
                left, on_bounds, on_bounds.objective <= solution[left].objective if had_plan.any() else None
            )
            if np.any(solution.policies.status == UNBOUNDED):
                self.log.note(f"A plan had no optimum: {NO_OPTIMUM}.")
        return solution

    def _translate(self, spans_episode: bool) -> Translation:
        # A gain matrix, the LQR's and a saturation act on the present state, and not on a predicted one.
        reads_present = (
            not isinstance(self.feedback, str) or self.feedback == "lqr" or self.method.saturation is not None
        )
        return Translation(self.scenario, spans_episode, 0 if reads_present else predictable_delay(self.scenario))

    def _may_keep_uncontrollable_rows(self, problem: Problem) -> bool:
        """Whether to try with all rows first: one that no input moves may still hold on a larger share of the risk."""
        batch = problem.batch
        if not (self.method.moves_shares and batch.drops_uncontrollable and len(batch.horizon.uncontrollable_rows)):
            return False
        shared = (rows.index for rows in problem.groups if len(rows) > 1)
        return not batch.is_relaxed and any(batch.horizon.uncontrollable[index].any() for index in shared)

    def _checked_solve(self, problem: Problem) -> Solution:
        solution = self.method.solve(problem)
        if not isinstance(solution, Solution) or len(solution.solved) != len(problem):
            raise TypeError(f"solve() must return a Solution for its {len(problem)} problems but gave {solution!r}")
        return solution

    def prepare(self, timetable: Timetable, t: int, error: Array) -> Prepared:
        """For the matrices, the filter's error, the pattern of finite bounds and the size of the prices at time t."""
        translation, phase, prices = self.translation, self._phase(t), self.prices(timetable)
        bounds = None
        if self._has_moving_bounds or timetable.changed:
            bounds = bound_pattern(self.scenario.planned_limits, timetable.over("bounds", t, self.dims.horizon))
        pattern = None if bounds is None else bounds.tobytes()

        def make() -> Prepared:
            layout = self._layouts.get_or_make(pattern, lambda: translation.layout(bounds))
            self.first_layout = self.first_layout or layout
            return Prepared(self._horizon(t, error, layout, prices), self.method.risk, self._watch)

        return self._prepared.get_or_make((phase, error.tobytes(), pattern, prices.tobytes()), make)

    def _phase(self, t: int) -> Hashable:
        return self.translation.estimator.phase(t)

    def _horizon(self, t: int, error: Array, layout: Layout, prices: Array) -> Horizon:
        regulators = self._regulators.get_or_make((self._phase(t), prices.tobytes()), lambda: self._design(t, prices))
        uncertainty = self.uncertainty(self.translation.estimator, t, error)
        first = self.translation.signals(self.scenario.timetable, 0)
        return Horizon(regulators, layout, uncertainty, self.fixed_gains, first, self.first_layout or layout)

    def prices(self, timetable: Timetable) -> Array:
        """The largest of each entry of y. Only an update that brings prices to a scenario without any changes them."""
        if not timetable.changed or self.scales.price.any():
            return self.scales.price
        return self._new_prices.get_or_make(timetable, lambda: self.translation.largest_prices(timetable))

    def uncertainty(self, estimator: Estimator, t: int, error: Array) -> Uncertainty:
        start = (estimator, self.dims, t, error)
        if self.method.saturation is not None:
            return SaturatedUncertainty(*start, self.method.saturation)
        return DelayedUncertainty(*start) if self.dims.delay else Uncertainty(*start)

    def _design(self, t: int, prices: Array) -> Regulators:
        stages = self.translation.stages(t)
        regulators = choose_regulators(stages, self.scales._replace(price=prices), self.method.constrained)
        if error := gain_error(regulators.nominal):
            self.log.note(
                "The cost's weights are too far apart for double precision: round-off alone changes the feedback "
                f"gains by {error:.0e} of their size. Bring the weights closer together."
            )
        return regulators

    def _check_support(self) -> None:
        first, method = self.first.horizon, self.method
        if method.solver == "stagewise" and not routing.is_stagewise(first, method.solver):
            raise Unsupported(
                f"solver=stagewise takes no cost.M or cost.function, and at most {routing.MOST_SUMS} stacked rows "
                "that read several steps, or none under a saturation"
            )
        if self.scenario.actuator.has_levels and (reason := self._why_no_levels()):
            raise Unsupported(f"it cannot handle actuator.levels {reason}")
        is_dense = method.solver == "conic" or method.uses_seed or method.saturation is not None
        if method.constrained and (is_dense or first.layout.ellipsoids):
            require_dense(self.dims)
        if first.stages.function is None and first.lqg.has_ties and self.scales.price.any():
            self._check_bounded()

    def _why_no_levels(self) -> str | None:
        """Only a plan's first input is on a level, and it is put there by the actuator's rows."""
        if not self.method.constrained:
            return "without limits"
        if self.translation.whole or self.scenario.replan_every > 1:
            return "unless it replans at every step: only a plan's first input is on a level"
        return None

    def _check_bounded(self) -> None:
        """At the first stretch of the prices under which LQG has no optimum, try the plan that keeps the means."""
        timetable, translation = self.scenario.timetable, self.translation
        error, start = translation.estimator.first_error, translation.plant.start[None]
        for t in range(0, self.scenario.steps, self.dims.horizon):
            problem = self.problem(timetable, t, error, start, np.zeros(1), np.zeros(1))
            if problem.batch.horizon.lqg.constant(problem.batch.time_data.signals)[1]:
                break
        else:
            return
        if not self.method.constrained:
            raise Unsupported(
                f"it has no finite optimum: it ignores the limits, and without them {PRICES} "
                "make the cost fall without end"
            )
        problem.batch.log = SolveLog(Counter())
        if not problem.batch.horizon.layout.ellipsoids and problem.tighten(0.0).policies.status[0] == UNBOUNDED:
            raise Unsupported(f"it has no finite optimum: {NO_OPTIMUM}")
