"""What to do, and what to say, when there is no plan."""

from collections.abc import Callable, Iterator

import numpy as np

from ccgym.model.dynamics import spectral_radius
from ccgym.model.linalg import Array, nonzero
from ccgym.planning.plan import Plan, Shortfall
from ccgym.planning.problem import Problem
from ccgym.planning.solution import Solution
from ccgym.solvers.forms import FAILED

Solve = Callable[[Problem], Solution]


def _softenings(problem: Problem) -> Iterator[Array]:
    """Which entries to give up: all but the input rows, and then all but those on u(0)."""
    layout = problem._horizon.layout
    yield ~layout.on_input
    yield ~(layout.on_input & (layout.steps == 0))


def relax(problem: Problem, solve: Solve) -> tuple[Solution, Array]:
    """The plans that relax the scaled rows least in sum, and whether each keeps all its input rows."""
    solution, keeps_inputs, tried = problem._blank(), np.zeros(len(problem), dtype=bool), problem._soft
    for level, soft in enumerate(_softenings(problem)):
        left = ~solution.solved
        if left.any() and (soft != tried).any():
            solution.update(left, solve(problem[left]._with_soft(soft)))
        if level == 0:
            keeps_inputs = solution.solved
        tried = soft
    return solution, keeps_inputs


def first_input_rows(problem: Problem) -> tuple[Array, Array, Array]:
    """The input rows of step 0 as H u(0) <= b, with a b per problem, and which of them are rate limits."""
    layout, m = problem._horizon.layout, problem._horizon.scenario.system.m
    first = (layout.on_input & (layout.steps == 0))[: layout.count]
    H, before = layout.T[first, layout.inputs][:, :m], layout.T[first, -m:]
    return (
        H,
        layout.b[first] - np.sum(before * problem._paths[:, None, -m:], axis=2),
        np.count_nonzero(before, axis=1) > 0,
    )


def last_resort(problem: Problem) -> Array:
    """LQG's inputs, moved into the input rows. For states too far out for any solver."""
    layout, m = problem._horizon.layout, problem._horizon.scenario.system.m
    inputs = np.nan_to_num(problem._paths[:, layout.inputs][:, :m])
    H, b, is_rate = first_input_rows(problem)
    single = np.count_nonzero(H, axis=1) == 1
    for i in sorted(np.flatnonzero(single), key=lambda i: not is_rate[i]):  # bounds have the last word
        j = np.flatnonzero(H[i])[0]
        inputs[:, j] = (np.minimum if H[i, j] > 0 else np.maximum)(inputs[:, j], b[:, i] / H[i, j])
    for k in np.flatnonzero(np.any(np.sum(H * inputs[:, None], axis=2)[:, ~single] > b[:, ~single], axis=1)):
        inputs[k] = _nearest_inside(H, b[k], inputs[k])
    return inputs


def _nearest_inside(H: Array, b: Array, target: Array) -> Array:
    """The point of H u <= b nearest to the target in the scaled 1-norm; the target if there is none."""
    from scipy.optimize import linprog

    size, eye = nonzero(np.abs(b)), np.eye(len(target))
    unit = 1 / nonzero(np.abs(H / size[:, None]).max(axis=0))
    aim = np.clip(target / unit, -1e3, 1e3)
    rows = np.block([[H * unit / size[:, None], 0 * H], [eye, -eye], [-eye, -eye]])
    cost = np.repeat([0.0, 1.0], len(target))
    found = linprog(cost, rows, np.concatenate([b / size - 1e-7, aim, -aim]), bounds=(None, None))
    return found.x[: len(target)] * unit if found.success else target


def explain(problem: Problem, solution: Solution, solve: Solve) -> Plan:
    """Why the only problem of this batch has no plan: which rows, at which step, by how much."""
    horizon, layout = problem._horizon, problem._horizon.layout
    if problem._lost[0]:
        return Plan("failed", solution, "the state is too far outside the bounds for double precision")
    if solution._status[0] == FAILED:
        return Plan("failed", solution, solution._reasons.get(0, "the solver found no answer"))
    growth = spectral_radius(horizon.scenario.system.A)
    if layout.on_input.all() and horizon.geometry.width and growth > 1e5 ** (1 / horizon.scenario.horizon):
        message = "the allowed inputs cannot hold the plant, and its state outgrows double precision"
        return Plan("failed", solution, message)

    relaxed = relax(problem, solve)[0]
    if not relaxed.solved[0]:
        relaxed = solve(problem.relaxed())
    scaled = relaxed.relief[0] / horizon.geometry.relief_scale * relaxed.solved[0]
    units = np.concatenate([np.ones(layout.count), [entry.limit.bound for entry in layout.ellipsoids]])
    shortfalls = [
        Shortfall(layout.names[i], int(layout.steps[i]), float(relaxed.relief[0, i] * units[i]))
        for i in np.argsort(-scaled, kind="stable")
        if scaled[i] > 1e-4 * scaled.max()
    ]
    named = [f"{s.label} at step {s.step} by {s.amount:.3g}" for s in shortfalls[:3]]
    more = f", and {len(shortfalls) - 3} more" if len(shortfalls) > 3 else ""
    nearest = f"; the nearest misses {', '.join(named)}{more}" if named else ""
    return Plan("infeasible", solution, f"no policy meets the method's condition{nearest}", shortfalls)
