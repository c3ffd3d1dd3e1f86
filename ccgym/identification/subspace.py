"""Starts for the search, from linear regressions: dead times, and a model by the predictor-based subspace method."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ccgym.identification.kalman import FilterModel, MeasuredSignals, interpolated
from ccgym.model.linalg import Array

LONGEST_DELAY = 100
# The best of so many dead times gains up to this in deviance for an input without effect.
_BY_CHANCE = 16
# Rows for each coefficient of a regression.
_ROWS_EACH = 4


def likely_delays(data: MeasuredSignals, inputs: int) -> Array:
    """For each of the first columns of v, the dead time at which a few of its values best predict the outputs."""
    rows, p = data.y.shape
    v, longest = data.v[:, :-1], min(LONGEST_DELAY, rows // 8)
    lags = int(np.clip(rows // (10 * (p + v.shape[1])), 1, 10))
    width = min(lags, 3)
    usable = _usable(data, longest + lags)
    y = _without_gaps(data.y)
    past_y, past_v = (_past(part, longest + lags)[:, :, ::-1] for part in (y, v))
    fixed = np.column_stack([past_y[usable, :, :lags].reshape(len(usable), -1), np.ones(len(usable))])
    targets = y[longest + lags :][usable]
    delay = np.zeros(v.shape[1], dtype=int)
    for moved in [*range(inputs)] * min(inputs, 2):
        others = [past_v[usable, j, lag : lag + width] for j, lag in enumerate(delay) if j != moved]
        both = np.hstack([targets, past_v[usable, moved]])
        left = _regression(np.hstack([fixed, *others]), both)[1]
        errors = (_regression(left[:, p + lag : p + lag + width], left[:, :p])[1] for lag in range(longest + 1))
        deviance = np.array([len(usable) * np.log(np.sum(error**2, axis=0) + 1e-300).sum() for error in errors])
        delay[moved] = deviance.argmin() if deviance.min() < deviance[0] - _BY_CHANCE else 0
    return delay[:inputs]


def subspace_model(data: MeasuredSignals, order: int, lags: int) -> FilterModel:
    """The states are the combinations of the last `lags` rows that best predict the outputs ahead.

    This is PBSID (Chiuso, 2007), which feedback in the log does not bias. Q and R are a rough split of the noise.
    """
    rows, y = len(data.y), _without_gaps(data.y)
    z = np.hstack([y, data.v[:, :-1]])
    lags = max(min(lags, rows // (_ROWS_EACH * z.shape[1])), order)
    usable = _usable(data, lags)
    past = _past(z, lags).transpose(0, 2, 1).reshape(rows - lags, -1)  # the oldest row first
    past, y, v = past - past[usable].mean(axis=0), y[lags:], data.v[lags:]
    markov = _regression(past[usable], y[usable] - y[usable].mean(axis=0))[0]
    shifts = range(0, past.shape[1], z.shape[1])
    ahead = past @ np.vstack([np.pad(markov, [(0, 0), (shift, 0)])[:, : past.shape[1]] for shift in shifts]).T
    x = ahead @ np.linalg.eigh(ahead[usable].T @ ahead[usable])[1][:, ::-1][:, :order]

    output, e = _regression(np.hstack([x, v[:, -1:]])[usable], y[usable])
    now = usable[usable < len(x) - 1]
    dynamics, w = _regression(np.hstack([x, v])[now], x[now + 1])
    A, B = np.hsplit(dynamics, [order])
    D = np.pad(output[:, order:], [(0, 0), (v.shape[1] - 1, 0)])
    return FilterModel(A, B, output[:, :order], D, w.T @ w / len(w), e.T @ e / len(e) / 2, np.zeros(order))


def _without_gaps(y: Array) -> Array:
    return np.column_stack([interpolated(column) for column in y.T])


def _past(z: Array, lags: int) -> Array:
    """(row, column, lag): for each row from `lags` on, the rows before it."""
    return sliding_window_view(z[:-1], lags, axis=0)


def _usable(data: MeasuredSignals, lags: int) -> Array:
    """The rows, counted from `lags`, that lie outside long gaps. If they are few, all rows."""
    present: Any = ~np.isnan(data.y).all(axis=1) & ~data.v_variance.any(axis=1)
    usable = np.flatnonzero(present[lags:] & (_past(present, lags).mean(axis=1) >= 0.5))
    return usable if len(usable) > present.sum() / 2 else np.arange(len(present) - lags)


def _regression(regressors: Array, targets: Array) -> tuple[Array, Array]:
    """The coefficients, with a row per target, and the errors."""
    coefficients = np.linalg.lstsq(regressors.T @ regressors, regressors.T @ targets, rcond=1e-13)[0]
    return coefficients.T, targets - regressors @ coefficients
