"""The Kalman filter of a plant over a log with missing values, in time linear in the rows."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_opening

from ccgym.model.equations import EquationStep
from ccgym.model.linalg import Array

# The covariance at the first row is that of a filter which has run for this long.
_WARM_UP = 100
# The error of a substep of nonlinear equations, as a share of how far the state moves.
_TOLERANCE = 1e-7
_LONG_GAP = 5


class LoggedEquations(NamedTuple):
    """Nonlinear equations over a log."""

    step: EquationStep
    parameters: dict[str, float]  # in place of their own values
    time: int  # the scenario's at the first row

    def points(self, x: Array, v: Array) -> Array:
        """One for each row of v. x may have further states after those of the equations."""
        equations = self.step.equations
        u, d, _ = np.split(v, [len(equations.inputs), -1], axis=1)
        times = self.time + np.arange(len(v))
        return equations.points(x[..., : len(equations.states)], u, d, times, self.parameters)


class FilterModel(NamedTuple):
    """x(t+1) = A x + B v + offset + w and y = C x + D v + e, from x0. w and e are white, with covariances Q and R."""

    A: Array
    B: Array
    C: Array
    D: Array
    Q: Array
    R: Array
    x0: Array
    offset: Array = np.zeros((0, 0))  # a row per step, or none
    equations: LoggedEquations | None = None  # whose step is added to the first states, in place of an offset


class MeasuredSignals(NamedTuple):
    """A row per step."""

    v: Array  # the inputs as they arrive, the disturbances, and a 1 for offsets
    v_variance: Array  # of an entry of v that was missing and is filled in; otherwise 0
    y: Array  # NaN where missing

    def first(self, rows: int) -> "MeasuredSignals":
        return MeasuredSignals(*(part[:rows] for part in self))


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


def run_filter(model: FilterModel, data: MeasuredSignals, *, innovations_only: bool = False) -> Filtered:
    """For nonlinear equations it is the extended filter, which is NaN from where its estimate leaves their domain."""
    from ccgym.identification.filter_loop import filter_rows

    (rows, p), n = data.y.shape, len(model.A)
    assert len(model.offset) == 0 or len(model.offset) >= rows
    kept = 0 if innovations_only else rows
    found = tuple(np.empty(shape) for shape in [(rows, p), (rows, p), (kept, p), (kept, p), (kept, n)])
    A, B, C, D, Q, R, x, offset = (np.array(part, dtype=float, order="C") for part in model[:-1])
    P = np.zeros((n, n))
    if model.equations is None:
        filter_rows(A, B, C, D, Q, R, x, P, offset, *data, found, _WARM_UP)
        return Filtered(*found)
    from ccgym.identification.extended import extended_rows

    filter_rows(slopes_at_start(model, data), B, C, D, Q, R, x, P, offset, *data.first(0), found, _WARM_UP)
    step, points = model.equations.step, model.equations.points(model.x0, data.v)
    program = tuple(map(np.array, step.equations.program))
    extended_rows(A, B, C, D, Q, R, x, P, *data, found, program, points, step.dt, _TOLERANCE, np.array(step.sizes))
    return Filtered(*found)


def slopes_at_start(model: FilterModel, data: MeasuredSignals) -> Array:
    """Of the second row's state in the first's."""
    A = np.array(model.A, dtype=float, order="C")
    if model.equations is not None:
        step, n = model.equations.step, len(model.equations.step.sizes)
        A[:n, :n] += step.solved(model.equations.points(model.x0, data.v[:1]), range(n), _TOLERANCE)[0][0, :, 1:]
    return A
