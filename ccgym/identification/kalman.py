"""The Kalman filter of a linear plant over a log with missing values, in time linear in the rows."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import binary_opening

from ccgym.model.linalg import Array, nonzero

# The covariance at the first row is that of a filter which has run for this long.
_WARM_UP = 100
# A covariance that changes by less than this share in a step has settled.
_SETTLED = 1e-13
_FIRST_ROWS = 500
_LONG_GAP = 5


class LinearModel(NamedTuple):
    """x(t+1) = A x + B v + offset + w and y = C x + D v + e, from x0. w and e are white, with covariances Q and R."""

    A: Array
    B: Array
    C: Array
    D: Array
    Q: Array
    R: Array
    x0: Array
    offset: Array = np.zeros((0, 0))  # a row per step, or none


class MeasuredSignals(NamedTuple):
    """A row per step."""

    v: Array  # the inputs as they arrive, the disturbances, and a 1 for offsets
    v_variance: Array  # of an entry of v that was missing and is filled in; otherwise 0
    y: Array  # NaN where missing


class Filtered(NamedTuple):
    """A row per step."""

    innovations: Array  # each output less its mean given the past and the outputs to its left; 0 where missing
    variances: Array  # of the innovations; 1 where missing
    predictions: Array  # of y, from earlier rows alone
    prediction_variances: Array
    states: Array  # given the rows up to and with this one


def signals(u: Array, d: Array, y: Array, delay: Array) -> MeasuredSignals:
    """From inputs, disturbances and outputs with missing values. The inputs before the first row are missing too."""
    arriving = [np.concatenate([np.full(lag, np.nan), column])[: len(y)] for column, lag in zip(u.T, delay)]
    columns = [_filled(column) for column in (*arriving, *d.T, np.ones(len(y)))]
    v, variance = (np.column_stack(part) for part in zip(*columns))
    return MeasuredSignals(v, variance, np.array(y, dtype=float, order="C"))


def without_blind_rows(y: Array, v: Array, delay: int) -> Array:
    """The readings, less those that unknown inputs drive: from before the log, or from a long gap in it.

    Their variance is only a bound, which a fit would lower by making the inputs weaker.
    """
    gaps = binary_opening(np.isnan(v), np.ones((_LONG_GAP, 1))).any(axis=1)
    blind = np.convolve(gaps, [0] + [1] * (delay + 1))[: len(y)] > 0
    blind[1 : delay + 1] = True
    kept = np.where(blind[:, None], np.nan, y)
    return kept if (2 * np.isfinite(kept).sum(axis=0) >= np.isfinite(y).sum(axis=0)).all() else y


def interpolated(column: Array) -> Array:
    known = np.flatnonzero(~np.isnan(column))
    return np.interp(np.arange(len(column)), known, column[known]) if len(known) else np.zeros(len(column))


def _filled(column: Array) -> tuple[Array, Array]:
    """A column without gaps, and the variance of a white noise that covers the error of filling them."""
    missing = np.isnan(column)
    steps = np.diff(column[~missing])
    if not (missing.any() and steps.size):
        return interpolated(column), np.zeros(len(column))
    gap = np.cumsum(~missing)
    length = np.bincount(gap, weights=missing)[gap] * missing
    error = np.minimum(np.mean(steps**2) * length, 2 * np.nanvar(column))
    # The error may have one sign throughout a gap, and then adds up faster than white noise by the gap's length.
    return interpolated(column), error * length


def run_filter(model: LinearModel, data: MeasuredSignals, *, innovations_only: bool = False) -> Filtered:
    (rows, p), n = data.y.shape, len(model.A)
    assert len(model.offset) == 0 or len(model.offset) >= rows
    kept = 0 if innovations_only else rows
    found = Filtered(*(np.empty(shape) for shape in [(rows, p), (rows, p), (kept, p), (kept, p), (kept, n)]))
    _compiled()(*(np.array(part, dtype=float, order="C") for part in model), *data, *found)
    return found


def with_fitted_start(model: LinearModel, data: MeasuredSignals) -> LinearModel:
    """With the x0 that suits the first rows best. What they do not show of it stays."""
    first = MeasuredSignals(*(part[: np.isnan(data.y).all(axis=1).argmin() + _FIRST_ROWS] for part in data))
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


@cache
def _compiled() -> Callable[..., None]:
    from numba import njit

    try:
        return njit(_filter, cache=True, error_model="numpy")
    except RuntimeError:  # there is no folder to keep it in
        return njit(_filter, error_model="numpy")


def _filter(A: Any, B: Any, C: Any, D: Any, Q: Any, R: Any, x0: Any, offset: Any,
            v: Any, v_variance: Any, y: Any, innovations: Any, variances: Any,
            predictions: Any, prediction_variances: Any, states: Any) -> None:  # fmt: skip
    """The joint Gaussian of (x, y) is conditioned on one output after another, so any of them may be missing."""
    (n, k), p = B.shape, len(C)
    x, mean = x0.copy(), np.zeros(n + p)
    P, AP, joint = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n + p, n + p))
    gains, conditional, marginal = np.zeros((p, n + p)), np.zeros(p), np.zeros(p)
    settled = False
    for t in range(-_WARM_UP, len(y)):
        complete = True
        if t >= 0:
            for j in range(p):
                complete &= not np.isnan(y[t, j])
            for j in range(k):
                complete &= v_variance[t, j] == 0

        if not (settled and complete):
            for i in range(n):
                for j in range(n):
                    joint[i, j] = P[i, j]
                for j in range(p):
                    total = 0.0
                    for s in range(n):
                        total += P[i, s] * C[j, s]
                    joint[i, n + j] = joint[n + j, i] = total
            for i in range(p):
                for j in range(p):
                    total = R[i, j]
                    for s in range(n):
                        total += C[i, s] * joint[s, n + j]
                    joint[n + i, n + j] = total
                marginal[i] = joint[n + i, n + i]
            for j in range(p):
                conditional[j] = joint[n + j, n + j]
                informs = conditional[j] > 0 and (t < 0 or not np.isnan(y[t, j]))
                for i in range(n + p):
                    gains[j, i] = joint[i, n + j] / conditional[j] if informs else 0.0
                for i in range(n + p):
                    for s in range(n + p):
                        joint[i, s] -= gains[j, i] * gains[j, s] * conditional[j]
            for i in range(n):
                for j in range(n):
                    total = 0.0
                    for s in range(n):
                        total += A[i, s] * joint[s, j]
                    AP[i, j] = total
            settled = complete
            for i in range(n):
                for j in range(i + 1):
                    total = Q[i, j]
                    for s in range(n):
                        total += AP[i, s] * A[j, s]
                    if not complete:
                        for s in range(k):
                            total += B[i, s] * v_variance[t, s] * B[j, s]
                    settled &= (total - P[i, j]) ** 2 <= _SETTLED**2 * P[i, i] * P[j, j]
                    P[i, j] = P[j, i] = total
        if t < 0:
            continue

        for i in range(n):
            mean[i] = x[i]
        for j in range(p):
            total = 0.0
            for s in range(n):
                total += C[j, s] * x[s]
            for s in range(k):
                total += D[j, s] * v[t, s]
            mean[n + j] = total
            if len(states):
                predictions[t, j], prediction_variances[t, j] = total, marginal[j]
        for j in range(p):
            if np.isnan(y[t, j]):
                innovations[t, j], variances[t, j] = 0.0, 1.0
                continue
            innovation = y[t, j] - mean[n + j]
            innovations[t, j], variances[t, j] = innovation, conditional[j]
            for i in range(n + p):
                mean[i] += gains[j, i] * innovation
        for i in range(n):
            total = offset[t, i] if len(offset) else 0.0
            for s in range(n):
                total += A[i, s] * mean[s]
            for s in range(k):
                total += B[i, s] * v[t, s]
            x[i] = total
            if len(states):
                states[t, i] = mean[i]
