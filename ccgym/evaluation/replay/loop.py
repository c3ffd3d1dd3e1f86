"""The plant under a log's disturbances and residuals, and the judging of its consecutive episodes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccgym.envs.actuator import remembered
from ccgym.envs.judge.judge import Judge, Judgement
from ccgym.envs.plant import Draws, Plant, PlantState, arriving
from ccgym.errors import InputError
from ccgym.evaluation.statistics.tally import Trajectories
from ccgym.model.equations import EquationStep
from ccgym.model.linalg import Array
from ccgym.model.noise import Noise
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.schedule import Schedule
from ccgym.model.system import call_step


class Recording(NamedTuple):
    """What a log does to a plant, from the plant's time 0 on. What is None is drawn."""

    logged: Array  # (disturbances,): whether the log has each
    forecast_errors: Array  # (steps, disturbances); 0 for those that it lacks
    state_residuals: Array | None  # (steps, n)
    sensor_residuals: Array | None  # (steps + 1, readings)
    counted: Array  # the episodes that are judged; the loop runs through the others too
    years: Array | None = None  # the time of each of those from the first step, if the log has dates


class ReplayedPlant(Plant):
    """Parameters keep their values. Its draws are not white: a step's are w and then the forecast's error."""

    def __init__(self, scenario: Scenario, recording: Recording) -> None:
        super().__init__(scenario)
        self._recording = recording

    def draw(self, rng: np.random.Generator, steps: int) -> Draws:
        logged, errors, w, v, *_ = self._recording
        white = super().draw(rng, steps)
        if w is None:
            w, drawn_errors = _drawn_noise(self.scenario, logged, rng, steps)
            errors = np.where(logged, errors, drawn_errors)
        if v is not None and self.scenario.measurement:  # the draws that are left decide which readings drop out
            white.sensor[:, : self.scenario.measurement.factor.shape[1]] = 0.0
        return white._replace(process=np.hstack([w, errors]))

    def start(self, initial: Array) -> PlantState:
        return super().start(initial)._replace(drawn=None)

    def observe(self, state: PlantState, sensor: Array) -> Array:
        seen, residuals = super().observe(state, sensor), self._recording.sensor_residuals
        return seen if residuals is None else seen + residuals[state.t]

    def advance(self, state: PlantState, commanded: Array, process: Array) -> PlantState:
        system = self.scenario.system
        w, error = np.split(process, [system.n], axis=1)
        applied = self.applied(state, commanded)
        x = model_step(self.scenario, state.x, arriving(state, applied, system.delay), error, state.t)
        return _moved(state, x + w, applied)


def model_step(scenario: Scenario, x: Array, u: Array, error: Array, t: int) -> Array:
    """The next states of a batch of one, without noise. `u` is the input that arrives, and `error` the forecast's."""
    step, at = scenario.system.step, scenario.timetable.at
    if not (np.isfinite(x).all() and np.isfinite(u).all()):
        return np.full(x.shape, np.nan)
    if isinstance(step, EquationStep):
        return step(x, u, t, error)
    if step is not None:
        return call_step(step, x, u, t) + error @ at("E", t).T
    return x @ at("A", t).T + u @ at("B", t).T + error @ at("E", t).T + at("sampled_offset", t)


def enters_through_disturbances(scenario: Scenario, table: str) -> bool:
    through = scenario.given.get(table, {}).get("through")
    return isinstance(through, str) and through == "E"


def noise_left(scenario: Scenario, logged: Array) -> Noise:
    """The noise without [forecast_error], and without what enters through the disturbances that a log has."""
    noise = scenario.noise
    if noise.load is not None and enters_through_disturbances(scenario, "load"):
        through = replace(noise.load.through, rows=noise.load.through.rows * ~logged)
        noise = replace(noise, load=replace(noise.load, through=through))
    if noise.through is None:
        return noise
    kept = np.arange(noise.through.rows.shape[2]) < len(noise.source.factor)
    means = noise.means
    if enters_through_disturbances(scenario, "noise") and logged.any():
        if logged.all():
            kept[:] = False
        elif means.any() or scenario.uses("noise.intensity"):
            raise InputError(
                'noise through "E" with a mean or an intensity cannot be replaced in part, so the log must have all '
                f"of {', '.join(scenario.system.disturbances)}"
            )
        else:
            kept[: len(logged)] = ~logged
        means = np.zeros_like(means)
    return replace(noise, means=means, through=replace(noise.through, rows=noise.through.rows * kept))


def _drawn_noise(scenario: Scenario, logged: Array, rng: np.random.Generator, steps: int) -> tuple[Array, Array]:
    """The plant's own noise, and the errors that [forecast_error] describes."""
    noise = noise_left(scenario, logged)
    w = Schedule(noise.means, scenario.period).over(0, steps).copy()
    errors = np.zeros((steps, len(logged)))
    memory = noise.initial @ rng.standard_normal(noise.initial.shape[1])
    for t, white in enumerate(noise.white(rng, (steps,))):
        read, direct, keep, write = noise.step(t)
        w[t] += read @ memory + direct @ white
        if noise.forecast_error is not None and not logged.all():
            read, direct = noise.forecast_error_step(t)
            errors[t] = read @ memory + direct @ white
        memory = keep * memory + write @ white
    return w, errors


def _moved(state: PlantState, x: Array, applied: Array) -> PlantState:
    recent = None if state.recent is None else remembered(state.recent, applied)
    return state._replace(t=state.t + 1, x=x, applied=applied, recent=recent)


def in_episodes(whole: Trajectories, steps: int, counted: Array) -> Trajectories:
    """From a batch of one long episode. An episode's last state is the next one's first."""
    times = counted[:, None] * steps + np.arange(steps + 1)
    return Trajectories(whole.states[0, times], whole.inputs[0, times[:, :-1]], whole.fell_back[0, times[:, :-1]])


@np.errstate(all="ignore")
def judge_replay(scenario: Scenario, states: Array, inputs: Array, counted: Array) -> Judgement:
    """Judge a batch of one long episode, and give its counted parts. Nothing ends, so no terminal cost is due."""
    total = inputs.shape[1]
    plant = Plant(scenario)
    judge = Judge(scenario, (1,), steps=total + scenario.horizon)
    judged = []
    before = plant.start(np.zeros((1, plant.initial_width)))._replace(x=states[:, 0])
    for t in range(total):
        after = _moved(before, states[:, t + 1], plant.applied(before, inputs[:, t]))
        step = judge.step(before, inputs[:, t], after)
        judged.append((step.excess[0], step.broken[0], step.stage_cost + step.extra_cost, np.any(step.diverged)))
        before = after
    times = counted[:, None] * scenario.steps + np.arange(scenario.steps)
    excess, broken, cost, diverged = (np.array(part)[times] for part in zip(*judged))
    return Judgement(excess, broken, cost.sum(axis=(1, 2)), diverged.any(axis=1))
