"""A forecast for disturbances that have none, and its error, from their own past."""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array, nonzero

# A time of the period needs this many values for a mean and a spread of its own.
LEAST_VALUES = 3
_MOST_CORRELATION = 0.9999


class Forecast(NamedTuple):
    """The error is std z, where z has unit variance and is autoregressive."""

    mean: Array  # (times of the period, disturbances)
    std: Array
    correlation: Array  # of each z with itself a step before
    cross_correlation: Array
    follows_period: Array  # of each disturbance; otherwise the log is too short, and it is the same at all times

    def predictions(self, d: Array, time: int) -> tuple[Array, Array, Array, Array]:
        """For rows from this time on: the mean and the std of each, and then both given the row before."""
        phase = (time + np.arange(len(d))) % len(self.mean)
        mean, std = self.mean[phase], self.std[phase]
        before = np.vstack([np.full(d.shape[1], np.nan), _standardised(d, mean, std)[:-1]])
        correlation = np.where(np.isnan(before), 0, self.correlation)
        return mean, std, mean + std * correlation * np.nan_to_num(before), std * np.sqrt(1 - correlation**2)


def fit_forecast(d: Array, period: int | None, time: int) -> Forecast:
    """`time` is that of the first row."""
    times = period or 1
    phase = (time + np.arange(len(d))) % times
    mean, std = np.zeros((2, times, d.shape[1]))
    follows_period = np.zeros(d.shape[1], dtype=bool)
    for place, column in enumerate(d.T):
        groups, values = phase[~np.isnan(column)], column[~np.isnan(column)]
        follows_period[place] = np.bincount(groups, minlength=times).min() >= LEAST_VALUES
        groups = groups * follows_period[place]
        count = np.bincount(groups)
        # From the first value, a constant has no spread at all, not one of round-off.
        first = values[np.unique(groups, return_index=True)[1]]
        centre = first + np.bincount(groups, values - first[groups]) / count
        variance = np.bincount(groups, (values - centre[groups]) ** 2) / (count - 1)
        # A new value is also off by the error of the mean.
        mean[:, place], std[:, place] = centre, np.sqrt(variance * (1 + 1 / count))

    z = _standardised(d, mean[phase], std[phase])
    correlation = np.diag(_correlations(z[1:], z[:-1])).clip(-_MOST_CORRELATION, _MOST_CORRELATION)
    # What is new in the errors must have a covariance, which limits how alike errors of unlike memory can be.
    kept = 1 - np.outer(correlation, correlation)
    values, vectors = np.linalg.eigh((_correlations(z, z) + np.diag(np.isnan(z).all(axis=0))) * kept)
    between = (vectors * np.maximum(values, 0.01 * kept.diagonal().min())) @ vectors.T / kept
    scale = np.sqrt(np.diag(between))
    return Forecast(mean, std, correlation, between / np.outer(scale, scale), follows_period)


def _standardised(d: Array, mean: Array, std: Array) -> Array:
    """Missing where there is no spread, as for sunshine at night."""
    return np.where(std > 0, (d - mean) / nonzero(std), np.nan)


def _correlations(first: Array, second: Array) -> Array:
    """Between the columns of two arrays without a mean, each pair over the rows that both have."""
    a, b = np.nan_to_num(first), np.nan_to_num(second)
    return a.T @ b / nonzero(np.sqrt(((a**2).T @ ~np.isnan(second)) * (~np.isnan(first).T @ b**2)))
