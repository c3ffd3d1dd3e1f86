"""A plant's next state and its slopes at any points, for planners and filters that linearise as they go.

x and u have any leading axes. The times, which are whole steps, each parameter and the forecast broadcast against
those. A point outside the equations' domain gives NaN, and no point's numbers depend on the others.
"""

from typing import Any, NamedTuple

import numpy as np

from ccgym.model.equations import Equations, EquationStep
from ccgym.model.expressions import Values
from ccgym.model.linalg import Array, apply
from ccgym.model.scenario import Scenario
from ccgym.model.system import StepFunction, call_step

# The error of a substep, as a share of how far the state moves.
_TOLERANCE = 1e-7
# The step of a central difference, as a share of the variable's size: the cube root of a double's precision.
_DIFFERENCE = 6e-6


class Tangent(NamedTuple):
    value: Array  # (..., n): the next state without noise
    A: Array  # (..., n, n)
    B: Array  # (..., n, m), of the input that arrives
    E: Array  # (..., n, disturbances)
    per_parameter: Array  # (..., n, parameters), in the order in which they were given


class OutputTangent(NamedTuple):
    value: Array  # (..., outputs)
    C: Array  # (..., outputs, n)
    D: Array  # (..., outputs, m)
    per_parameter: Array


def next_states(
    scenario: Scenario, x: Array, u: Array, times: Any, parameters: Values, forecast: Array | None = None
) -> Array:
    """The value of `step_tangent` alone."""
    return _step(scenario, x, u, times, parameters, forecast, None, with_slopes=False)[..., 0]


def step_tangent(
    scenario: Scenario,
    x: Array,
    u: Array,
    times: Any,
    parameters: Values,
    forecast: Array | None = None,
    sizes: Array | None = None,
) -> Tangent:
    """Parameters that are left out keep their values, and the forecast is the scenario's unless one is given.

    Only a `system.step` function needs `sizes`: an ordinary move of each state and then of each input.
    """
    found = _step(scenario, x, u, times, parameters, forecast, sizes, with_slopes=True)
    return Tangent(*_parts(scenario, found))


def output_tangent(
    scenario: Scenario, x: Array, u: Array, times: Any, parameters: Values, forecast: Array | None = None
) -> OutputTangent:
    """u is the input that is applied at that time. Only the outputs that leave their domain are NaN."""
    outputs = scenario.outputs
    assert outputs is not None
    if outputs.equations is not None and outputs.lags is None:
        d = _at(scenario, "forecast", times) if forecast is None else forecast
        value, C, D, _, per_parameter = _parts(scenario, _evaluated(outputs.equations, x, u, d, times, parameters))
        return OutputTangent(value, C, D, per_parameter)
    shape = (*_batch(x, u, times, parameters), len(outputs.C))
    C, D = (np.broadcast_to(part, (*shape, part.shape[1])) for part in (outputs.C, outputs.D))
    return OutputTangent(np.broadcast_to(outputs.of(x, u), shape), C, D, np.zeros((*shape, len(parameters))))


def _parts(scenario: Scenario, found: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Of a value beside its slopes in the states, the inputs, the disturbances and the parameters."""
    inputs = 1 + scenario.system.n
    disturbances = inputs + scenario.system.m
    parameters = disturbances + scenario.system.E.shape[-1]
    slopes = found[..., 1:inputs], found[..., inputs:disturbances], found[..., disturbances:parameters]
    return found[..., 0], *slopes, found[..., parameters:]


def _batch(x: Array, u: Array, times: Any, parameters: Values) -> tuple[int, ...]:
    return np.broadcast_shapes(x.shape[:-1], u.shape[:-1], np.shape(times), *map(np.shape, parameters.values()))


def _at(scenario: Scenario, name: str, times: Any) -> Array:
    """A schedule at these times, as an array that broadcasts against them."""
    timetable = scenario.timetable
    if not timetable.varies(name) or not np.size(times):
        return timetable.at(name, 0)
    first = int(np.min(times))
    return timetable.over(name, first, int(np.max(times)) - first + 1)[np.subtract(times, first)]


def _step(
    scenario: Scenario,
    x: Array,
    u: Array,
    times: Any,
    parameters: Values,
    forecast: Array | None,
    sizes: Array | None,
    with_slopes: bool,
) -> Array:
    """Each next state, and beside it the slopes if they are wanted."""
    system, equations = scenario.system, scenario.system.equations
    d = _at(scenario, "forecast", times) if forecast is None else forecast
    if isinstance(step := system.step, EquationStep):
        names = step.equations.names
        variables = [*range(len(step.equations.variables)), *map(names.index, parameters)] if with_slopes else []
        return step.solved(step.equations.points(x, u, d, times, parameters), variables, _TOLERANCE)[0]
    with np.errstate(all="ignore"):
        if equations is not None and not equations.expressions.names.isdisjoint(parameters):
            found = _evaluated(equations, x, u, d, times, parameters, with_slopes)
            if system.hold is not None:
                found = _sampled(equations, found, x, times, parameters)
        else:
            assert system.step is None or sizes is not None or not with_slopes
            found = _of_matrices_or_function(scenario, x, u, d, times, parameters, sizes)
    return np.where(np.isfinite(found[..., :1]).all(axis=-2, keepdims=True), found, np.nan)


def _evaluated(
    equations: Equations, x: Array, u: Array, d: Array, times: Any, parameters: Values, with_slopes: bool = True
) -> Array:
    known = equations.known(x, u, d, times, parameters)
    value = equations.expressions.values(known)[..., None]
    if not with_slopes:
        return value
    return np.concatenate([value, equations.expressions.slopes(known, (*equations.variables, *parameters))], axis=-1)


def _sampled(equations: Equations, rates: Array, x: Array, times: Any, parameters: Values) -> Array:
    """Of affine equations in continuous time, whose next state is x + hold rates."""
    n, times = x.shape[-1], times if equations.reads_time else 0
    if rates.shape[-1] == 1:
        return x[..., None] + equations.hold(parameters, times) @ rates
    hold, slopes_of_hold = equations.hold_with_slopes(parameters, times)
    found = np.ascontiguousarray(hold) @ rates
    found[..., 0] += x
    found[..., 1 : 1 + n] += np.eye(n)
    for column, slope in enumerate(slopes_of_hold, -len(parameters)):
        found[..., column] += apply(slope, rates[..., 0])
    return found


def _of_matrices_or_function(
    scenario: Scenario, x: Array, u: Array, d: Array, times: Any, parameters: Values, sizes: Array | None
) -> Array:
    system = scenario.system
    n, m, count = system.n, system.m, system.E.shape[-1]
    batch = np.broadcast_shapes(_batch(x, u, times, parameters), d.shape[:-1])
    found = np.zeros((*batch, n, 1 + n + m + count + len(parameters)))
    value, A, B, E, _ = _parts(scenario, found)
    A[...], B[...], E[...] = (_at(scenario, name, times) for name in "ABE")
    if system.step is None:
        value[...] = apply(A, x) + apply(B, u) + _at(scenario, "sampled_offset", times)
    else:
        points = np.concatenate([np.broadcast_to(x, (*batch, n)), np.broadcast_to(u, (*batch, m))], axis=-1)
        own = _by_differences(system.step, points.reshape(-1, n + m), n, np.broadcast_to(times, batch).ravel(), sizes)
        found[..., : own.shape[-1]] = own.reshape(*batch, *own.shape[1:])
    value += apply(E, d - _at(scenario, "forecast", times))
    return found


def _by_differences(step: StepFunction, points: Array, n: int, times: Array, sizes: Array | None) -> Array:
    """The function's values and, given sizes, its central differences. It is called once for each time."""
    points = points[:, None]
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
    return np.concatenate([value, slopes], axis=1).mT
