"""A constraint of type "keep-out": its shape, its centre, and a half-space outside it."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ccgym.errors import InputError, suggestion
from ccgym.model.constraints import KeepOut
from ccgym.model.linalg import Array, nonzero
from ccgym.model.parsing.arrays import exact, refuse, rows, schedule, shown, vector
from ccgym.model.parsing.by_name import as_array
from ccgym.model.parsing.centers import split_center
from ccgym.model.parsing.schema import KeepOutKeys
from ccgym.model.parsing.tables.constraint_context import ConstraintContext, ParsedLimit
from ccgym.model.schedules.bounds import CenterKey
from ccgym.model.sizes import MAX_LIMITS, check_size

# Relative to its length, a thinner polygon is a line with round-off.
_THINNEST = 1e-9


def keep_out(keys: KeepOutKeys, context: ConstraintContext) -> Iterator[ParsedLimit]:
    system, where = context.system, context.where
    names = tuple(name.strip() for name in keys.on)
    on = _places(names, context)
    center = _center(keys, names, context)
    context.center_keys.append(center)
    follows = np.array([system.states.index(center.follows[name]) if name in center.follows else -1 for name in names])

    on_x, on_u, offset = (part[on] for part in _states_and_outputs(context))
    followed = np.eye(system.n)[follows] * (follows >= 0)[:, None]
    on_x = on_x - followed
    is_late = not on_u.any()
    on_step = context.on_step(len(on), x_next=on_x) if is_late else context.on_step(len(on), x=on_x, u=on_u)
    shape = KeepOut(on, follows, center.key, is_late, *_shape(keys, names, context), on_step, offset)

    start = _at_start(context)[on] - followed @ context.x0 - center.rows[0]
    normals, distances = _half_spaces(shape, start)
    if (normals @ start < distances).all():
        warnings.warn(f"{where}: x0 is inside {context.title}", stacklevel=2)
    H = -normals @ on_step
    if not H.any():
        refuse(f"{where}.on", "something that the states or inputs move", "coefficients that are all 0")
    first = int(H.any(axis=1).argmax())
    bound_key = context.fixed_bound(normals[first] @ (offset - center.rows[0]) - distances[first])
    yield ParsedLimit(f"outside {context.title}", H[first] + 0.0, bound_key, 0, keep_out=shape)


def _places(names: tuple[str, ...], context: ConstraintContext) -> Array:
    """Among the states and then the outputs."""
    key, system = f"{context.where}.on", context.system
    known = system.states + (context.outputs.names if context.outputs else ())
    meanings = np.column_stack(_states_and_outputs(context))
    for name in names:
        if name in system.inputs and name not in known:
            refuse(key, "states or outputs", f"the input {name}; make it an output")
        if name not in known:
            raise InputError(f"{key}: unknown state or output {name!r}; {suggestion(name, known)}")
        if names.count(name) > 1:
            refuse(key, "each name once", f"{name} twice")
        if np.ptp(meanings[np.equal(known, name)], axis=0).any():
            refuse(key, "a name with one meaning", f"{name!r}, which is an output and also another state")
    return np.array([known.index(name) for name in names])


def _states_and_outputs(context: ConstraintContext) -> tuple[Array, Array, Array]:
    """Their rows on the states and on the inputs, and their offsets."""
    n, m, outputs = context.system.n, context.system.m, context.outputs
    if outputs is None:
        return np.eye(n), np.zeros((n, m)), np.zeros(n)
    offset = np.concatenate([np.zeros(n), outputs.offset])
    return np.vstack([np.eye(n), outputs.C]), np.vstack([np.zeros((n, m)), outputs.D]), offset


def _at_start(context: ConstraintContext) -> Array:
    """The states and then the outputs."""
    x, u, outputs = context.x0, context.u_before, context.outputs
    if outputs is None:
        return x
    y = outputs.of(x, u)
    if outputs.equations is not None and outputs.lags is None:
        with np.errstate(all="ignore"):
            true = outputs.equations.values(x, u, context.system.forecast[0])
        y = np.where(np.isfinite(true), true, y)
    return np.concatenate([x, y])


def _by_position(key: str, value: Any, names: tuple[str, ...], context: ConstraintContext) -> Array:
    if not isinstance(value, dict):
        return value
    return as_array(key, value, context.where, {context.where: names}, context.period)


def _center(keys: KeepOutKeys, names: tuple[str, ...], context: ConstraintContext) -> CenterKey:
    key, states = f"{context.where}.center", context.system.states
    stated: Any = keys.center
    follows: dict[str, str] = {}
    if isinstance(stated, dict):
        stated, follows = split_center(stated)
        stated |= dict.fromkeys(follows, np.zeros(()))
    values = schedule(key, _by_position(key, stated, names, context), len(names), context.period)
    for name, state in follows.items():
        if state not in states:
            raise InputError(f"{key}: {state!r} is no number, state or file; {suggestion(state, states)}")
        if state == name:
            refuse(key, f"another state as the centre of {name}", f"{name} itself")
    return CenterKey(key, names, follows, values[:1] if (values == values[0]).all() else values)


def _shape(
    keys: KeepOutKeys, names: tuple[str, ...], context: ConstraintContext
) -> tuple[Array | None, Array | None, Array | None]:
    """The radius, or else Hx and b."""
    where = context.where
    stated = sorted(keys.model_fields_set & {"radius", "Hx", "b"})
    if stated not in (["radius"], ["Hx", "b"]):
        refuse(where, "either a radius, or Hx and b", " and ".join(stated) or "none")
    if keys.b is None:
        key = f"{where}.radius"
        radius = vector(key, _by_position(key, keys.radius, names, context), len(names))
        if radius.min() <= 0:
            refuse(key, f"a number above 0 for {names[radius.argmin()]}", exact(radius.min()))
        return radius, None, None
    Hx = rows(f"{where}.Hx", _by_position(f"{where}.Hx", keys.Hx, names, context), len(names))
    check_size(where, "sides", len(Hx), MAX_LIMITS)
    b = vector(f"{where}.b", keys.b, len(Hx))
    if not np.isfinite(b).all():
        refuse(f"{where}.b", "finite numbers", shown(b.max()))
    if not Hx.any(axis=1).all():
        refuse(f"{where}.Hx", "a coefficient in each row", f"only zeros in row {Hx.any(axis=1).argmin() + 1}")
    if _is_empty(Hx, b):
        refuse(where, "a polygon Hx p < b, which is the obstacle's inside", "an empty one; check the signs")
    return None, Hx, b


def _is_empty(Hx: Array, b: Array) -> bool:
    """By the largest ball inside, in units that even out Hx and with the origin amid the sides."""
    from scipy.optimize import linprog

    for _ in range(30):
        Hx = Hx / nonzero(np.linalg.norm(Hx, axis=0))
        lengths = np.linalg.norm(Hx, axis=1)
        Hx, b = Hx / lengths[:, None], b / lengths
    distances = b - Hx @ np.linalg.lstsq(Hx, b)[0]
    size = np.abs(distances).max()
    sides = distances / size if size > 1e3 * np.spacing(np.abs(b).max()) else np.zeros(len(b))
    count, width = Hx.shape
    bounds = [(None, None)] * width + [(None, 1.0)]
    found = linprog(-np.eye(width + 1)[-1], np.hstack([Hx, np.ones((count, 1))]), sides, bounds=bounds)
    return bool(found.success and found.x[-1] < _THINNEST)


def _half_spaces(shape: KeepOut, p: Array) -> tuple[Array, Array]:
    """Unit normals and distances of some half-spaces, normal p >= distance, outside the shape. The first faces p."""
    if shape.radius is not None:
        directions = np.vstack([p / shape.radius, np.eye(len(p))])[int(not p.any()) :]
        normals, distances = directions / shape.radius, np.linalg.norm(directions, axis=1)
    else:
        assert shape.Hx is not None and shape.b is not None
        order = np.argsort((shape.b - shape.Hx @ p) / np.linalg.norm(shape.Hx, axis=1), kind="stable")
        normals, distances = shape.Hx[order], shape.b[order]
    lengths = np.linalg.norm(normals, axis=1)
    return normals / lengths[:, None], distances / lengths
