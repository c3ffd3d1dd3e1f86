"""From a scenario and the common options to batches of problems, and through the method to their solutions."""

from collections import Counter
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccgym.control.problem import Problem
from ccgym.control.solution import Solution
from ccgym.errors import Unsupported
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario
from ccgym.solvers import routing
from ccgym.solvers.baseline.choice import Baseline, choose_baseline, doubt_of
from ccgym.solvers.baseline.horizon import Horizon, Moment
from ccgym.solvers.baseline.regulator import fits_dense, require_dense
from ccgym.solvers.batch import Batch, Ledger
from ccgym.solvers.recent import Recent
from ccgym.solvers.unaided import UNBOUNDED
from ccgym.stages.feedback import fixed_gain, on_stages
from ccgym.stages.layout import Layout, standing_bounds
from ccgym.stages.saturation import SaturatedUncertainty
from ccgym.stages.spans import find_spans
from ccgym.stages.translation import Translation
from ccgym.stages.uncertainty import Uncertainty

# A Kalman filter that has not settled, or a plant that varies, has a horizon for each time. Each chunk of episodes
# passes those times again, so they are kept, up to this many and about this many bytes.
KEPT_HORIZONS, HORIZON_MEMORY = 400, 3e8
BYTES_PER_ENTRY = 50  # of a horizon's typical matrix, for all its arrays together


class Method(NamedTuple):
    """What a controller plugin has defined, and the options that all methods take."""

    solve: Callable[[Problem], Solution]
    carry: Callable[[Array, Array], Array]
    carried_size: int
    constrained: bool
    uses_seed: bool
    saturation: float | None
    solver: str
    risk: float | None
    moves_shares: bool  # whether it may give a row more than its even share of a risk


class Planner:
    """Holds what is the same at all times, and keeps what it builds for the times that were planned from."""

    def __init__(
        self,
        scenario: Scenario,
        method: Method,
        feedback: str | ArrayLike,
        ledger: Ledger,
        whole: bool = False,
        first_layout: Layout | None = None,
    ) -> None:
        """With `whole`, a plan spans the episode. `first_layout` is given where another planner plans first."""
        self._first_layout = first_layout
        self.scenario = scenario
        self.method = method
        self.ledger = ledger
        self.timetable = scenario.timetable
        self.translation = translation = Translation(scenario, whole)
        self.places = places = translation.places
        self.gain = fixed_gain(translation, feedback)
        self._fixed_gains = None if self.gain is None else on_stages(translation, self.gain)
        self._has_moving_bounds = any(limit.scheduled for limit in scenario.limits)
        self.has_soft_limits = any(np.isfinite(limit.soft) for limit in scenario.limits)
        self._layouts, self._baselines, self._horizons, self._new_prices = (Recent(1) for _ in range(4))
        try:
            with np.errstate(over="raise"):
                prices = translation.largest_prices(scenario.timetable)
                self._spans = find_spans(scenario, translation.stages(0), translation.start, prices)
                self.first = self.horizon(0, translation.estimator.update_at(0).error)
        except (FloatingPointError, OverflowError):
            raise Unsupported(
                f"the plant grows beyond double precision within {places.N} steps; shorten the horizon"
            ) from None
        self._check_support()
        is_dense = fits_dense(places) and routing.choice(self.first, method.solver) != "stagewise"
        entries = places.size * (places.size if is_dense else 2 * places.width)
        for kept in (self._layouts, self._baselines, self._horizons):
            kept.room = int(np.clip(HORIZON_MEMORY / BYTES_PER_ENTRY / entries, 2, KEPT_HORIZONS))

    def horizon(self, t: int, error: Array) -> Horizon:
        standing = self._standing(t)
        phase = self.translation.estimator.phase(t)
        prices = self._prices()
        pattern = None if standing is None else standing.tobytes()

        def make() -> Horizon:
            translation, saturation = self.translation, self.method.saturation
            start = (translation.estimator, self.places, t, error)
            noise = Uncertainty(*start) if saturation is None else SaturatedUncertainty(*start, saturation)
            layout = self._layouts.get_or_make(pattern, lambda: translation.layout(standing))
            baseline = self._baselines.get_or_make((phase, prices.tobytes()), lambda: self._baseline(t, prices))
            self._first_layout = self._first_layout or layout
            first = translation.signals(self.scenario.timetable, 0)
            return Horizon(baseline, layout, noise, self._fixed_gains, first, self._first_layout)

        return self._horizons.get_or_make((phase, error.tobytes(), pattern, prices.tobytes()), make)

    def moment(self, horizon: Horizon, t: int) -> Moment:
        timetable = self.timetable
        key: Hashable = (timetable, timetable.phase(t))
        return horizon.moment(key, lambda: self.translation.signals(timetable, t))

    def problem(self, t: int, error: Array, starts: Array, seeds: Array, carried: Array) -> Problem:
        horizon = self.horizon(t, error)
        moment = self.moment(horizon, t)
        batch = Batch(horizon, moment, horizon.paths(moment, starts), self.method.solver, self.ledger)
        return Problem(batch, t, seeds, carried, self.method.risk)

    def solve(self, problem: Problem) -> Solution:
        """By the method: with the back-off, and where that leaves no plan, on the bounds themselves."""
        if self._may_afford_rows_out_of_reach(problem):
            solution = self._checked_solve(problem.over(problem.batch.without_excuses()))
            if (left := ~solution.solved).any():
                solution.update(left, self._checked_solve(problem[left]))
        else:
            solution = self._checked_solve(problem)
        if np.count_nonzero(left := ~solution.solved):  # quicker than any(), which counts in a small solve
            edge = problem[left]
            solution.update(left, self._checked_solve(edge.over(edge.batch.without_back_off())))
        return solution

    def _may_afford_rows_out_of_reach(self, problem: Problem) -> bool:
        """Such a row may miss on its even share and hold on a larger one. It is left out only if no plan keeps it."""
        batch = problem.batch
        if not (self.method.moves_shares and batch.excuses and len(batch.horizon.rows_out_of_reach)):
            return False
        shared = (rows.index for rows in problem.groups if len(rows) > 1)
        return not batch.is_relaxed and any(batch.horizon.out_of_reach[index].any() for index in shared)

    def _checked_solve(self, problem: Problem) -> Solution:
        solution = self.method.solve(problem)
        if not isinstance(solution, Solution) or len(solution.solved) != len(problem):
            raise TypeError(f"solve() must return a Solution for its {len(problem)} problems but gave {solution!r}")
        return solution

    def _standing(self, t: int) -> Array | None:
        if not (self._has_moving_bounds or self.timetable.changed):
            return None
        return standing_bounds(self.scenario.limits, self.timetable.over("bounds", t, self.places.N))

    def _prices(self) -> Array:
        """The largest of each entry of y. Only an update that brings prices to a scenario without any changes them."""
        if not self.timetable.changed or self._spans.price.any():
            return self._spans.price
        return self._new_prices.get_or_make(self.timetable, lambda: self.translation.largest_prices(self.timetable))

    def _baseline(self, t: int, prices: Array) -> Baseline:
        stages = self.translation.stages(t)
        baseline = choose_baseline(stages, self._spans._replace(price=prices), self.method.constrained)
        if doubt := doubt_of(baseline.base):
            self.ledger.note(
                "The cost's weights are too far apart for double precision: round-off alone changes the feedback "
                f"gains by {doubt:.0e} of their size. Bring the weights closer together."
            )
        return baseline

    def _check_support(self) -> None:
        first, method = self.first, self.method
        if method.solver == "stagewise" and not (first.is_staged and first.stages.function is None):
            raise Unsupported("solver=stagewise needs each row and cost to read one stage: no M, function or stacked")
        is_dense = method.solver in ("conic", "condensed") or method.uses_seed or method.saturation is not None
        if method.constrained and (is_dense or first.layout.ellipsoids):
            require_dense(self.places)
        if first.stages.function is None and first.baseline.unaided.has_ties and self._spans.price.any():
            self._check_bounded()

    def _check_bounded(self) -> None:
        """At the first stretch of the prices under which LQG has no optimum, try the plan that keeps the means."""
        error, start = self.translation.estimator.update_at(0).error, self.translation.start[None]
        for t in range(0, self.scenario.steps, self.places.N):
            problem = self.problem(t, error, start, np.zeros(1), np.zeros(1))
            if problem.batch.moment.unbounded:
                break
        else:
            return
        if not self.method.constrained:
            raise Unsupported(
                "it has no finite optimum: it ignores the limits, and without them cost.u_price and cost.x_price "
                "make the cost fall without end"
            )
        problem.batch.ledger = Ledger(Counter())
        if not self.first.layout.ellipsoids and UNBOUNDED in problem.tighten(0.0).policies.reasons.values():
            raise Unsupported(f"it has no finite optimum: {UNBOUNDED}")
