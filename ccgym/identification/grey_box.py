"""The parameters of a plant's equations, its start and its noise, from a log."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ccgym.errors import InputError
from ccgym.identification.kalman import FilterModel, interpolated, run_filter, slopes_at_start, without_blind_rows
from ccgym.identification.likelihood import (
    LEAST_VARIANCE,
    ParameterEstimate,
    covariance,
    maximise,
    with_fitted_start,
    with_start_as_read,
    with_unbiased_noise,
)
from ccgym.identification.plant import Sensor, assembled, own_noise, plain_model, signals_of, with_noise
from ccgym.identification.record import LoggedData
from ccgym.model.dynamics import integrated_covariance, zero_order_hold
from ccgym.model.linalg import Array, nonzero
from ccgym.model.scenario import Scenario

# The variances of the plant's and of the sensor's noise that searches start from, in their typical sizes.
_NOISE_STARTS = ((1.0, 0.1), (1e-2, 1.0), (0.0, 1.0))
# A positive parameter is searched within this many powers of e of its guess, and by so many at a time.
_WIDEST, _LONGEST_STEP = 20.0, 1.5
_OTHER_GUESSES = 3.5


class GreyBox(NamedTuple):
    values: dict[str, float]
    covariance: Array  # of the values, in the directions that the log shows
    undetermined: Array  # of each value, whether the log leaves it open
    x0: Array
    sensor: Sensor  # at these values
    noise: Array | None  # each state's variance or intensity; None if the model gives its own
    sensor_noise: Array | None  # variances
    converged: bool


def guessed(scenario: Scenario) -> dict[str, dict[str, float]]:
    stated = scenario.given.get("parameters", {})
    return {name: keys for name, keys in stated.items() if isinstance(keys, dict) and "guess" in keys}


def has_intensity(scenario: Scenario) -> bool:
    """Whether fitted noise acts throughout a step. That of nonlinear equations is added after it, as simulated."""
    return scenario.system.hold is not None and scenario.system.step is None


def fit_model(
    scenario: Scenario, sensor: Sensor, record: LoggedData, time: int, fits_noise: bool, report: Callable[[str], None]
) -> GreyBox:
    """Whatever has a guess, and the noise that the model leaves out. `time` is the scenario's at the first row."""
    search = _Search(scenario, sensor, record, time, fits_noise)
    found = []
    for count, shares in enumerate(_NOISE_STARTS if fits_noise else _NOISE_STARTS[:2], 1):
        report(f"search {count}")
        found.append(search.run(search.start(*shares), 0.01))
    best = min(found, key=lambda estimate: estimate.deviance)
    if not np.isfinite(best.deviance):
        causes = "overflows, leaves its equations' domain," if scenario.system.step else "overflows,"
        raise InputError(
            f"with these guesses the model gives the log no likelihood: it {causes} or has no noise in an output"
        )
    # Where a response is far too quick or too slow for the log, the likelihood is flat and leads nowhere.
    if search.is_positive.any() and search.is_flat(best):
        for shift in (-_OTHER_GUESSES, _OTHER_GUESSES):
            report("search from other guesses")
            other = search.run(search.start(*_NOISE_STARTS[0], shift), 0.01)
            best = other if other.deviance < best.deviance - 1 else best
    best, count = search.run(best.theta, 1e-4), len(best.theta) - search.cuts[1]
    return search.result(with_unbiased_noise(search.model, search.data, best, search.low, search.high, count))


class _Search:
    """theta is the parameters, x0, and the variances of the plant's and the sensor's noise, in their typical sizes.

    A parameter that must be positive is there by its logarithm, so that a guess may be far off.
    """

    def __init__(self, scenario: Scenario, sensor: Sensor, record: LoggedData, time: int, fits_noise: bool) -> None:
        self.scenario, self.sensor, self.time = scenario, sensor, time
        self.data, stated = signals_of(scenario, record, time), guessed(scenario)
        logged = np.hstack([record.u, record.d[:, np.isfinite(record.d).any(axis=0)]])
        self.data = self.data._replace(y=without_blind_rows(record.y, logged, int(scenario.system.delay.max())))
        self.names = list(stated)
        self.guess = np.array([keys["guess"] for keys in stated.values()])
        low = np.array([keys.get("low", keys.get("min", -np.inf)) for keys in stated.values()])
        high = np.array([keys.get("high", keys.get("max", np.inf)) for keys in stated.values()])
        self.bounds, self.is_positive = (low, high), (low >= 0) & (self.guess > 0)
        self.size = nonzero(np.abs(self.guess))
        self.fits_noise, self.fits_sensor = fits_noise, scenario.measurement is None
        self.plant = lru_cache(2 * len(stated) + 2 * scenario.system.n + 2)(self._plant)

        if (first := self.plant(tuple(self.guess))) is None:
            raise InputError("parameters: expected guesses at which the equations are finite")
        model, effects = first
        y = np.column_stack([interpolated(column) for column in record.y.T])
        self.sensor_size = nonzero(np.var(np.diff(y, axis=0), axis=0) / 2)
        n, p = len(model.A), len(model.C)
        A = np.nan_to_num(slopes_at_start(with_start_as_read(model, self.data), self.data))
        seen = np.vstack([model.C @ np.linalg.matrix_power(A, power) for power in range(n)])
        seen = seen / np.sqrt(np.tile(self.sensor_size, n))[:, None]
        self.noise_size = 1 / nonzero(np.array([np.trace(seen @ effect @ seen.T) for effect in effects]))
        self.x0_size = nonzero(np.abs(model.x0))
        self.cuts = np.cumsum([len(stated), n, len(effects)])

        with np.errstate(all="ignore"):
            ends = [self._searched(end) for end in (low, high)]
        ends = [np.where(self.is_positive, end.clip(-_WIDEST, _WIDEST), end) for end in ends]
        least = (LEAST_VARIANCE * nonzero(np.var(y, axis=0)) / self.sensor_size)[: p * self.fits_sensor]
        self.low = np.concatenate([ends[0], np.full(n, -np.inf), np.zeros(len(effects)), least])
        self.high = np.concatenate([ends[1], np.full(len(self.low) - len(stated), np.inf)])

    def _searched(self, values: Array) -> Array:
        return np.where(self.is_positive, np.log(np.where(self.is_positive, values / self.size, 1)), values / self.size)

    def _values(self, searched: Array) -> Array:
        values = np.where(self.is_positive, np.exp(searched * self.is_positive), searched) * self.size
        return values.clip(*self.bounds)

    def _plant(self, numbers: tuple[float, ...]) -> tuple[FilterModel, Array] | None:
        """The model with the noise that it gives, and the Q of a unit of each variance that is fitted."""
        scenario, system, sensor, rows = self.scenario, self.scenario.system, self.sensor, len(self.data.y)
        values, outputs = dict(zip(self.names, map(float, numbers))), scenario.outputs
        if outputs and outputs.equations and "C" not in scenario.given.get("measurement", {}):
            sensor = self._sensor(values)
        if system.equations is None or system.step is not None:
            rate, model = scenario.given["system"].get("A"), plain_model(scenario, sensor, self.time, rows)
            if model.equations is not None:
                model = model._replace(equations=model.equations._replace(parameters=values))
        else:
            times = self.time + np.arange(rows if system.equations.reads_time else 1)
            A, B, E, offset = system.equations.matrices(values, times)
            rate = A[0]
            if not all(np.isfinite(part).all() for part in (A, B, E, offset)):
                return None
            A, hold = (rate, np.eye(system.n)) if system.hold is None else zero_order_hold(rate, system.dt or 1)
            model = assembled(A, hold @ np.hstack([B[0], E[0]]), offset @ hold.T, sensor, scenario.x0)
        if not np.isfinite(model.A).all():
            return None
        if not self.fits_noise or scenario.noise.has_load:
            try:
                model = with_noise(model, own_noise(scenario, parameters=scenario.parameters.values | values))
            except InputError:
                if numbers == tuple(self.guess):
                    raise
                return None
        elif scenario.measurement:
            model = model._replace(R=scenario.measurement.covariance)
        effects = np.zeros((system.n * self.fits_noise, *model.A.shape))
        for effect, unit in zip(effects, map(np.diag, np.eye(system.n))):
            if has_intensity(scenario):
                unit = integrated_covariance(np.reshape(rate, unit.shape), unit, system.dt or 1)
            effect[: system.n, : system.n] = unit
        return model, effects

    def _sensor(self, values: dict[str, float]) -> Sensor:
        outputs, sensor = self.scenario.outputs, self.sensor
        assert outputs is not None and outputs.equations is not None
        if not set(sensor.names) <= set(outputs.names):
            return sensor
        C, _, _, offset = outputs.equations.matrices(values)
        rows = [outputs.names.index(name) for name in sensor.names]
        has_own_offset = "offset" in self.scenario.given.get("measurement", {})
        return Sensor(sensor.names, C[rows], sensor.offset if has_own_offset else offset[rows])

    def model(self, theta: Array) -> FilterModel | None:
        searched, x0, noise, sensor_noise = np.split(theta, self.cuts)
        if (plant := self.plant(tuple(self._values(searched)))) is None:
            return None
        model, effects = plant
        R = np.diag(sensor_noise * self.sensor_size) if self.fits_sensor else model.R
        return model._replace(x0=x0 * self.x0_size, Q=model.Q + np.tensordot(noise * self.noise_size, effects, 1), R=R)

    def start(self, noise: float, sensor_noise: float, shift: float = 0.0) -> Array:
        """`shift` is added to the logarithms of the guesses."""
        count, states, _ = self.cuts
        theta = np.full(len(self.low), sensor_noise)
        theta[:count], theta[count:states], theta[states : self.cuts[2]] = self._searched(self.guess), 0, noise
        theta[:count] += shift * self.is_positive
        theta[count : count + self.scenario.system.n] = self.scenario.x0 / self.x0_size[: self.scenario.system.n]
        if (model := self.model(theta)) is not None:
            # A nonlinear plant's start would be drawn far away, to make up for the guesses.
            with_start = with_fitted_start if model.equations is None else with_start_as_read
            theta[count:states] = with_start(model, self.data).x0 / self.x0_size
        return theta

    def run(self, theta: Array, tolerance: float) -> ParameterEstimate:
        longest = np.full(len(theta), np.inf)
        longest[: len(self.names)][self.is_positive] = _LONGEST_STEP
        return maximise(self.model, self.data, theta, self.low, self.high, tolerance, longest_step=longest)

    def is_flat(self, estimate: ParameterEstimate) -> bool:
        """Whether a positive parameter is not known to within a factor of e."""
        spread, undetermined = covariance(estimate.information)
        return bool((undetermined | (np.diag(spread) > 1))[: len(self.names)][self.is_positive].any())

    def result(self, estimate: ParameterEstimate) -> GreyBox:
        searched, _, noise, sensor_noise = np.split(estimate.theta, self.cuts)
        values, count, n = self._values(searched), len(searched), self.scenario.system.n
        spread, undetermined = covariance(estimate.information)
        slope = np.where(self.is_positive, values, self.size)
        model = self.model(estimate.theta)
        assert model is not None
        # A start that is known less well than its state ever moves is no better than the model's.
        moves = np.ptp(run_filter(model, self.data).states[1:], axis=0)
        of_x0 = slice(count, self.cuts[1])
        is_shown = ~undetermined[of_x0] & (np.diag(spread)[of_x0] < (moves / self.x0_size) ** 2)
        return GreyBox(
            dict(zip(self.names, map(float, values))),
            spread[:count, :count] * np.outer(slope, slope),
            undetermined[:count],
            np.where(is_shown[:n], model.x0[:n], self.scenario.x0),
            Sensor(self.sensor.names, model.C[:, :n], model.D[:, -1]),
            noise * self.noise_size if self.fits_noise else None,
            sensor_noise * self.sensor_size if self.fits_sensor else None,
            estimate.converged,
        )
