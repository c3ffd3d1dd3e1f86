"""A plant's next state and its slopes at any points, for planners and filters that linearise as they go.

x and u have any leading axes. The times, which are whole steps, each parameter and the forecast broadcast against
those. A point outside the equations' domain gives NaN, and no point's numbers depend on the others.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ccgym.model.equations import Equations, EquationStep
from ccgym.model.integration import integrate
from ccgym.model.linalg import Array, apply
from ccgym.model.scenario import Scenario
from ccgym.model.system import StepFunction, call_step

# The step of a central difference, as a share of the variable's size: the cube root of a double's precision.
_DIFFERENCE = 6e-6


class Tangent(NamedTuple):
    value: Array  # (..., n): the next state without noise
    A: Array  # (..., n, n)
    B: Array  # (..., n, m), of the input that arrives
    E: Array  # (..., n, disturbances)
    per_parameter: Array  # (..., n, parameters), in the order in which they were given


def next_states(
    scenario: Scenario, x: Array, u: Array, times: Any, parameters: Mapping[str, Any], forecast: Array | None = None
) -> Array:
    """The value of `step_tangent` alone."""
    return _step(scenario, x, u, times, parameters, forecast, None, with_slopes=False)[0]


def step_tangent(
    scenario: Scenario,
    x: Array,
    u: Array,
    times: Any,
    parameters: Mapping[str, Any],
    forecast: Array | None = None,
    sizes: Array | None = None,
) -> Tangent:
    """Parameters that are left out keep their values, and the forecast is the scenario's unless one is given.

    Only a `system.step` function needs `sizes`: an ordinary move of each state and then of each input.
    """
    value, slopes = _step(scenario, x, u, times, parameters, forecast, sizes, with_slopes=True)
    n, m, count = scenario.system.n, scenario.system.m, scenario.system.E.shape[-1]
    return Tangent(value, *np.split(slopes, [n, n + m, n + m + count], axis=-1))


@np.errstate(all="ignore")
def _step(
    scenario: Scenario,
    x: Array,
    u: Array,
    times: Any,
    parameters: Mapping[str, Any],
    forecast: Array | None,
    sizes: Array | None,
    with_slopes: bool,
) -> tuple[Array, Array]:
    system = scenario.system
    batch = np.broadcast_shapes(x.shape[:-1], u.shape[:-1], np.shape(times), *map(np.shape, parameters.values()))

    def rows(values: Any, *width: int) -> Array:
        return np.broadcast_to(values, (*batch, *width)).reshape(int(np.prod(batch)), *width)

    x, u, times = rows(x, system.n), rows(u, system.m), rows(times)
    stated = _at(scenario, "forecast", times)
    d = stated if forecast is None else rows(forecast, stated.shape[-1])
    if system.equations is not None and (system.step is not None or parameters):
        known = system.equations.known(x, u, d, times, {name: rows(value) for name, value in parameters.items()})
        variables = system.equations.variables + tuple(parameters) if with_slopes else ()
        value, slopes = _of_equations(scenario, system.equations, known, x, variables)
    else:
        A, B, E = (_at(scenario, name, times) for name in "ABE")
        if system.step is None:
            value = apply(A, x) + apply(B, u) + _at(scenario, "sampled_offset", times)
            slopes = np.concatenate([A, B], axis=-1)
        else:
            assert sizes is not None or not with_slopes
            value, slopes = _by_differences(system.step, x, u, times, sizes)
        value, slopes = value + apply(E, d - stated), np.concatenate([slopes, E], axis=-1)
    is_lost = ~np.isfinite(value).all(axis=1)
    value[is_lost], slopes[is_lost] = np.nan, np.nan
    return value.reshape(*batch, system.n), slopes.reshape(*batch, *slopes.shape[1:])


def _at(scenario: Scenario, name: str, times: Array) -> Array:
    first = int(times.min(initial=0 if not times.size else times[0]))
    return scenario.timetable.over(name, first, int(times.max(initial=first)) - first + 1)[times - first]


def _of_equations(
    scenario: Scenario, equations: Equations, known: dict[str, Any], x: Array, variables: tuple[str, ...]
) -> tuple[Array, Array]:
    system, expressions, (count, n) = scenario.system, equations.expressions, x.shape
    if system.hold is None:
        return expressions.values(known), expressions.slopes(known, variables)

    def rates(both: Array, elapsed: Array, rows: Array) -> Array:
        now = {name: value[rows] if np.ndim(value) else value for name, value in known.items()}
        now |= dict(zip(equations.states, both.T))
        if equations.reads_time and system.step is not None:
            now["t"] = now["t"] + elapsed
        slopes = expressions.slopes(now, variables)
        if variables:
            carried = slopes[..., :n] @ both[:, n:].reshape(slopes.shape)
            slopes = carried + slopes * (np.arange(len(variables)) >= n)
        return np.hstack([expressions.values(now), slopes.reshape(len(rows), -1)])

    assert system.dt is not None
    sizes = system.step.sizes if isinstance(system.step, EquationStep) else np.ones(n)
    start = np.hstack([x, np.tile(np.eye(n, len(variables)).ravel(), (count, 1))])
    end = integrate(rates, start, system.dt, np.concatenate([sizes, np.full(n * len(variables), np.inf)]))
    return end[:, :n], end[:, n:].reshape(count, n, len(variables))


def _by_differences(step: StepFunction, x: Array, u: Array, times: Array, sizes: Array | None) -> tuple[Array, Array]:
    """The function's values and, given sizes, its central differences. It is called once for each time."""
    n, points = x.shape[1], np.hstack([x, u])[:, None]
    moves = np.zeros((0, points.shape[-1])) if sizes is None else np.diag(_DIFFERENCE * sizes)
    above, below = points + moves, points - moves
    tried = np.concatenate([points, above, below], axis=1)
    found = np.full((*tried.shape[:2], n), np.nan)
    is_finite = np.isfinite(points).all(axis=(1, 2))
    for t in np.unique(times[is_finite]):
        due = is_finite & (times == t)
        flat = tried[due].reshape(-1, tried.shape[-1])
        found[due] = call_step(step, flat[:, :n], flat[:, n:], int(t)).reshape(-1, tried.shape[1], n)
    value, at_above, at_below = np.split(found, [1, 1 + len(moves)], axis=1)
    up, down = (above - points).sum(axis=-1, keepdims=True), (points - below).sum(axis=-1, keepdims=True)
    slopes = (at_above - at_below) / (up + down)
    # At the edge of the function's domain, from the side that is within it.
    for one_sided in ((at_above - value) / up, (value - at_below) / down):
        slopes = np.where(np.isfinite(slopes), slopes, one_sided)
    return value[:, 0], slopes.mT
