"""Maximum likelihood from the Kalman filter's innovations, by Fisher scoring with Levenberg-Marquardt damping."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ccgym.identification.kalman import FilterModel, MeasuredSignals, interpolated, run_filter
from ccgym.model.linalg import Array, nonzero

# A sensor's variance is at least this share of its output's, since a log without noise has no likeliest model.
LEAST_VARIANCE = 1e-12
_MOST_DAMPING = 1e8
_FIRST_ROWS = 500
# Of the information with a unit diagonal: a smaller eigenvalue is the error of the differences.
_LEAST_INFORMATION = 1e-10
# A parameter with more than this share in a direction without information is not determined.
_LEAST_SHARE = 1e-4

ModelOf = Callable[[Array], FilterModel | None]


class ParameterEstimate(NamedTuple):
    theta: Array
    deviance: float  # -2 log likelihood, less its constant; infinite if the start has none
    information: Array  # Fisher's
    converged: bool


class _Point(NamedTuple):
    theta: Array
    deviance: float
    innovations: Array
    variances: Array
    penalty: float = 0.0


@np.errstate(all="ignore")
def maximise(
    model_of: ModelOf,
    data: MeasuredSignals,
    theta: Array,
    low: Array,
    high: Array,
    tolerance: float = 1e-4,
    iterations: int = 300,
    longest_step: Array | float = np.inf,
    penalty: Callable[[Array], float] | None = None,
) -> ParameterEstimate:
    """The likeliest parameters within bounds, from a start whose entries are of about unit size or less.

    `model_of` gives None where there is no model. The search ends when two steps each gain under `tolerance`.
    A `penalty` is added to the deviance.
    """
    at = partial(_point, model_of, data, penalty)
    point, information = at(np.clip(theta, low, high)), np.zeros((len(theta), len(theta)))
    scale, damping, small_gains = np.zeros(len(theta)), 1e-3, 0
    for _ in range(iterations if np.isfinite(point.deviance) else 0):
        score, information = _score(at, point, np.sqrt(np.diag(information)), high)
        # Noise that tends to zero loses its information, and must not lose its damping with it.
        scale = np.maximum(0.7 * scale, np.sqrt(np.diag(information)))
        free = (scale > 0) & ~((point.theta <= low) & (score < 0)) & ~((point.theta >= high) & (score > 0))
        scaled = information[np.ix_(free, free)] / np.outer(scale[free], scale[free])
        while damping < _MOST_DAMPING:
            step = np.zeros(len(theta))
            step[free] = np.linalg.solve(scaled + damping * np.eye(len(scaled)), (score / scale)[free]) / scale[free]
            trial = at(np.clip(point.theta + step, low, high))
            if trial.deviance < point.deviance and (np.abs(trial.theta - point.theta) <= longest_step).all():
                break
            damping *= 5
        else:
            return ParameterEstimate(point.theta, point.deviance, information, True)
        gain, expected = point.deviance - trial.deviance, 2 * score @ step - step @ information @ step
        damping = max(damping * (0.1 if gain > 0.6 * expected else 1 if gain > 0.25 * expected else 3), 1e-12)
        point, small_gains = trial, small_gains + 1 if gain < tolerance else 0
        if small_gains == 2:
            break
    return ParameterEstimate(point.theta, point.deviance, information, small_gains == 2)


@np.errstate(all="ignore")
def with_unbiased_noise(
    model_of: ModelOf, data: MeasuredSignals, found: ParameterEstimate, low: Array, high: Array, count: int
) -> ParameterEstimate:
    """The last `count` parameters, which are the noise's, again by restricted maximum likelihood.

    The likeliest noise is too small, since the other parameters are fitted to a part of it, and so are their std.
    """
    plant, noise = np.split(found.theta, [len(found.theta) - count])
    free = np.flatnonzero(((low < found.theta) & (found.theta < high))[: len(plant)])
    factor = _covariance_factor(found.information[np.ix_(free, free)])[0]
    if not (count and factor.size):
        return found
    steps = np.zeros((factor.shape[1], len(plant)))
    steps[:, free] = 1e-3 * factor.T

    def log_information(noise: Array) -> float:
        centre, *moved = (_point(model_of, data, None, np.append(plant + step, noise)) for step in (0, *steps))
        slopes = np.array([point.innovations - centre.innovations for point in moved]) / np.sqrt(centre.variances)
        return np.linalg.slogdet(slopes @ slopes.T + 1e-12 * np.eye(len(steps)))[1]

    def of_noise(noise: Array) -> FilterModel | None:
        return model_of(np.append(plant, noise))

    noise = maximise(of_noise, data, noise, low[-count:], high[-count:], 0.02, 10, penalty=log_information).theta
    at = partial(_point, model_of, data, None)
    point = at(np.append(plant, noise))
    information = _score(at, point, np.sqrt(np.diag(found.information)), high)[1]
    return ParameterEstimate(point.theta, point.deviance, information, found.converged)


def with_fitted_start(model: FilterModel, data: MeasuredSignals) -> FilterModel:
    """With the x0 that suits the first rows best. What they do not show of it stays."""
    first = data.first(int(np.isnan(data.y).all(axis=1).argmin()) + _FIRST_ROWS)
    if model.equations is not None:
        return _with_likeliest_start(model, first)
    found = run_filter(model, first)
    std = np.sqrt(nonzero(found.variances)).ravel()
    unforced = MeasuredSignals(0 * first.v, first.v_variance, 0 * first.y)
    responses = [run_filter(model._replace(x0=x0, offset=np.zeros((0, 0))), unforced) for x0 in np.eye(len(model.A))]
    slopes = np.column_stack([response.innovations.ravel() / std for response in responses])
    if not (np.isfinite(slopes).all() and np.isfinite(found.innovations).all()):
        return model
    scale = nonzero(np.linalg.norm(slopes, axis=0))
    step = np.linalg.lstsq(slopes / scale, -found.innovations.ravel() / std, rcond=1e-6)[0]
    return model._replace(x0=model.x0 + step / scale)


def with_start_as_read(model: FilterModel, data: MeasuredSignals) -> FilterModel:
    """With the least change of x0, in shares of its entries, that gives each output's first reading."""
    first = np.array([interpolated(column)[0] if np.isfinite(column).any() else np.nan for column in data.y.T])
    missed, size = first - model.C @ model.x0 - model.D @ data.v[0], nonzero(np.abs(model.x0))
    slopes = (model.C * size)[np.isfinite(missed)]
    lengths = nonzero(np.linalg.norm(slopes, axis=1))
    change = np.linalg.lstsq(slopes / lengths[:, None], missed[np.isfinite(missed)] / lengths)[0]
    return model._replace(x0=model.x0 + size * change)


def _with_likeliest_start(model: FilterModel, data: MeasuredSignals) -> FilterModel:
    size, unbounded = nonzero(np.abs(model.x0)), np.full(len(model.x0), np.inf)

    def starting_at(theta: Array) -> FilterModel:
        return model._replace(x0=theta * size)

    starts = (model.x0, with_start_as_read(model, data).x0)
    found = [maximise(starting_at, data, x0 / size, -unbounded, unbounded, 0.01, 30) for x0 in starts]
    return starting_at(min(found, key=lambda estimate: estimate.deviance).theta)


def _point(model_of: ModelOf, data: MeasuredSignals, penalty: Callable[[Array], float] | None, theta: Array) -> _Point:
    if (model := model_of(theta)) is None:
        return _Point(theta, np.inf, np.nan * data.y.ravel(), np.nan * data.y.ravel())
    innovations, variances = (part.ravel() for part in run_filter(model, data, innovations_only=True)[:2])
    added = penalty(theta) if penalty else 0.0
    deviance = float(innovations @ (innovations / variances) + np.log(variances).sum() + added)
    return _Point(theta, deviance if np.isfinite(deviance) else np.inf, innovations, variances, added)


def _score(at: Callable[[Array], _Point], point: _Point, precision: Array, high: Array) -> tuple[Array, Array]:
    """The log likelihood's gradient, and Fisher's information, by forward differences."""
    steps = np.minimum(1e-6 * np.maximum(np.abs(point.theta), 1), 1e-3 / precision)
    steps = np.maximum(steps, 1e-10 * np.abs(point.theta))
    steps = np.where(point.theta + steps > high, -steps, steps)
    std = np.sqrt(point.variances)
    of_mean, of_variance = np.zeros((2, len(steps), len(std)))
    of_penalty = np.zeros(len(steps))
    for place, step in enumerate(np.diag(steps)):
        if np.isfinite((moved := at(point.theta + step)).deviance):
            of_mean[place] = (point.innovations - moved.innovations) / (std * steps[place])
            of_variance[place] = (moved.variances / point.variances - 1) / steps[place]
            of_penalty[place] = (moved.penalty - point.penalty) / steps[place]
    white = point.innovations / std
    score = of_mean @ white + (of_variance @ (white**2 - 1) - of_penalty) / 2
    return score, of_mean @ of_mean.T + of_variance @ of_variance.T / 2


def covariance(information: Array) -> tuple[Array, Array]:
    """The estimate's covariance, and which parameters the log leaves open. Their rows of it mean nothing."""
    factor, undetermined = _covariance_factor(information)
    return factor @ factor.T, undetermined


def _covariance_factor(information: Array) -> tuple[Array, Array]:
    scale = nonzero(np.sqrt(np.diag(information)))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    known = values > _LEAST_INFORMATION
    undetermined = (vectors[:, ~known] ** 2).sum(axis=1) > _LEAST_SHARE
    return vectors[:, known] / np.sqrt(values[known]) / scale[:, None], undetermined
