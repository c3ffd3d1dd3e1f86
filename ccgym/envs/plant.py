"""The one plant step, under the single environment, the vector environment and the harness.

    plant = Plant(scenario)
    draws = stack_draws([plant.draw(rng, steps) for rng in generators])
    state = plant.start(draws.initial)
    for t in range(steps):
        commanded = policy(plant.observe(state, draws.sensor[:, t]))
        state = plant.step(state, commanded, draws.process[:, t])

Arrays have a leading batch axis, or none for a single plant.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ccgym.envs.actuator import delivered, remembered, steps_held
from ccgym.envs.equations import DrawnPlants, EquationPlant, output_errors
from ccgym.model.linalg import Array, apply, psd_factor
from ccgym.model.noise import NoiseStep
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.schedule import Schedule
from ccgym.model.system import StepFunction, call_step

# The square of a larger state, and so its cost, overflows.
DIVERGED_BEYOND = 1e150
# The noise's filter is kept for this many of its phases, and worked out afresh for the rest.
_KEPT_PHASES = 16

Product = Callable[[Array, Array], Array]

# `apply` for one vector, without its overhead.
single_product: Product = np.ndarray.dot


def batch_product(matrix: Array, vectors: Array) -> Array:
    """`apply` as one matrix product: faster, but the last bit may depend on the size of the batch.

    The result is laid out component by component, so NumPy's later loops run along the long batch axis.
    """
    return matrix.dot(vectors.T).T


class Draws(NamedTuple):
    """The white noise of one episode."""

    initial: Array  # for the spread of x0, then for a load, then for the parameters that are drawn per episode
    process: Array  # (steps, process_width); row t drives step t. Parameters that are drawn per step come last
    sensor: Array  # (steps + 1, sensor_width); row t is in y(t). With dropout, a draw for each reading comes last


def stack_draws(episodes: Sequence[Draws]) -> Draws:
    """Several episodes' draws, along a new first axis."""
    return Draws(*(np.array(part) for part in zip(*episodes)))


class PlantState(NamedTuple):
    """Everything that the future depends on. All rows of a batch are at the same time."""

    t: int
    x: Array
    applied: Array  # u(t-1), as the actuator delivered it
    memory: Array | None = None  # of correlated noise, and the load
    recent: Array | None = None  # with dead time or min_run: u(t-1), u(t-2), ... along the last axis but one
    drawn: DrawnPlants | None = None  # with uncertain parameters

    @property
    def past_inputs(self) -> Array:
        """As `recent`, but with u(t-1) even without dead time."""
        return self.applied[..., None, :] if self.recent is None else self.recent


def arriving(state: PlantState, applied: Array, delay: Array) -> Array:
    """The input that reaches the plant in the step from `state`, in which `applied` is sent."""
    if state.recent is None:
        return applied
    return np.where(delay > 0, state.recent[..., delay - 1, np.arange(len(delay))], applied)


class Plant:
    """A scenario's dynamics, actuator and sensor. It keeps no state, and overflows in silence.

    With the default product, a row's result is the same to the last bit in any batch.
    """

    def __init__(self, scenario: Scenario, product: Product = apply) -> None:
        self.scenario = scenario
        self._product = product
        system, noise, timetable = scenario.system, scenario.noise, scenario.timetable
        self._is_filtered = bool(noise.memory_size) or noise.varies
        self._noise_steps: dict[int, NoiseStep] = {}
        self._direct = np.zeros((system.n, noise.width)) if self._is_filtered else noise.factor
        self._dynamics = None if system.varies else np.hstack([system.A, system.B, self._direct])
        # A true plant of the user's holds its own offset.
        times = max(len(system.offset), len(noise.means))
        self._equations = EquationPlant(scenario) if EquationPlant.is_needed(scenario) else None
        drift = noise.means if system.step or self._equations else timetable.over("drift", 0, times)
        self._drift = Schedule(drift, scenario.period) if drift.any() else None
        self._clips = bool(np.isfinite([scenario.actuator.min, scenario.actuator.max]).any())
        self._has_levels = scenario.actuator.has_levels
        self.depth = int(max(system.delay.max(), steps_held(scenario.actuator).max()))  # of the recent inputs
        self._spread = psd_factor(scenario.x0_covariance)
        self._noise_widths = self._spread.shape[1] + noise.initial.shape[1], noise.width
        self.initial_width = self._noise_widths[0] + scenario.parameters.per_episode.width
        self.process_width = noise.width + scenario.parameters.per_step.width
        measurement = scenario.measurement
        self._sensor_rank = measurement.factor.shape[1] if measurement else 0
        self._has_sensor_offset = bool(measurement and measurement.offset.any())
        reads_outputs = measurement is not None and "C" not in scenario.given["measurement"]
        self._reads_true_outputs = reads_outputs and scenario.has_linearised_outputs
        # A reading is missing if its draw is below this. So all draws are Gaussian, as a search for rare events needs.
        self._missing_below = ndtri(measurement.dropout) if measurement and measurement.dropout.any() else np.zeros(0)
        self.sensor_width = self._sensor_rank + len(self._missing_below)

    def draw(self, rng: np.random.Generator, steps: int) -> Draws:
        """One episode's noise, all from one generator."""
        return self.draw_episode(rng, steps, rng)

    def draw_episode(self, rng: np.random.Generator, steps: int, for_dropout: np.random.Generator) -> Draws:
        """The disturbances come first: a sensor or a spread in x0 leaves them alone.

        Parameters and dropout come last, so that the noise is the same with and without them.
        """
        process = self.scenario.noise.white(rng, (steps,))
        initial = rng.standard_normal(self._noise_widths[:1])
        sensor = rng.standard_normal((steps + 1, self._sensor_rank))
        initial, process = _widened(initial, self.initial_width, rng), _widened(process, self.process_width, rng)
        return Draws(initial, process, _widened(sensor, self.sensor_width, for_dropout))

    def dropout_generator(self, rng: np.random.Generator) -> np.random.Generator:
        """For a caller that goes on drawing from `rng`, whose later noise dropout must leave alone."""
        return rng.spawn(1)[0] if self._missing_below.size else rng

    def draw_readings(self, rng: np.random.Generator, count: int, for_dropout: np.random.Generator) -> Array:
        """One time's `sensor` for each of a batch."""
        return _widened(rng.standard_normal((count, self._sensor_rank)), self.sensor_width, for_dropout)

    def draw_step(self, rng: np.random.Generator, count: int) -> Array:
        """One step's `process` for each of a batch."""
        return _widened(self.scenario.noise.white(rng, (count,)), self.process_width, rng)

    def start(self, initial: Array) -> PlantState:
        """The state at time 0."""
        scenario, batch = self.scenario, initial.shape[:-1]
        of_x0, of_load, of_parameters = np.split(initial, [self._spread.shape[1], self._noise_widths[0]], axis=-1)
        x = scenario.x0 + self._product(self._spread, of_x0)
        m, depth, noise = scenario.system.m, self.depth, scenario.noise
        applied = np.zeros((*batch, m)) + scenario.u_before
        memory = np.ascontiguousarray(self._product(noise.initial, of_load)) if noise.memory_size else None
        recent = np.zeros((*batch, depth, m)) + scenario.u_before if depth else None
        drawn = self._equations.start(of_parameters) if self._equations else None
        if drawn is None and of_parameters.size:  # which only the outputs read
            drawn = DrawnPlants(scenario.parameters.per_episode.values(np.atleast_2d(of_parameters)), None, set())
        return PlantState(0, x, applied, memory, recent, drawn)

    def observe(self, state: PlantState, sensor: Array) -> Array:
        """What a controller may see, as a new array: the state or, where there is a sensor, y with its gaps."""
        measurement, rank = self.scenario.measurement, self._sensor_rank
        if measurement is None:
            return state.x.copy()
        with np.errstate(all="ignore"):
            y = self._product(measurement.C, state.x) + self._product(measurement.factor, sensor[..., :rank])
            if self._has_sensor_offset:
                y += measurement.offset
            if self._reads_true_outputs:
                y += output_errors(self.scenario, state.x, state.applied, state.t, state.drawn)
        if self._missing_below.size:
            y[sensor[..., rank:] < self._missing_below] = np.nan
        return np.ascontiguousarray(y)

    def applied(self, state: PlantState, commanded: Array) -> Array:
        """The input that the actuator delivers."""
        actuator = self.scenario.actuator
        if self._has_levels:
            return delivered(actuator, commanded, state.past_inputs)
        return actuator.within_range(commanded) if self._clips else commanded

    def advance(self, state: PlantState, commanded: Array, process: Array) -> PlantState:
        """`step`, for a caller that has silenced NumPy's overflow warnings itself."""
        t, x, _, memory, recent, drawn = state
        product, system = self._product, self.scenario.system
        acting = applied = self.applied(state, commanded)
        if recent is not None:
            acting, recent = arriving(state, applied, system.delay), remembered(recent, applied)
        if self._equations is not None:
            process, of_parameters = np.split(process, self._noise_widths[1:], axis=-1)
            error = self._forecast_error(t, memory, process)
            x = self._equations.step(x, acting, t, error, drawn, of_parameters) + product(self._direct, process)
        elif system.step is not None:
            x = _true_step(system.step, x, acting, t) + product(self._direct, process)
        else:
            dynamics = self._dynamics_at(t) if self._dynamics is None else self._dynamics
            x = product(dynamics, np.concatenate((x, acting, process), -1))
        if self._drift is not None:
            x += self._drift.at(t)
        if memory is not None:
            read, direct, keep, write = self._noise_step(t)
            x += product(read, memory) + product(direct, process)
            memory = keep * memory + product(write, process)
        elif self._is_filtered:
            x += product(self._noise_step(t).direct, process)
        return PlantState(t + 1, x, applied, memory, recent, drawn)

    @np.errstate(all="ignore")
    def step(self, state: PlantState, commanded: Array, process: Array) -> PlantState:
        """The state one step later."""
        return self.advance(state, commanded, process)

    def _forecast_error(self, t: int, memory: Array | None, process: Array) -> Array | None:
        noise = self.scenario.noise
        if noise.forecast_error is None:
            return None
        read, direct = noise.forecast_error_step(t)
        return self._product(direct, process) + (0.0 if memory is None else self._product(read, memory))

    def _noise_step(self, t: int) -> NoiseStep:
        noise = self.scenario.noise
        phase = noise.phase(t)
        if phase >= _KEPT_PHASES:
            return noise.step(t)
        if phase not in self._noise_steps:
            self._noise_steps[phase] = noise.step(t)
        return self._noise_steps[phase]

    def _dynamics_at(self, t: int) -> Array:
        schedules = self.scenario.timetable.schedules
        return np.concatenate([schedules["A"].at(t), schedules["B"].at(t), self._direct], axis=1)


def _widened(draws: Array, width: int, rng: np.random.Generator) -> Array:
    more = width - draws.shape[-1]
    return np.concatenate([draws, rng.standard_normal((*draws.shape[:-1], more))], axis=-1) if more else draws


def _true_step(step: StepFunction, x: Array, u: Array, t: int) -> Array:
    """The user's function always gets a batch, and none of the episodes that are lost."""
    states, inputs = np.atleast_2d(x, u)
    alive = np.isfinite(states).all(axis=1) & np.isfinite(inputs).all(axis=1)
    after = np.full(states.shape, np.nan)
    if alive.any():
        after[alive] = call_step(step, states[alive], inputs[alive], t)
    return after.reshape(x.shape)
