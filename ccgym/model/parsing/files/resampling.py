"""Rows at times of their own, brought to the steps of a scenario. What the rows do not cover is NaN."""

import numpy as np

from ccgym.model.linalg import Array

UNITS = {"day": 86400.0, "hour": 3600.0, "minute": 60.0, "second": 1.0, "millisecond": 1e-3}
# Of the spacing: loggers and rounded serial dates are this far off, and a missing row is far more.
JITTER = 0.02
# A dt such as 0.0833 hours is five minutes.
DT_ROUNDING = 1e-3
# Rows that are this many spacings and steps apart have a gap between them.
_GAP = 1.5


def usual_spacing(times: Array) -> float:
    """The median, refined by the mean of the spacings that are near it."""
    gaps = np.diff(times)
    median = np.sort(gaps)[(len(gaps) - 1) // 2]
    return float(gaps[np.abs(gaps - median) <= JITTER * abs(median)].mean())


def matching_unit(spacing: float, dt: float) -> str | None:
    """The unit in which dt is this many seconds."""
    return next((unit for unit, seconds in UNITS.items() if abs(dt * seconds / spacing - 1) <= DT_ROUNDING), None)


def nearest_unit(spacing: float, dt: float) -> str:
    """The unit that brings dt nearest to the spacing. Nobody counts a few milliseconds."""
    units = [unit for unit in UNITS if unit != "millisecond" or dt >= 10]
    return min(units, key=lambda unit: abs(np.log(dt * UNITS[unit] / spacing)))


def in_steps(times: Array, step: float) -> Array:
    """Times from the first, in steps. Rows that keep to the steps but for jitter are put on them."""
    spacing = usual_spacing(times)
    ratio = max(spacing / step, step / spacing)
    multiples = np.diff(times) / spacing
    whole = np.round(multiples)
    if abs(ratio / round(ratio) - 1) > DT_ROUNDING or np.abs(multiples - whole).max() > JITTER or not whole.all():
        return (times - times[0]) / step
    rows = np.concatenate([[0], np.cumsum(whole)])
    return rows * round(ratio) if spacing > step else rows / round(ratio)


def interpolated(times: Array, values: Array, spacing: float, count: int) -> Array:
    """The values at the steps 0, ..., count - 1, on a line between the rows on either side. Times are in steps."""
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    steps = np.arange(count)
    if not len(times):
        return np.full(count, np.nan)
    padded = np.concatenate([[-np.inf], times, [np.inf]])
    after = np.searchsorted(padded, steps)
    to_next, from_last = padded[after] - steps, steps - padded[after - 1]
    is_at_row = np.minimum(to_next, from_last) <= JITTER * min(spacing, 1)
    is_covered = is_at_row | (to_next + from_last <= _GAP * max(spacing, 1))
    return np.where(is_covered, np.interp(steps, times, values), np.nan)


def averaged(times: Array, values: Array, spacing: float, count: int) -> Array:
    """The mean over each step of values that hold until the next row, if they cover at least half of it."""
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    if not len(times):
        return np.full(count, np.nan)
    following = np.append(times[1:], np.inf)
    ends = np.where(following - times <= _GAP * max(spacing, 1), following, times + spacing)
    edges = np.unique(np.concatenate([times, ends, np.arange(count + 1)]).clip(0, count))
    row = np.searchsorted(times, edges[:-1], side="right") - 1
    weights = np.diff(edges) * ((row >= 0) & (edges[:-1] < ends[row]))
    step = edges[:-1].astype(int)
    covered = np.bincount(step, weights, count)
    terms = np.where(weights > 0, values[row], 0) * weights
    return np.bincount(step, terms, count) / np.where(covered >= 0.5, covered, np.nan)
