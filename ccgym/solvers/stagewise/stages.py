"""A stage program as the kernels read it. Here y = (v, d): the input comes first, since it is eliminated first.

The states that an input can move come next. The others, such as the weather or the noise's memory, keep their base
mean, so the mean's d leaves them out. The feedback still reads them, so the spread's d has them at its end.
"""

import weakref
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ccgym.model.linalg import Array
from ccgym.solvers.forms import Flow, StageProgram

# A weight's eigenvalues are at least 1e-10, so a policy is at most this many times longer than the root of its cost.
FLATTEST = 1e5


class Dynamics(NamedTuple):
    """d(k+1) = step[k] y, at the cost |root[k] y|^2. Where `root` is empty the cost is |v|^2."""

    step: Array  # (N, n, m + n)
    root: Array  # (N, m, m + n), upper triangular
    rows: Array  # (directions, m + n)


class Stages(NamedTuple):
    mean: Dynamics
    spread: Dynamics
    noise: Array  # (N, width, n)
    first: Array  # per stage, and one more: its first direction
    hidden_std: Array
    length: Array
    first_row: Array  # per direction, and one more: its first place in `order`
    order: Array  # the rows, by direction
    direction: Array
    sign: Array
    quiet: int  # the stages before any noise has come
    base: Array  # the base policy's std per direction, and then its random part's cost; NaN until first needed
    states: Array  # the program's, in the order of d


_kept: dict[tuple[int, ...], tuple[Stages, list[weakref.ref[Array]]]] = {}


def stages_of(program: StageProgram) -> Stages:
    """Made once, and kept for as long as the program's arrays live. So those must not be changed in place."""
    arrays = (*program.mean, *program.spread, *program[2:])
    key = tuple(map(id, arrays))
    if key not in _kept:
        _kept[key] = _arrange(program), [weakref.ref(a, lambda _, kept=_kept: kept.pop(key, None)) for a in arrays]  # type: ignore[misc]
    return _kept[key][0]


def _arrange(program: StageProgram) -> Stages:
    _check(program)
    is_movable = _movable(program)
    states = np.argsort(~is_movable, kind="stable")
    mean = _dynamics(program.mean, states[: is_movable.sum()])
    direction = np.array(program.direction, np.int64)
    order = np.argsort(direction, kind="stable")
    is_noisy = np.append(program.noise.any(axis=(1, 2)), True)
    return Stages(
        mean=mean,
        spread=mean if program.spread is program.mean and is_movable.all() else _dynamics(program.spread, states),
        noise=_copy(program.noise[:, states].transpose(0, 2, 1)),
        first=np.searchsorted(program.stage, np.arange(len(program.noise) + 1)),
        hidden_std=_copy(program.hidden_std),
        length=_copy(program.length),
        first_row=np.searchsorted(direction[order], np.arange(len(program.stage) + 1)),
        order=order,
        direction=direction,
        sign=_copy(program.sign),
        quiet=int(is_noisy.argmax()) + 1,
        base=np.full(len(program.stage) + 1, np.nan),
        states=states,
    )


def _movable(program: StageProgram) -> Array:
    """Per state, whether a chain of non-zero entries leads to it from an input. One state is always counted."""
    flows = program.mean, program.spread
    links = np.any([flow.A.any(axis=0) for flow in flows], axis=0)
    found = np.any([flow.B.any(axis=(0, 2)) for flow in flows], axis=0)
    found[0] |= not found.any()
    while (further := links[:, found].any(axis=1) & ~found).any():
        found |= further
    return found


def _check(program: StageProgram) -> None:
    """The kernels check no bounds."""
    (N, n, m), count, stage = program.mean.B.shape, len(program.stage), program.stage
    expected = {"noise": (N, n, program.noise.shape[-1]), "hidden_std": (count,), "length": (count,)}
    expected["sign"] = program.direction.shape
    parts = [(name, getattr(program, name), shape) for name, shape in expected.items()]
    for flow in (program.mean, program.spread):
        shapes = (N, n, n), (N, n, m), (count, n + m), (N * bool(len(flow.weight)), n + m, n + m)
        parts += zip(flow._fields, flow, shapes)
    for name, array, shape in parts:
        if array.shape != shape:
            raise ValueError(f"{name}: expected the shape {shape} but found {array.shape}")
    if np.any(np.diff(stage, prepend=0, append=N - 1) < 0):
        raise ValueError(f"stage: expected ascending numbers below {N} but found {stage}")
    if np.any((program.direction < 0) | (program.direction >= count)):
        raise ValueError(f"direction: expected numbers from 0 and below {count} but found {program.direction}")


def _copy(array: Array) -> Array:
    return np.array(array, np.float64, order="C")


def places_of(states: Array, n: int, m: int) -> Array:
    """Where the inputs, and then these states, are in a flow's (d, v)."""
    return np.concatenate([np.arange(n, n + m), states])


def _dynamics(flow: Flow, states: Array) -> Dynamics:
    n, m = flow.B.shape[1:]
    y = places_of(states, n, m)
    step = _copy(np.concatenate([flow.A, flow.B], axis=2)[:, states[:, None], y])
    return Dynamics(step, _roots(step, flow.weight[:, y[:, None], y], m), _copy(flow.rows[:, y]))


def _roots(step: Array, weight: Array, m: int) -> Array:
    """Complete the squares backward in time, which leaves the sum as it was. NaN if it is indefinite."""
    roots = np.full((len(weight), m, step.shape[2]), np.nan)
    to_go = np.zeros((step.shape[1], step.shape[1]))
    for k in reversed(range(len(weight))):
        whole = weight[k] + step[k].T @ to_go @ step[k]
        whole = (whole + whole.T) / 2
        try:
            lower = np.linalg.cholesky(whole[:m, :m])
        except np.linalg.LinAlgError:
            break
        cross = solve_triangular(lower, whole[:m, m:], lower=True, check_finite=False)
        roots[k] = np.hstack([lower.T, cross])
        to_go = whole[m:, m:] - cross.T @ cross
    return roots
