"""A, B and the offset of `system.step`, by central differences along the references.

No one difference step suits a position of 5,000 km whose forces change over a metre, and a power whose reference is
0 W. So each derivative is taken at a ladder of steps, and the largest that agrees with all smaller ones, to within
their round-off, is kept (Lepski's rule).
"""

from typing import NamedTuple

import numpy as np

from ccgym.errors import InputError
from ccgym.model.linalg import Array
from ccgym.model.parsing.arrays import refuse, schedule
from ccgym.model.parsing.schema import ScenarioKeys
from ccgym.model.parsing.tables.timing import delays
from ccgym.model.schedules.schedule import Schedule
from ccgym.model.sizes import MAX_VARIABLES, check_shape, check_size
from ccgym.model.system import StepFunction, call_step

_RUNGS = 21
# On this many of the lowest rungs, all disagreement is taken for the function's own round-off.
_NOISY_RUNGS = 6
# The lowest rung, relative to the variable: a few hundred times the spacing of doubles.
_LOWEST = 1e-13
# A variable whose every effect is known to less than half its digits is tried at steps this many times as large.
_WIDER = 1e7


class _Slopes(NamedTuple):
    """Each (variables, n)."""

    value: Array
    error: Array
    is_top: Array  # whether the highest rung was kept


def linearised(keys: ScenarioKeys, steps: int) -> tuple[Array, Array, Array]:
    """A, B and the offset, each with a first axis over time."""
    system, period = keys.system, keys.period
    assert system.step is not None
    for name in ("offset", "forecast"):
        if getattr(system, name) is not None:
            refuse(f"system.{name}", "it inside system.step, which is the whole plant, or beside A and B", "neither")
    if system.continuous:
        refuse("system.continuous", "it only with A and B, as system.step returns the next state", "neither")
    n, m = _sizes(keys)
    check_size("system", "states and inputs", n + m, MAX_VARIABLES)
    delay = delays(system.delay, n, m)
    x_ref = Schedule(schedule("cost.x_ref", keys.cost.x_ref, n, period), period)
    u_ref = Schedule(schedule("cost.u_ref", keys.cost.u_ref, m, period), period)
    times = period or steps + keys.horizon
    check_shape("system.step", (times, n, n + m))
    sent = np.arange(times)[:, None] - delay
    arriving = u_ref.over(0, times)[sent % period if period else np.maximum(sent, 0), np.arange(m)]
    points = np.hstack([x_ref.over(0, times), arriving])

    with np.errstate(all="ignore"):
        found = [_derivatives(system.step, point, n, t) for t, point in enumerate(points)]
    values, slopes, errors = (np.array(part) for part in zip(*found))
    # What differs from time 0 by no more than its error is constant.
    steady = (np.abs(slopes - slopes[0]) <= errors + errors[0]).all(axis=0)
    jacobians = np.where(steady, slopes[0], slopes).mT
    offset = values - (jacobians @ points[..., None])[..., 0]
    A, B, offset = (_trimmed(part, period) for part in (jacobians[..., :n], jacobians[..., n:], offset))
    return A, B, offset


def _sizes(keys: ScenarioKeys) -> tuple[int, int]:
    """The numbers of states and inputs, from the first key that shows them."""
    system, cost = keys.system, keys.cost

    def size(names: list[str] | None, squares: list[Array | None], vectors: list[Array | None]) -> int:
        shown = [len(names)] if names else []
        shown += [max(a.shape[-2:]) for a in squares if a is not None and a.ndim]
        shown += [a.shape[-1] for a in vectors if a is not None and a.ndim]
        return shown[0] if shown else 1

    n = size(system.states, [keys.x0, cost.Q], [cost.x_ref])
    # A list as long as the path is one input's schedule.
    along_path = cost.u_ref is not None and cost.x_ref is not None and cost.u_ref.shape == cost.x_ref.shape[:-1]
    bounds = [getattr(table, key, None) for table in keys.constraints for key in ("u_max", "u_min")]
    squares = [cost.R, cost.R_move, keys.u_before, system.u_limit, system.delay]
    return n, size(system.inputs, squares, [None if along_path else cost.u_ref, *bounds])


def _trimmed(rows: Array, period: int | None) -> Array:
    """Without the rows that only hold the last change on."""
    changes = np.flatnonzero((rows != rows[-1]).reshape(len(rows), -1).any(axis=1))
    count = 1 if not changes.size else period or changes[-1] + 2
    return np.ascontiguousarray(rows[:count])


def _derivatives(step: StepFunction, point: Array, n: int, t: int) -> tuple[Array, Array, Array]:
    """The value at the point, and the slopes and their errors, of shape (variables, n)."""
    value = call_step(step, point[None, :n], point[None, n:], t)[0]
    precision = float(np.finfo(value.dtype if value.dtype.kind == "f" else float).eps)
    round_off = 2 * precision * np.maximum(np.abs(value), np.abs(point[:n]))
    # Near zero a variable shows no scale, so its ladder starts as that of 100 and ends as that of 1.
    lowest = _LOWEST * np.maximum(np.abs(point), 100.0) * precision / np.finfo(float).eps
    highest = np.maximum(0.1 * np.maximum(np.abs(point), 1.0), 100 * lowest)
    slopes = _climb(step, point, n, t, np.geomspace(lowest, highest, _RUNGS), round_off)
    resolved = (slopes.error < np.sqrt(precision) * np.abs(slopes.value)).any(axis=1)
    faint = ~resolved & slopes.is_top.all(axis=1)
    if faint.any():
        ladder = np.geomspace(lowest * np.where(faint, _WIDER, 1.0), highest * np.where(faint, _WIDER, 1.0), _RUNGS)
        wide = _climb(step, point, n, t, ladder, round_off)
        is_better = (wide.error < slopes.error) & (np.abs(wide.value - slopes.value) <= wide.error + slopes.error)
        slopes = _Slopes(*(np.where(is_better, new, old) for new, old in zip(wide, slopes)))
    if not (np.isfinite(value).all() and np.isfinite(slopes.value).all()):
        where = f"x = {point[:n].tolist()}, u = {point[n:].tolist()}, t = {t}"
        raise InputError(f"system.step: is not finite around the references, at {where}; move them, or give A and B")
    return value.astype(float), slopes.value, slopes.error


def _climb(step: StepFunction, point: Array, n: int, t: int, ladder: Array, round_off: Array) -> _Slopes:
    """`ladder` holds the difference steps, of shape (rungs, variables)."""
    size = len(point)
    check_shape("system.step", (2, _RUNGS, size, size))
    moves = ladder[..., None] * np.eye(size)
    probes = np.array([point + moves, point - moves])
    flat = probes.reshape(-1, size)
    above, below = call_step(step, flat[:, :n], flat[:, n:], t).astype(float).reshape(2, _RUNGS, size, n)
    # The steps as they came out after rounding.
    widths = np.diagonal(probes[0] - probes[1], axis1=1, axis2=2)[..., None]
    plain = (above - below) / widths
    # Richardson's extrapolation removes the error of second order.
    slopes = plain[:-1] + (plain[:-1] - plain[1:]) / ((widths[1:] / widths[:-1]) ** 2 - 1)
    scatter = np.abs(np.diff(slopes[: _NOISY_RUNGS + 1], axis=0)) * widths[:_NOISY_RUNGS]
    noise = round_off + 2 * np.nan_to_num(scatter, posinf=0.0).max(axis=0)
    errors = (noise + 2 * np.finfo(float).eps * np.abs(above - below)[:-1]) / widths[:-1]
    agrees = np.maximum.accumulate(slopes - errors) <= np.minimum.accumulate(slopes + errors)
    best = np.maximum(agrees.sum(axis=0) - 1, 0)[None]
    value, error = (np.take_along_axis(part, best, axis=0)[0] for part in (slopes, errors))
    return _Slopes(np.where(np.abs(value) <= error / 4, 0.0, value), error, agrees[-1])
