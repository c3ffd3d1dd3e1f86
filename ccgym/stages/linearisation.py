"""The stage form along each episode's own path: of nonlinear equations, uncertain parameters and keep-outs."""

import copy
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccgym.cache import Cache
from ccgym.errors import Unsupported
from ccgym.model.linalg import Array, apply
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.timetable import Timetable
from ccgym.model.tangents import Tangent, output_tangent, step_tangent
from ccgym.stages.curved_limits import CurvedLimits, output_limits
from ccgym.stages.parameters import GaussianParameters
from ccgym.stages.translation import Translation

KEPT_PHASES = 400


class Nonlinearities(NamedTuple):
    """What a plan must linearise."""

    dynamics: bool
    outputs: bool
    parameters: GaussianParameters
    limits: Array  # the numbers of the keep-outs, and of the limits on such outputs

    @classmethod
    def of(cls, scenario: Scenario, along_plan: bool, ignores_parameters: bool) -> "Nonlinearities | None":
        parameters = GaussianParameters.of(scenario.parameters, ignores_parameters)
        dynamics, outputs = along_plan and scenario.system.step is not None, False
        if scenario.outputs is not None and (equations := scenario.outputs.equations) is not None:
            is_uncertain = not equations.expressions.names.isdisjoint(parameters.names)
            is_changing = not equations.are_constant_matrices.all()
            outputs = is_uncertain or (is_changing and (along_plan or equations.is_affine))
        limits = [number for number, limit in enumerate(scenario.limits) if limit.keep_out]
        limits += list(output_limits(scenario)) if outputs else []
        if outputs and any(charge.on in scenario.timetable.names["y"] for charge in scenario.cost.charges):
            raise Unsupported("it cannot handle cost.charges on an output that it linearises along its plans")
        found = cls(dynamics, outputs, parameters, np.array(sorted(limits), dtype=int))
        return found if dynamics or outputs or parameters.names or limits else None

    def planned(self, scenario: Scenario) -> Scenario:
        """The scenario whose stage form has room for all of that."""
        n, m = scenario.system.n, scenario.system.m
        limits = list(scenario.planned_limits)
        for number in self.limits:
            limits[number] = replace(limits[number], H=1.0 * (np.arange(2 * n + 2 * m) < 2 * n + m), is_tangent=True)
        roomy = copy.copy(scenario)
        vars(roomy).update(noise=replace(scenario.noise, load=self.parameters.load(scenario)), planned_limits=limits)
        return roomy


class Linearisation(NamedTuple):
    """Each array has an axis over the episodes, and then one over the stages. The tangents are exact on the path."""

    dynamics: Array  # (states, width): s(k+1) = dynamics y(k) + drift
    drift: Array
    noise: Array  # (x and the memory, white components)
    rows: Array  # (limits, 2 n + m): a limit's left side is rows (x(k), u(k), x(k+1)) + row_offsets
    row_offsets: Array
    outputs: Array  # (outputs, width), up to stage N: the outputs are outputs y(k) + output_offsets
    output_offsets: Array

    def part(self, which: Array) -> "Linearisation":
        return Linearisation(*(array[which] for array in self))

    def next_states(self, y: Array) -> Array:
        return apply(self.dynamics, y[:, : self.drift.shape[1]]) + self.drift

    def row_values(self, y: Array, n: int) -> Array:
        """For paths (episodes, N + 1, width)."""
        states = self.drift.shape[-1]
        return (
            apply(self.rows, np.concatenate([y[:, :-1, :n], y[:, :-1, states:], y[:, 1:, :n]], -1)) + self.row_offsets
        )


class Lineariser:
    def __init__(self, translation: Translation, nonlinearities: Nonlinearities, sizes: Array) -> None:
        """`translation` is of the `planned` scenario, and `sizes` has an ordinary move of each entry of y."""
        self.nonlinearities = nonlinearities
        self._scenario = scenario = translation.scenario
        self._plant = plant = translation.plant
        self._estimator = translation.estimator
        self._n, self._states = n, states = scenario.system.n, plant.size
        self.learned = slice(plant.memory.stop - nonlinearities.parameters.learned, plant.memory.stop)
        # The input that acts, from y.
        self._arriving = np.zeros((scenario.system.m, len(sizes)))
        self._arriving[:, plant.past] = plant.history.arriving
        self._arriving[:, states:] = np.diag(plant.history.delay == 0)
        self._own = np.r_[:n, states : len(sizes)]  # x and u, within y
        self._own_sizes = sizes[self._own]
        self.limits = CurvedLimits(scenario, nonlinearities.limits, self._own, self._own_sizes)
        self._references: Cache[Hashable, tuple[Array, Array]] = Cache(KEPT_PHASES)
        self._forecast_errors: Cache[Hashable, list[Array]] = Cache(KEPT_PHASES)

    @np.errstate(all="ignore")
    def along(self, timetable: Timetable, t: int, y: Array) -> Linearisation:
        """For paths (episodes, steps + 1, width) from time t. Parameters are as their first stage estimates them."""
        outputs = self.outputs(timetable, t, y)
        return Linearisation(
            *self.dynamics(timetable, t, y[:, :-1]), *self.limits.along(timetable, t, y, *outputs), *outputs
        )

    def dynamics(self, timetable: Timetable, t: int, y: Array) -> tuple[Array, Array, Array]:
        """The first three of a `Linearisation`, for the step from each stage of these paths."""
        (episodes, count, _), n, parameters = y.shape, self._n, self.nonlinearities.parameters
        dynamics, noise = (part.repeat(episodes, axis=0) for part in self._reference(t, count))
        drift, system = np.zeros((episodes, count, self._states)), self._scenario.system
        is_uncertain = bool(parameters.names and system.equations)
        # Affine equations have no other linearisation than that at the parameters' estimates.
        follows_path = self.nonlinearities.dynamics or (is_uncertain and system.step is None)
        drift[..., :n] = self._added(timetable, t, count) if follows_path else timetable.over("drift", t, count)
        if not (follows_path or is_uncertain):
            return dynamics, drift, noise

        x, u = y[..., :n], apply(self._arriving, y)
        values, change = self._parameters(y) if is_uncertain else ({}, np.zeros(0))
        forecast = timetable.over("forecast", t, count) if "system.forecast" in timetable.changed else None
        tangent = step_tangent(self._scenario, x, u, np.arange(t, t + count), values, forecast, self._own_sizes)
        if follows_path:
            dynamics[..., :n, :n], dynamics[..., :n, self._plant.past.start :] = tangent.A, 0.0
            dynamics[..., :n, :] += tangent.B @ self._arriving
            drift[..., :n] += tangent.value - apply(tangent.A, x) - apply(tangent.B, u)
            self._add_forecast_error(t, tangent, dynamics, noise)
        if is_uncertain:
            effects = tangent.per_parameter @ parameters.factor
            dynamics[..., :n, self.learned], of_step = np.split(effects, [parameters.learned], axis=-1)
            noise[..., :n, noise.shape[-1] - of_step.shape[-1] :] = of_step
            if follows_path:  # the memory adds again what that value has of the parameters' change
                drift[..., :n] -= apply(tangent.per_parameter, change)
        return dynamics, drift, noise

    def outputs(self, timetable: Timetable, t: int, y: Array) -> tuple[Array, Array]:
        """The last two of a `Linearisation`."""
        outputs, n, count = self._scenario.outputs, self._n, y.shape[1]
        slopes = np.zeros((*y.shape[:2], 0 if outputs is None else len(outputs.C), y.shape[2]))
        if outputs is None:
            return slopes, np.zeros(slopes.shape[:-1])
        if not self.nonlinearities.outputs:
            slopes[..., self._own] = np.hstack([outputs.C, outputs.D])
            return slopes, np.zeros(slopes.shape[:-1]) + outputs.offset
        parameters, (values, change) = self.nonlinearities.parameters, self._parameters(y)
        x, u, forecast = y[..., :n], y[..., self._states :], timetable.over("forecast", t, count)
        value, C, D, per_parameter = output_tangent(self._scenario, x, u, np.arange(t, t + count), values, forecast)
        slopes[..., :n], slopes[..., self._states :] = C, D
        slopes[..., self.learned] = per_parameter @ parameters.factor[:, : parameters.learned]
        return slopes, value - apply(C, x) - apply(D, u) - apply(per_parameter, change)

    def _parameters(self, y: Array) -> tuple[dict[str, Array], Array]:
        """Their estimates, kept within their ranges, where the equations hold; and those less their means."""
        parameters = self.nonlinearities.parameters
        within = np.clip(parameters.estimates(y[:, :1, self.learned]), parameters.low, parameters.high)
        return {name: within[..., k] for k, name in enumerate(parameters.names)}, within - parameters.mean

    def _added(self, timetable: Timetable, t: int, count: int) -> Array:
        """To the equations' next state: the noise's mean, and what an update has changed of the offset."""
        added = timetable.over("noise_mean", t, count)
        if "system.offset" not in timetable.changed:
            return added
        change = timetable.over("offset", t, count) - self._scenario.timetable.over("offset", t, count)
        hold = timetable.over("hold", t, count)
        return added + (apply(hold, change) if hold.shape[-1] else change)

    def _add_forecast_error(self, t: int, tangent: Tangent, dynamics: Array, noise: Array) -> None:
        """It acts through the slopes along the path, and not through those along the references."""
        if self._scenario.noise.forecast_error is None:
            return
        count = dynamics.shape[1]
        change = tangent.E - self._scenario.timetable.over("E", t, count)
        steps = map(self._scenario.noise.forecast_error_step, range(t, t + count))
        key = self._estimator.phase(t), self._scenario.noise.forecast_error.std.rhythm.phase(t), count
        read, direct = self._forecast_errors.get_or_make(key, lambda: [np.array(part) for part in zip(*steps)])
        dynamics[..., : self._n, self._plant.memory] += change @ read
        noise[..., : self._n, :] += change @ direct

    def _reference(self, t: int, count: int) -> tuple[Array, Array]:
        """The dynamics and the noise along the references."""

        def make() -> tuple[Array, Array]:
            dynamics = np.array([np.hstack(self._plant.step(t + k)) for k in range(count)])
            return dynamics[None], np.array([self._estimator.transition(t + k)[1] for k in range(count)])[None]

        return self._references.get_or_make((self._estimator.phase(t), count), make)
