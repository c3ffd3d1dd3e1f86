"""Each type of constraint, as scalar limits on the step vector or the window vector."""

from collections.abc import Iterator

import numpy as np

from ccgym.errors import InputError
from ccgym.model.linalg import Array, psd_factor
from ccgym.model.parsing.arrays import cross_weight, refuse, rows, semidefinite, shown, vector
from ccgym.model.parsing.schema import BoxKeys, EllipsoidKeys, KeyTable, PolytopeKeys, RateKeys, StackedKeys
from ccgym.model.parsing.tables.constraint_context import ConstraintContext, ParsedLimit, bound_text, bounded_columns
from ccgym.model.schedules.bounds import BoundKey, check_ellipsoid_bound, check_order
from ccgym.model.sizes import MAX_LIMITS, check_dense_plan, check_shape, check_size


def box(keys: BoxKeys, context: ConstraintContext) -> Iterator[ParsedLimit]:
    context.require_any(keys, "x_min", "x_max", "u_min", "u_max", "y_min", "y_max")
    system, outputs = context.system, context.outputs
    n, m = system.n, system.m
    yield from _sides(keys, context, "x", system.states, context.on_step(n, x_next=np.eye(n)), np.ones(n, bool))
    yield from _sides(keys, context, "u", system.inputs, context.on_step(m, u=np.eye(m)), np.zeros(m, bool))
    if outputs is not None:
        H, late = context.on_states_and_inputs(outputs.C, outputs.D)
        yield from _sides(keys, context, "y", outputs.names, H, late, outputs.offset)
    for key in sorted(keys.model_fields_set & {"y_min", "y_max"}):
        if outputs is None:
            raise InputError(f"outputs: this table is required with {context.where}.{key}, but missing")


def rate(keys: RateKeys, context: ConstraintContext) -> Iterator[ParsedLimit]:
    context.require_any(keys, "du_min", "du_max")
    m = context.system.m
    names = tuple(f"change in {name}" for name in context.system.inputs)
    yield from _sides(
        keys, context, "du", names, context.on_step(m, u=np.eye(m), u_before=-np.eye(m)), np.zeros(m, bool)
    )


def _sides(
    keys: KeyTable,
    context: ConstraintContext,
    stem: str,
    names: tuple[str, ...],
    H: Array,
    late: Array,
    offset: Array | float = 0.0,
) -> Iterator[ParsedLimit]:
    high, low = (
        context.read_bound(key, getattr(keys, key), names, late, offset) for key in (f"{stem}_max", f"{stem}_min")
    )
    check_order(low, high)
    for side, relation in ((high, "<="), (low, ">=")):
        for k in _with_coefficients(side, H, context):
            yield ParsedLimit(f"{names[k]} {relation} {bound_text(side, k)}", side.sign * H[k] + 0.0, side, k)


def _with_coefficients(bound_key: BoundKey, H: Array, context: ConstraintContext) -> Iterator[int]:
    """The columns that have a bound, without those whose row reads nothing."""
    for k in bounded_columns(bound_key):
        if H[k].any():
            yield k
            continue
        values, name, offset = bound_key.values.rows[:, k], bound_key.names[k], bound_key.offset[k]
        for value in values[bound_key.sign * (values - offset) < 0]:
            side = "more" if bound_key.sign > 0 else "less"
            refuse(bound_key.key, f"{offset:g} or {side} in {name}, whose coefficients are all 0", shown(value))
        context.leave_out(name, "its coefficients are all 0")


def polytope(keys: PolytopeKeys, context: ConstraintContext) -> Iterator[ParsedLimit]:
    system = context.system
    Hx, Hu = _inequalities(keys, context, ("Hx", "Hu", "b"), (system.n,), system.m)
    H, late = context.on_states_and_inputs(Hx, Hu)
    b = context.read_bound("b", keys.b, _row_names(len(H)), late)
    for k in _with_coefficients(b, H, context):
        terms = _written_out(np.concatenate([Hx[k], Hu[k]]), system.states + system.inputs)
        yield ParsedLimit(f"{terms} <= {bound_text(b, k)}" if terms else f"{context.title} row {k + 1}", H[k], b, k)


def _row_names(count: int) -> tuple[str, ...]:
    return tuple(f"row {k + 1}" for k in range(count))


def _inequalities(
    keys: KeyTable, context: ConstraintContext, names: tuple[str, str, str], x_widths: tuple[int, ...], u_width: int
) -> tuple[Array, Array]:
    """The two matrices, with equally many rows. A missing matrix is zero."""
    context.require_any(keys, *names[:2])
    x_key, u_key, b_key = (f"{context.where}.{name}" for name in names)
    on_x, on_u, right = (getattr(keys, name) for name in names)
    if right is None:
        raise InputError(f"{b_key}: this key is required, but missing")
    on_x = None if on_x is None else rows(x_key, on_x, *x_widths)
    on_u = None if on_u is None else rows(u_key, on_u, u_width)
    count = next(len(matrix) for matrix in (on_x, on_u) if matrix is not None)
    if on_u is not None and len(on_u) != count:
        refuse(u_key, f"{count} rows, as {names[0]} has", len(on_u))
    check_size(context.where, "limits", count, MAX_LIMITS)
    check_shape(context.where, (count, x_widths[0] + u_width))
    on_x = np.zeros((count, x_widths[0])) if on_x is None else on_x
    return on_x, np.zeros((count, u_width)) if on_u is None else on_u


def _written_out(coefficients: Array, names: tuple[str, ...]) -> str | None:
    """A short sum such as "x - 2 y"; None for a long one."""
    used = np.flatnonzero(coefficients)
    if len(used) > 3:
        return None
    text = ""
    for k in used:
        size = "" if abs(coefficients[k]) == 1 else f"{abs(coefficients[k]):g} "
        signs = (" - ", " + ") if text else ("-", "")
        text += f"{signs[int(coefficients[k] > 0)]}{size}{names[k]}"
    return text


def ellipsoid(keys: EllipsoidKeys, context: ConstraintContext) -> Iterator[ParsedLimit]:
    context.require_any(keys, "Wx", "Wu")
    n, m = context.system.n, context.system.m
    (Wx, x_center), (Wu, u_center) = _weight(keys, context, "x", n), _weight(keys, context, "u", m)
    Wxu = cross_weight(f"{context.where}.Wxu", keys.Wxu, n, m)
    weight = np.block([[Wx, Wxu], [Wxu.T, Wu]])
    root = psd_factor(semidefinite(f"{context.where}.Wxu, in [[Wx, Wxu], [Wxu', Wu]]", weight, n + m)).T
    if not len(root):
        refuse(context.where, "a nonzero Wx or Wu", "only zeros")
    late = np.array([not Wu.any()]) if keys.over == "step" else None
    bound = context.read_bound("bound", keys.bound, (context.title,), late)
    check_ellipsoid_bound(bound.key, bound.values.rows)
    if not bounded_columns(bound):
        return
    rank, on_x, on_u = len(root), root[:, :n], root[:, n:]
    center = on_x @ x_center + on_u @ u_center
    if keys.over == "step":
        H = context.on_step(rank, x=on_x, u=on_u) if Wu.any() else context.on_step(rank, x_next=on_x)
        yield ParsedLimit(f"{context.title} <= {bound_text(bound, 0)}", H, bound, 0, center)
        return
    H, states, inputs = context.on_window(rank * len(context.stages))
    for place, stage in enumerate(context.stages):
        block, x_time = slice(place * rank, (place + 1) * rank), stage if Wxu.any() else stage + 1
        states[block, x_time * n : (x_time + 1) * n] = on_x
        inputs[block, stage * m : (stage + 1) * m] = on_u
    label = f"{context.title} over the horizon <= {bound_text(bound, 0)}"
    yield ParsedLimit(label, H, bound, 0, np.tile(center, len(context.stages)), context.last_step(H))


def _weight(keys: EllipsoidKeys, context: ConstraintContext, letter: str, size: int) -> tuple[Array, Array]:
    weight, center = getattr(keys, f"W{letter}"), getattr(keys, f"{letter}_center")
    center_key = f"{context.where}.{letter}_center"
    if weight is None and center is not None:
        refuse(center_key, f"it only with W{letter}", f"no W{letter}")
    return (
        np.zeros((size, size)) if weight is None else semidefinite(f"{context.where}.W{letter}", weight, size),
        np.zeros(size) if center is None else vector(center_key, center, size),
    )


def stacked(keys: StackedKeys, context: ConstraintContext) -> Iterator[ParsedLimit]:
    context.require_any(keys, "Tx", "Tu", "Xi")
    linear, quadratic = keys.model_fields_set & {"Tx", "Tu", "y"}, keys.model_fields_set & {"Xi", "delta"}
    if linear and quadratic:
        found = " and ".join(sorted(linear | quadratic))
        refuse(context.where, "either rows (Tx, Tu, y) or an ellipsoid (Xi, delta)", found)
    n, N = context.system.n, context.horizon
    check_dense_plan(context.where, N, n + context.system.m)
    if keys.Xi is None:
        Tx, Tu = _inequalities(keys, context, ("Tx", "Tu", "y"), ((N + 1) * n, N * n), N * context.system.m)
        y = context.read_bound("y", keys.y, _row_names(len(Tx)), None)
        H, states, inputs = context.on_window(len(Tx))
        states[:, -Tx.shape[1] :], inputs[:] = Tx, Tu
        limits = [ParsedLimit(f"{context.title} row {k + 1}", H[k], y, k) for k in bounded_columns(y)]
    else:
        size = (N + 1) * n + N * context.system.m
        root = psd_factor(semidefinite(f"{context.where}.Xi", keys.Xi, size)).T
        delta = np.zeros(size) if keys.delta is None else vector(f"{context.where}.delta", keys.delta, size)
        H = context.on_window(len(root))[0]
        H[:, :size] = root
        bound = context.read_bound("bound", np.ones(()), (context.title,), None)
        limits = [ParsedLimit(f"{context.title} ellipsoid", H, bound, 0, root @ delta)]
    limits = [limit._replace(last_step=context.last_step(limit.H)) for limit in limits]
    if idle := [limit.label for limit in limits if limit.last_step == -1]:
        others = f", like {len(idle) - 1} more," if len(idle) > 1 else ""
        context.leave_out(idle[0] + others, "it reads nothing but x(0), which is never constrained")
    yield from (limit for limit in limits if limit.last_step != -1)
