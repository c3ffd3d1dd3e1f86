"""The planner for what is not linear: each episode's problems are linearised along a path of its own."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccgym.cache import Cache
from ccgym.control.planner import KEPT_HORIZONS, Method, Planner
from ccgym.control.prepared import Prepared
from ccgym.control.problem import Problem
from ccgym.errors import Unsupported
from ccgym.model.linalg import Array, apply, psd_factor
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.timetable import Timetable
from ccgym.solvers import routing
from ccgym.solvers.batch import Batch, SolveLog
from ccgym.solvers.expected import mean_costs
from ccgym.solvers.horizon import Horizon, TimeData
from ccgym.solvers.linearised import LinearisedBatch, Matrices
from ccgym.solvers.lqr.nominal import choose_regulators
from ccgym.solvers.policies import Policies
from ccgym.stages import extended_filter
from ccgym.stages.form import Signals
from ccgym.stages.layout import Layout
from ccgym.stages.linearisation import Linearisation, Lineariser, Nonlinearities
from ccgym.stages.translation import Translation

# Of the variables' sizes. The first linearisation is this far from the start in a fixed, irregular way, so that no
# slope is zero by accident, as that of a robot's position is at a standstill.
IRREGULARITY = 0.01


class Starts(NamedTuple):
    """Of some episodes' plans. The arrays have a row per episode."""

    timetable: Timetable
    t: int
    drops_uncontrollable: bool
    states: Array
    errors: Array  # square
    seeds: Array
    carried: Array
    peaks: Array

    def part(self, which: Array) -> "Starts":
        return Starts(*self[:3], *(array[which] for array in self[3:]))


class Origin(NamedTuple):
    """What some plans' problems were made from."""

    starts: Starts
    along: Array  # the paths along which they were linearised
    is_settled: Array

    def part(self, which: Array) -> "Origin":
        return Origin(self.starts.part(which), self.along[which], self.is_settled[which])


def make_planner(
    scenario: Scenario, method: Method, feedback: str | ArrayLike, log: SolveLog, spans_episode: bool
) -> Planner:
    """Of the kind that the scenario needs. With `spans_episode`, it has an `episode_planner`."""
    is_linear = Nonlinearities.of(scenario, method.along_plan, method.ignores_parameters) is None
    kind = Planner if is_linear else RelinearisingPlanner
    episode_planner = kind(scenario, method, feedback, log, spans_episode=True) if spans_episode else None
    return kind(scenario, method, feedback, log, episode_planner=episode_planner)


def planner_on(scenario: Scenario, like: Planner) -> Planner:
    """The same method, for other noise or parameters."""
    return make_planner(scenario, like.method, like.feedback, like.log, like.episode_planner is not None)


class RelinearisingPlanner(Planner):
    """Its `Prepared` is of a first linearisation. Methods that ask about rows once see those."""

    @cached_property
    def lineariser(self) -> Lineariser:
        return Lineariser(self.translation, self._nonlinearities, self.scales.size)

    def guess(self, states: Array) -> Array:
        """Paths to linearise along where there is no last plan: they stay where they are, in the equations' domain."""
        inputs = np.broadcast_to(self.scales.center[self.dims.states :], (len(states), self.dims.m))
        return np.repeat(np.hstack([states, inputs])[:, None], self.dims.N + 1, axis=1)

    def no_plans(self, count: int) -> tuple[Array, Array]:
        """Paths and gains that stand for none."""
        N, _, states, m, _ = self.dims
        return np.full((count, N + 1, states + m), np.nan), np.zeros((count, N, m, states))

    def a_step_later(self, paths: Array, gains: Array) -> tuple[Array, Array]:
        """Plans without their first stage. Their last input stays, and their last state moves on as it did."""
        states = self.dims.states
        later = np.concatenate([paths[:, 1:], paths[:, -1:]], axis=1)
        later[:, -2, states:] = paths[:, -2, states:]
        later[:, -1, :states] += paths[:, -1, :states] - paths[:, -2, :states]
        return later, np.concatenate([gains[:, 1:], gains[:, -1:]], axis=1)

    def takes_batches(self) -> bool:
        """Whether problems can go to our solver together, without a `Horizon` for each."""
        first = self.first.horizon
        is_plain = first.is_staged and not first.layout.ellipsoids and first.charges is None
        return is_plain and self.method.saturation is None and routing.is_stagewise(first, self.method.solver)

    def together(self, starts: Starts, linearisation: Linearisation, paths: Array) -> Problem:
        """`paths` follow the linearised dynamics from the starts."""
        prepared, time_data = self._first_linearisation(starts.timetable, starts.t)
        horizon, count, (_, n, states, _, _) = prepared.horizon, len(paths), self.dims
        layout, (rows, own) = horizon.layout, self.curved_rows(horizon.layout)
        on_path = np.hstack(layout.stage_rows)[None].repeat(count, axis=0)
        slopes, directions = linearisation.rows[:, *own], layout.direction[rows]
        on_path[:, directions, :n], on_path[:, directions, states:] = slopes[..., :n], slopes[..., n:]
        offsets = np.zeros((count, layout.count))
        offsets[:, rows] = linearisation.row_offsets[:, *own]

        errors, surprises, gains = extended_filter.ahead(self.translation.estimator, linearisation, starts.errors)
        hidden = apply(surprises[:, layout.stage].mT, on_path[..., -n:])
        if errors.size:
            hidden[..., : errors.shape[-1]] += apply(errors[:, layout.stage].mT, on_path[..., :n])
        drive = np.zeros((count, self.dims.N, states, gains.shape[-1]))
        drive[:, :, : gains.shape[2]] = gains
        root, target = self.cost(starts, linearisation)
        hidden_std = np.linalg.norm(hidden, axis=2)
        matrices = Matrices(linearisation.dynamics, drive, on_path, offsets, hidden_std, root, target)
        shared = self.method.solver, self.log, prepared.solver_cache
        batch = LinearisedBatch(horizon, time_data, matrices, paths.reshape(count, -1), *shared)
        batch.drops_uncontrollable = starts.drops_uncontrollable
        return Problem(batch, starts.t, starts.seeds, starts.carried, prepared)

    def alone(self, start: Starts, linearisation: Linearisation) -> Problem:
        """One episode's problem, on a `Horizon` of its own. That takes some ten times as long."""
        first, time_data = self._first_linearisation(start.timetable, start.t)
        error = psd_factor(start.errors[0] @ start.errors[0].T)
        prices = self.prices(start.timetable)
        horizon, signals = self._own_horizon(
            start, linearisation, error, first.horizon.layout, time_data.signals, prices
        )
        prepared = first.on(horizon)
        shared = self.method.solver, self.log, prepared.solver_cache
        batch = Batch(horizon, horizon.time_data(signals), np.zeros_like(start.states), *shared, start.peaks)
        batch.drops_uncontrollable = start.drops_uncontrollable
        return Problem(batch, start.t, start.seeds, start.carried, prepared)

    def on_own_horizon(self, origin: Origin, policy: Policies) -> Policies:
        """One policy, made along this path, with all that a `Plan` derives from it."""
        if not policy.batch.has_own_matrices or not np.isfinite(policy.batch.paths).all():
            return policy
        start = origin.starts
        batch = self.alone(start, self.lineariser.along(start.timetable, start.t, origin.along)).batch
        gains = (policy.batch.horizon.gains + policy.extra_gains(0) - batch.horizon.gains)[None]
        return policy.on(batch, policy.feedback._replace(gains=None if self.gain is not None else gains))

    def cost(self, starts: Starts, linearisation: Linearisation) -> tuple[Array, Array]:
        """Each episode's roots and targets."""
        target = self._signals(starts).target
        return self.translation.costs.with_outputs(self._root(starts.t), target, *linearisation[-2:])

    def mean_costs(self, starts: Starts, linearisation: Linearisation, paths: Array) -> Array:
        root, target = self.cost(starts, linearisation)
        stages, signals = self.first.horizon.stages._replace(root=root), self._signals(starts)._replace(target=target)
        return mean_costs(stages, signals, paths.reshape(len(paths), -1))

    def _signals(self, starts: Starts) -> Signals:
        return self._first_linearisation(starts.timetable, starts.t)[1].signals

    def _translate(self, spans_episode: bool) -> Translation:
        found = Nonlinearities.of(self.scenario, self.method.along_plan, self.method.ignores_parameters)
        assert found is not None
        self._nonlinearities = found
        self._roots: Cache[int, Array] = Cache(KEPT_HORIZONS)
        return Translation(found.planned(self.scenario), spans_episode)

    def _root(self, t: int) -> Array:
        return self._roots.get_or_make(self.scenario.timetable.phase(t), lambda: self.translation.costs.roots(t)[0])

    def _first_linearisation(self, timetable: Timetable, t: int) -> tuple[Prepared, TimeData]:
        """With the rows of time t, and its signals and bounds."""
        prepared = self.prepare(timetable, t, self.translation.estimator.first_error)
        horizon = prepared.horizon

        def make() -> TimeData:
            signals = self.translation.signals(timetable, t)
            bounds = horizon.row_scaling.bounds(horizon.layout.bounds(signals.bounds))
            return TimeData(signals, horizon.first_path, False, bounds)

        return prepared, prepared.time_data.get_or_make((timetable, timetable.phase(t)), make)

    def _phase(self, t: int) -> Hashable:
        return None

    def _horizon(self, t: int, error: Array, layout: Layout, prices: Array) -> Horizon:
        timetable, state = self.scenario.timetable, self.translation.plant.start[None]
        nothing: Any = None
        start, at_rest = Starts(timetable, 0, False, state, nothing, nothing, nothing, nothing), self.guess(state)
        moves = IRREGULARITY * self.scales.move * np.random.default_rng(0).uniform(0.5, 1, at_rest.shape)
        for path in (at_rest + moves, at_rest - moves, at_rest):
            linearisation = self.lineariser.along(timetable, 0, path)
            if all(np.isfinite(part).all() for part in linearisation):
                signals = self.translation.signals(timetable, 0)
                return self._own_horizon(start, linearisation, error, layout, signals, prices)[0]
        raise Unsupported("the equations have no finite value or slope at x0; start elsewhere, or linearise=reference")

    def _own_horizon(
        self, start: Starts, linearisation: Linearisation, error: Array, layout: Layout, signals: Signals, prices: Array
    ) -> tuple[Horizon, Signals]:
        translation, t = self.translation, start.t
        stages, (_, own) = translation.stages(t), self.curved_rows(layout)
        (root,), (target,) = translation.costs.with_outputs(stages.root, signals.target, *linearisation[-2:])
        A, B = np.split(linearisation.dynamics[0], [self.dims.states], axis=2)
        stages = stages._replace(A=A, B=B, root=root, charged_root=stages.charged_root + (root - stages.root))
        bounds = signals.bounds.copy()
        bounds[:, self.lineariser.nonlinearities.limits] -= linearisation.row_offsets[0]
        signals = signals._replace(drift=linearisation.drift[0], target=target, bounds=bounds)
        layout = layout.with_tangents(linearisation.rows[0, *own], linearisation.row_offsets[0, *own])
        scales = self.scales._replace(start=start.states[0], price=prices)
        regulators = choose_regulators(stages, scales, self.method.constrained)
        estimator = extended_filter.LinearisedEstimator(translation.estimator, linearisation, t)
        uncertainty = self.uncertainty(estimator, t, error)
        return Horizon(regulators, layout, uncertainty, self.fixed_gains, signals, self.first_layout or layout), signals

    def curved_rows(self, layout: Layout) -> tuple[Array, tuple[Array, Array]]:
        """The rows that a linearisation gives, and their steps and columns there."""
        rows, limits = layout.tangents, self.lineariser.nonlinearities.limits
        return rows, (layout.steps[rows], limits.searchsorted(layout.numbers[rows]))

    def _check_bounded(self) -> None:
        """That depends on the path, so each plan says it."""
