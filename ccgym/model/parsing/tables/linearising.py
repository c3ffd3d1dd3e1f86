"""A, B and the offset of `system.step`, by central differences along the references.

No one difference step suits a position of 5,000 km whose forces change over a metre, and a power whose reference is
0 W. So each derivative is taken at a range of steps, and the largest that agrees with all smaller ones, to within
their round-off, is kept (Lepski's rule). A function that is random, jumps or has a kink there is refused.
"""

import warnings
from typing import NamedTuple, NoReturn

import numpy as np

from ccgym.errors import InputError
from ccgym.model.linalg import Array
from ccgym.model.parsing.arrays import refuse, schedule
from ccgym.model.parsing.schema import ScenarioKeys
from ccgym.model.parsing.tables.timing import delays
from ccgym.model.schedules.schedule import Schedule
from ccgym.model.sizes import MAX_VARIABLES, check_shape, check_size
from ccgym.model.system import StepFunction, call_step

_STEP_COUNT = 21
# At this many of the smallest steps, all disagreement is taken for the function's own round-off.
_NOISY_STEPS = 6
# The smallest step, relative to the variable: a few hundred times the spacing of doubles.
_SMALLEST = 1e-13
# A variable whose every effect is known to less than half its digits is tried at steps this many times as large.
_WIDER = 1e7
# Two results for the same arguments may differ by this share, as an iterative solver's may.
_REPEATABLE = 1e-9
# Disagreement of more than this share of the next state is no round-off, but a jump.
_JUMP = 1e-7
# A jump or a kink matters if it makes a slope uncertain by this share.
_NOTABLE = 1e-3
# Slopes that differ on the two sides by less than this share, as in a lookup table, are averaged with a warning.
_MILD_KINK = 0.1
# From one step to the next, a smooth function's slope changes by less than this many times its error.
_ABRUPT = 1e5
# A few roundings in single precision, relative to a variable.
_SINGLE_ROUND_OFF = 1e-6


class _Estimate(NamedTuple):
    value: Array
    error: Array
    width: Array  # of its difference step
    following: Array  # the value at the next larger step
    noise: Array  # in the function's values


class _Slopes(NamedTuple):
    """Each (variables, n)."""

    value: Array
    error: Array
    is_largest: Array  # whether the largest step was kept
    jump: Array  # by how much values at the smallest steps disagree, beyond round-off, where they are steep
    smooth_within: Array  # the step beyond which the slope changes abruptly, or inf
    kink: Array  # the slope above the point less that below it; 0 where it is within its error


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
    times = period or steps + keys.horizon
    check_shape("system.step", (times, n, n + m))
    points = np.hstack(reference_path(keys, n, m, times))

    with np.errstate(all="ignore"):
        found = [_derivatives(system.step, point, n, t) for t, point in enumerate(points)]
    values, slopes, errors = (np.array(part) for part in zip(*found))
    # What differs from time 0 by no more than its error is constant.
    steady = (np.abs(slopes - slopes[0]) <= errors + errors[0]).all(axis=0)
    jacobians = np.where(steady, slopes[0], slopes).mT
    offset = values - (jacobians @ points[..., None])[..., 0]
    A, B, offset = (trimmed(part, period) for part in (jacobians[..., :n], jacobians[..., n:], offset))
    return A, B, offset


def reference_path(keys: ScenarioKeys, n: int, m: int, times: int) -> tuple[Array, Array]:
    """At each time, the state's reference and that of the input which then arrives."""
    period = keys.period
    x_ref = Schedule(schedule("cost.x_ref", keys.cost.x_ref, n, period), period)
    u_ref = Schedule(schedule("cost.u_ref", keys.cost.u_ref, m, period), period)
    sent = np.arange(times)[:, None] - delays(keys.system.delay, n, m)
    arriving = u_ref.over(0, times)[sent % period if period else np.maximum(sent, 0), np.arange(m)]
    return x_ref.over(0, times), arriving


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


def trimmed(rows: Array, period: int | None) -> Array:
    """Without the rows that only hold the last change on."""
    changes = np.flatnonzero((rows != rows[-1]).reshape(len(rows), -1).any(axis=1))
    count = 1 if not changes.size else period or changes[-1] + 2
    return np.ascontiguousarray(rows[:count])


def _derivatives(step: StepFunction, point: Array, n: int, t: int) -> tuple[Array, Array, Array]:
    """The value at the point, and the slopes and their errors, of shape (variables, n)."""
    check_shape("system.step", (2, _STEP_COUNT, len(point), len(point)))
    value = call_step(step, point[None, :n], point[None, n:], t)[0].astype(float)
    precision = _precision(step, point, n, t)
    size = np.maximum(np.abs(value), np.abs(point[:n]))
    round_off = 2 * precision * size
    # Near zero a variable shows no scale, so its steps start as those of 100 and end as those of 1.
    smallest = _SMALLEST * np.maximum(np.abs(point), 100.0) * precision / np.finfo(float).eps
    scale = np.maximum(np.abs(point), 1.0)
    largest = np.maximum(0.1 * scale, 100 * smallest)
    steps = np.geomspace(smallest, largest, _STEP_COUNT)
    slopes = _differences(step, point, n, t, steps, round_off)
    has_jump = (slopes.jump > _JUMP * np.maximum(size, 1.0)) & (slopes.error > _NOTABLE * np.abs(slopes.value))
    for variable, state in np.argwhere(has_jump)[:1]:
        _refuse(f"{_entry(variable, state, n)} jumps or has an infinite slope", point, n, t)
    resolved = (slopes.error < np.sqrt(precision) * np.abs(slopes.value)).any(axis=1)
    faint = ~resolved & slopes.is_largest.all(axis=1)
    if faint.any():
        wide = _differences(step, point, n, t, steps * np.where(faint, _WIDER, 1.0), round_off)
        is_better = (wide.error < slopes.error) & (np.abs(wide.value - slopes.value) <= wide.error + slopes.error)
        slopes = _Slopes(*(np.where(is_better, new, old) for new, old in zip(wide, slopes)))
    if not (np.isfinite(value).all() and np.isfinite(slopes.value).all()):
        _refuse("it is not finite", point, n, t)
    _check_kinks(slopes, point, n, t)
    for variable, state in np.argwhere(slopes.smooth_within < _SINGLE_ROUND_OFF * scale[:, None])[:1]:
        warnings.warn(
            f"system.step: {_entry(variable, state, n)} changes abruptly very near the reference. If part of it is "
            "computed in single precision, the slopes found are wrong: use double precision, or give A and B",
            stacklevel=2,
        )
    return value, slopes.value, slopes.error


def _precision(step: StepFunction, point: Array, n: int, t: int) -> float:
    """That of the function's arithmetic, from points nearby. Refuses a function that is random."""
    shares = np.random.default_rng(0).uniform(-1e-3, 1e-3, (64, len(point)))
    nearby = point + shares * np.maximum(np.abs(point), 1.0)
    # In another order too, since a function may seed its generator at each call.
    first, again = (call_step(step, rows[:, :n], rows[:, n:], t) for rows in (nearby, nearby[::-1]))
    # Single precision may have been converted back to double.
    is_single = np.array_equal(first, first.astype(np.float32), equal_nan=True) and np.ptp(first, axis=0).any()
    kind = first.dtype if first.dtype.kind == "f" else float
    precision = max(float(np.finfo(kind).eps), float(np.finfo(np.float32).eps) if is_single else 0.0)
    size = np.fmax.reduce(np.abs(np.vstack([first, nearby[:, :n]])))
    if (np.abs(first - again[::-1]) > max(_REPEATABLE, 100 * precision) * size).any():
        raise InputError(
            f"system.step: it gives different results for the same x, u and t = {t}, so it has no slopes. Move its "
            "randomness into [noise], or give A and B"
        )
    return precision


def _differences(step: StepFunction, point: Array, n: int, t: int, steps: Array, round_off: Array) -> _Slopes:
    """`steps` has a row for each size of difference step, and a column for each variable."""
    moves = steps[..., None] * np.eye(len(point))
    probes = np.array([point + moves, point - moves])
    # The point itself is in the same batch, since an ODE solver's step size depends on the whole batch.
    flat = np.vstack([point, probes.reshape(-1, len(point))])
    values = call_step(step, flat[:, :n], flat[:, n:], t).astype(float)
    above, below = (values[1:] - values[0]).reshape(2, _STEP_COUNT, len(point), n)
    # The steps as they came out after rounding.
    up, down = np.diagonal(probes - point, axis1=2, axis2=3)[..., None]
    widths = up - down
    # Richardson's extrapolation removes the leading error: of second order in a slope, and of first in a kink.
    central, sided = (above - below) / widths, above / up - below / down
    slopes = central[:-1] + (central[:-1] - central[1:]) / ((widths[1:] / widths[:-1]) ** 2 - 1)
    kinks = sided[:-1] + (sided[:-1] - sided[1:]) / (widths[1:] / widths[:-1] - 1)
    known_error = round_off + 2 * np.finfo(float).eps * (np.abs(above) + np.abs(below))[:-1]
    slope = _largest_that_agrees(slopes, widths[:-1], known_error)
    kink = _largest_that_agrees(kinks, widths[:-1], 8 * known_error)
    is_gentle = np.abs(central[: _NOISY_STEPS + 2]).max(axis=0) < 10 * np.abs(central[-1])
    is_abrupt = np.abs(slope.following - slope.value) > _ABRUPT * (slope.error + np.finfo(float).eps / slope.width)
    return _Slopes(
        value=np.where(np.abs(slope.value) <= slope.error / 4, 0.0, slope.value),
        error=slope.error,
        is_largest=slope.width == widths[-2],
        jump=np.where(is_gentle, 0.0, slope.noise - 100 * round_off),
        smooth_within=np.where(is_abrupt, slope.width, np.inf),
        kink=np.where(np.abs(kink.value) > 100 * kink.error, kink.value, 0.0),
    )


def _largest_that_agrees(estimates: Array, widths: Array, known_error: Array) -> _Estimate:
    """Lepski's rule, along the first axis."""
    scatter = np.abs(np.diff(estimates[: _NOISY_STEPS + 1], axis=0)) * widths[:_NOISY_STEPS]
    noise = 2 * np.nan_to_num(scatter, posinf=0.0).max(axis=0)
    errors = (noise + known_error) / widths
    agrees = np.maximum.accumulate(estimates - errors) <= np.minimum.accumulate(estimates + errors)
    best = np.maximum(agrees.sum(axis=0) - 1, 0)[None]
    following = np.concatenate([estimates[1:], estimates[-1:]])
    value, error, width, following = (
        np.take_along_axis(part, best, axis=0)[0] for part in np.broadcast_arrays(estimates, errors, widths, following)
    )
    return _Estimate(value, error, width, following, noise)


def _check_kinks(slopes: _Slopes, point: Array, n: int, t: int) -> None:
    # A state's own slope is measured from 1, which it nears for any plant as the sampling gets faster.
    effect = np.abs(slopes.value - np.eye(len(point), n))
    for variable, state in np.argwhere(np.abs(slopes.kink) > _NOTABLE * effect):
        mean, kink, entry = slopes.value[variable, state], slopes.kink[variable, state], _entry(variable, state, n)
        if abs(kink) > _MILD_KINK * effect[variable, state]:
            sides = mean + np.array([-kink, kink]) / 2
            low, high = np.where(np.abs(sides) < _NOTABLE * abs(kink), 0.0, sides)
            _refuse(f"{entry} has the slope {low:.4g} below and {high:.4g} above", point, n, t)
        warnings.warn(
            f"system.step: {entry} has slopes that differ by under {_MILD_KINK:.0%} below and above the reference. "
            "Their mean is used; give A and B to choose",
            stacklevel=2,
        )


def _entry(variable: int, state: int, n: int) -> str:
    argument = f"x[:, {variable}]" if variable < n else f"u[:, {variable - n}]"
    return f"column {state} of its result, as a function of {argument},"


def _refuse(fault: str, point: Array, n: int, t: int) -> NoReturn:
    where = f"x = {point[:n].tolist()}, u = {point[n:].tolist()}, t = {t}"
    raise InputError(f"system.step: {fault} around the references, at {where}; give A and B, or move the references")
