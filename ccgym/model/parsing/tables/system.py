"""The [system] and [outputs] tables."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccgym.errors import InputError
from ccgym.model.dynamics import zero_order_hold
from ccgym.model.equations import Equations
from ccgym.model.linalg import Array, apply
from ccgym.model.parsing.arrays import check_period, is_flat, refuse, rows, schedule, shown, vector
from ccgym.model.parsing.schema import OutputKeys, ScenarioKeys, SystemKeys
from ccgym.model.parsing.tables.linearising import linearised
from ccgym.model.parsing.tables.timing import delays
from ccgym.model.schedules.schedule import aligned, collapsed
from ccgym.model.sizes import MAX_VARIABLES, check_shape, check_size
from ccgym.model.system import Outputs, System


class StatedMatrices(NamedTuple):
    """The plant's matrices before sampling, each with a first axis over time."""

    A: Array
    B: Array
    E: Array


def build_system(scenario: ScenarioKeys, steps: int, equations: Equations | None) -> tuple[System, StatedMatrices]:
    keys, period = scenario.system, scenario.period
    if keys.step is not None and keys.A is None and keys.B is None:
        A, B, offset = linearised(scenario, steps)
    else:
        A = _state_matrix(keys, period)
        B = entry_matrix("system.B", _required("B", keys.B), A.shape[1], period)
        offset = schedule("system.offset", keys.offset, A.shape[1], period)
    n, m = B.shape[1:]
    check_size("system", "states and inputs", n + m, MAX_VARIABLES)
    delay = delays(keys.delay, n, m)
    E, forecast = _known_disturbances(keys, n, period)
    stated = StatedMatrices(A, B, E)

    hold, sampled_offset = None, offset
    if keys.continuous:
        A, hold = _sampled(A, keys.dt)
        B, E = held(hold, B), held(hold, E)
        sampled_offset = offset @ hold[0].T if len(hold) == 1 else apply(*aligned(hold, offset))
    if forecast.size:
        check_shape("system.forecast", (len(forecast), n))
        sampled_offset = np.add(*aligned(sampled_offset, apply(*aligned(E, forecast))))

    u_limit = np.full(m, np.inf) if keys.u_limit is None else vector("system.u_limit", keys.u_limit, m)
    if u_limit.min() <= 0:
        refuse("system.u_limit", "numbers above 0", shown(u_limit.min()))
    states, inputs = _names("system.states", keys.states, "x", n), _names("system.inputs", keys.inputs, "u", m)
    _check_distinct("system.inputs" if keys.inputs else "system.states", states + inputs, "each state and input")
    system = System(
        A=collapsed(A),
        B=collapsed(B),
        offset=sampled_offset,
        u_limit=u_limit,
        states=states,
        inputs=inputs,
        dt=keys.dt,
        delay=delay,
        E=collapsed(E),
        forecast=forecast,
        disturbances=_names("system.disturbances", keys.disturbances, "d", E.shape[2]),
        stated_offset=offset,
        hold=None if hold is None else collapsed(hold),
        step=keys.step,
        in_transit_at_rest=np.zeros((0, n + m)),
        equations=equations,
    )
    return system, stated


def build_outputs(keys: OutputKeys, n: int, m: int, equations: Equations | None) -> Outputs:
    if keys.C is None and keys.D is None:
        raise InputError("outputs.C: this key is required, but missing")
    C = None if keys.C is None else rows("outputs.C", keys.C, n)
    # MATLAB and SciPy write a plain 0 for no feedthrough.
    if keys.D is None or (C is not None and keys.D.size == 1 and not keys.D.any()):
        assert C is not None
        check_shape("outputs.C", (len(C), m))
        D = np.zeros((len(C), m))
    else:
        D = rows("outputs.D", keys.D, m)
    count = len(D)
    check_size("outputs", "outputs", count, MAX_VARIABLES)
    if C is not None and len(C) != count:
        refuse("outputs.D", f"{len(C)} rows, as C has", count)
    offset = np.zeros(count) if keys.offset is None else vector("outputs.offset", keys.offset, count)
    names = _names("outputs.names", keys.names, "y", count)
    return Outputs(np.zeros((count, n)) if C is None else C, D, offset, names, equations)


def entry_matrix(key: str, array: Array, n: int, period: int | None) -> Array:
    """A matrix by which something enters the n states, with a first axis over time."""
    if (array.ndim == 0 or is_flat(array)) and n in (1, array.size):
        array = array.reshape(n, -1)
    if array.ndim not in (2, 3) or array.shape[-2] != n:
        per_time = ", or one per time" if array.ndim == 3 else ""
        refuse(key, f"a matrix with {n} rows, as A has{per_time}", shown(array))
    return _over_time(key, array, period)


def held(hold: Array, matrices: Array) -> Array:
    """The effect over a step of what is held, and enters a continuous plant through these. Time comes first."""
    check_shape("system", (max(len(hold), len(matrices)), *matrices.shape[1:]))
    if len(hold) == len(matrices) == 1:
        return (hold[0] @ matrices[0])[None]
    return np.matmul(*aligned(hold, matrices))


def _required(name: str, value: Array | None) -> Array:
    if value is None:
        raise InputError(f"system.{name}: this key is required, but missing")
    return value


def _state_matrix(keys: SystemKeys, period: int | None) -> Array:
    A = _required("A", keys.A)
    A = A.reshape(1, 1) if A.size == 1 else A
    if A.ndim not in (2, 3) or A.shape[-2] != A.shape[-1]:
        refuse("system.A", "a square matrix, or one per time", shown(A))
    return _over_time("system.A", A, period)


def _over_time(key: str, matrices: Array, period: int | None) -> Array:
    if matrices.ndim == 2:
        return matrices[None]
    check_period(key, len(matrices), period)
    return matrices[:1] if (matrices == matrices[0]).all() else matrices


def _known_disturbances(keys: SystemKeys, n: int, period: int | None) -> tuple[Array, Array]:
    if keys.E is None:
        for name in ("forecast", "disturbances"):
            if getattr(keys, name) is not None:
                raise InputError(f"system.E: this key is required with system.{name}, but missing")
        return np.zeros((1, n, 0)), np.zeros((1, 0))
    E = entry_matrix("system.E", keys.E, n, period)
    return E, schedule("system.forecast", keys.forecast, E.shape[2], period)


def _sampled(A: Array, dt: float | None) -> tuple[Array, Array]:
    if dt is None:
        raise InputError("system.dt: this key is required with continuous = true, but missing")
    distinct, which = np.unique(A, axis=0, return_inverse=True) if len(A) > 1 else (A, np.zeros(1, int))
    both = np.array([zero_order_hold(matrix, dt) for matrix in distinct])
    if not np.isfinite(both).all():
        refuse("system.dt", "a step over which exp(A dt) stays finite", shown(dt))
    return both[which.ravel(), 0], both[which.ravel(), 1]


def _names(key: str, names: list[str] | None, letter: str, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{place + 1}" for place in range(count))
    names = [name.strip() for name in names]
    if len(names) != count:
        refuse(key, f"{count} names", len(names))
    if not all(names):
        refuse(key, f"{count} names", "an empty one")
    _check_distinct(key, names, "each")
    return tuple(names)


def _check_distinct(key: str, names: Sequence[str], what: str) -> None:
    for name, uses in Counter(names).most_common(1):
        if uses > 1:
            refuse(key, f"a different name for {what}", f"{name!r} {uses} times")
