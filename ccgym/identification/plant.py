"""A scenario's plant as the Kalman filter takes it, and its residuals on a log."""

import warnings
from collections.abc import Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ccgym.errors import InputError
from ccgym.identification.kalman import FilterModel, LoggedEquations, MeasuredSignals, run_filter, signals
from ccgym.identification.likelihood import with_fitted_start
from ccgym.identification.record import LoggedData, Names
from ccgym.model.equations import SIMULATION_TOLERANCE, EquationStep
from ccgym.model.linalg import Array, nonzero
from ccgym.model.parsing.files.logs import Log
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.schedule import Schedule


class Sensor(NamedTuple):
    """The readings C x + offset that a log may have of a plant."""

    names: tuple[str, ...]
    C: Array
    offset: Array


class Residuals(NamedTuple):
    """A row per step of a log. With these as its noise, the plant turns the log's inputs into the log's readings."""

    states: Array  # the Kalman filter's, given the readings up to and with the step
    process: Array  # w(t), its mean and any load included; 0 in the last row
    sensor: Array  # a reading less that of the filter's state; NaN where it is missing
    standardised: Array  # a reading less its prediction from the rows before, in the model's standard deviations


def sensor_of(scenario: Scenario, log: Log, headers: Mapping[str, str] = {}) -> Sensor:
    """The rows of [measurement], named as the outputs or states that they read.

    Without that table, the outputs that the log has or, if it has none, the states. The Kalman filter can only
    use outputs that are affine in the states, and read nothing else.
    """
    system, outputs, measurement = scenario.system, scenario.outputs, scenario.measurement
    of_states = list(zip(system.states, np.eye(system.n), np.zeros(system.n)))
    of_outputs = []
    if outputs is not None:
        is_usable = np.count_nonzero(outputs.D, axis=1) == 0
        if outputs.equations:
            is_usable &= outputs.equations.are_constant_matrices
        of_outputs = list(compress(zip(outputs.names, outputs.C, outputs.offset), is_usable))
        if measurement and "C" not in scenario.given["measurement"] and not is_usable.all():
            return Sensor((), np.zeros((0, system.n)), np.zeros(0))
    if measurement is None:
        logged = [[row for row in rows if log.header(row[0], headers)] for rows in (of_outputs, of_states)]
        rows = logged[0] or logged[1]
        C = np.reshape([C for _, C, _ in rows], (-1, system.n))
        return Sensor(tuple(name for name, _, _ in rows), C, np.array([offset for _, _, offset in rows]))
    names: list[str] = []
    for place, row in enumerate(measurement.C):
        alike = [name for name, C, _ in of_outputs + of_states if np.array_equal(C, row) and name not in names]
        names.append(next((name for name in alike if log.header(name, headers)), [*alike, f"y{place + 1}"][0]))
    return Sensor(tuple(names), measurement.C, measurement.offset)


def names_in(scenario: Scenario, sensor: Sensor) -> Names:
    return Names(scenario.system.inputs, scenario.system.disturbances, sensor.names)


def signal_names(scenario: Scenario) -> tuple[str, ...]:
    system, outputs = scenario.system, scenario.outputs
    return (outputs.names if outputs else ()) + system.states + system.inputs + system.disturbances


def check_filterable(scenario: Scenario) -> None:
    system = scenario.system
    if isinstance(system.step, EquationStep):
        return
    if system.step is not None:
        raise InputError("system.step: expected matrices or equations, as the filter needs, but found a function")
    if system.varies or system.E.ndim == 3:
        raise InputError("system: expected coefficients that stay the same over the log, but they change with time")


def signals_of(scenario: Scenario, record: LoggedData, time: int) -> MeasuredSignals:
    """`time` is the scenario's at the first row. A disturbance without a column follows its forecast."""
    system = scenario.system
    forecast = Schedule(system.forecast, scenario.period).over(time, len(record))
    d = np.where(np.isnan(record.d).all(axis=0), forecast, record.d)
    return signals(scenario.actuator.within_range(record.u), d, record.y, system.delay)


def plain_model(scenario: Scenario, sensor: Sensor, time: int, rows: int) -> FilterModel:
    """Without noise."""
    system = scenario.system
    if isinstance(system.step, EquationStep):
        A, BE = np.zeros((system.n, system.n)), np.zeros((system.n, system.m + len(system.disturbances)))
        model = assembled(A, BE, np.zeros((1, system.n)), sensor, scenario.x0)
        return model._replace(equations=LoggedEquations(system.step, {}, time))
    offset = Schedule(system.stated_offset, scenario.period).over(time, rows)
    if system.equations and system.equations.reads_time:  # the scenario has it for one episode only
        offset = system.equations.matrices(step=time + np.arange(rows)).offset
    offset = offset if system.hold is None else offset @ system.hold.T
    return assembled(system.A, np.hstack([system.B, system.E]), offset, sensor, scenario.x0)


def assembled(A: Array, BE: Array, offset: Array, sensor: Sensor, x0: Array) -> FilterModel:
    """From sampled matrices, and an offset with one row or with one per step."""
    B = np.column_stack([BE, offset[0]])
    D = np.column_stack([np.zeros((len(sensor.C), BE.shape[1])), sensor.offset])
    change = offset - offset[0] if (offset != offset[0]).any() else np.zeros((0, 0))
    return FilterModel(A, B, sensor.C, D, np.zeros(A.shape), np.zeros((len(D), len(D))), x0, change)


def own_noise(scenario: Scenario, **changes: Any) -> Scenario:
    """With only the noise that a log's disturbances do not stand for, and as little else as there can be."""
    keys = {key: scenario.given.get(key) for key in ("x0", "period", "parameters", "outputs", "measurement", "load")}
    # Nonlinear equations may have no value without a forecast.
    forecast = scenario.system.forecast[:1] if scenario.system.step and scenario.system.disturbances else None
    keys["system"] = {**scenario.given["system"], "forecast": forecast}
    noise = scenario.given["noise"]
    keys["noise"] = {"std": 0} if str(noise.get("through")) == "E" else noise
    cost = {"Q": 1, "R": 1, "x_ref": scenario.cost.x_ref[0], "u_ref": scenario.cost.u_ref[0]}
    with warnings.catch_warnings(action="ignore"):  # they were given for the scenario itself, or are about its steps
        return Scenario(**keys | changes, horizon=1, steps=1, cost=cost)


def with_noise(model: FilterModel, scenario: Scenario) -> FilterModel:
    """With the scenario's noise and load, whose memory becomes more states, and its sensor's noise."""
    noise = scenario.noise
    if noise.varies or noise.stacked_factor is not None:
        raise InputError("noise: expected it to be the same at every step of the log, but it is stacked or scheduled")
    read, direct, keep, write = noise.step(1)
    n, more = len(model.A), (0, len(keep))
    B, factor = np.pad(model.B, [more, (0, 0)]), np.vstack([direct, write])
    B[:n, -1] += noise.mean
    return FilterModel(
        np.block([[model.A, read], [np.zeros(read.T.shape), np.diag(keep)]]),
        B,
        np.pad(model.C, [(0, 0), more]),
        model.D,
        factor @ factor.T,
        scenario.measurement.covariance if scenario.measurement else model.R,
        np.pad(model.x0, more),
        np.pad(model.offset, [(0, 0), more]),
        model.equations,
    )


def residuals(scenario: Scenario, sensor: Sensor, record: LoggedData, time: int) -> Residuals:
    """At the parameters' values. The state at the first row is fitted, and `time` is the scenario's there."""
    check_filterable(scenario)
    plain, data = plain_model(scenario, sensor, time, len(record)), signals_of(scenario, record, time)
    model = with_noise(plain, own_noise(scenario))
    # Where the model has no noise, the state must still follow exact readings.
    if scenario.measurement is None:
        least = 1e-12 * nonzero(np.var(np.diff(np.nan_to_num(record.y), axis=0), axis=0))
        pushes = np.linalg.pinv(model.C) * np.sqrt(least)
        model = model._replace(Q=model.Q + pushes @ pushes.T)
    found = run_filter(with_fitted_start(model, data), data)
    states = found.states[:, : scenario.system.n]
    expected = states @ plain.A.T + data.v @ plain.B.T + (plain.offset if len(plain.offset) else 0)
    if (equations := plain.equations) is not None:
        expected = equations.step.solved(equations.points(states, data.v), (), SIMULATION_TOLERANCE)[0][..., 0]
        for row in np.flatnonzero(np.isnan(expected[:-1, 0]))[:1]:
            raise InputError(f"system.equations: the filter's estimate leaves their domain at {record.place(int(row))}")
    return Residuals(
        states,
        np.vstack([states[1:], expected[-1:]]) - expected,
        record.y - states @ sensor.C.T - sensor.offset,
        (record.y - found.predictions) / np.sqrt(nonzero(found.prediction_variances)),
    )
