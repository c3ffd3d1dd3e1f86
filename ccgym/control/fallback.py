"""What to do, and what to say, when there is no plan."""

from collections.abc import Callable

import numpy as np

from ccgym.control.plan import Plan, Shortfall
from ccgym.control.problem import Problem
from ccgym.control.solution import Solution
from ccgym.model.dynamics import spectral_radius
from ccgym.model.linalg import Array, nonzero
from ccgym.solvers.batch import Batch
from ccgym.solvers.forms import FAILED
from ccgym.solvers.policies import Policies

Solve = Callable[[Problem], Solution]

ESCAPE = 1e5  # growth over a horizon beyond which "no plan within FAR" says more of doubles than of the plant
NAMED_SHORTFALL = 1e-4  # of the worst. Less is what an interior-point method leaves of none
NAMED_IN_MESSAGE = 3
# For the linear program of the last resort, whose rows are scaled to size 1: a margin above its tolerance, and how far
# out its target may be.
LP_MARGIN, LP_REACH = 1e-7, 1e3


def relax(problem: Problem, solve: Solve) -> tuple[Solution, Array]:
    """The plans that relax the scaled rows least in sum, and whether each keeps all its input rows."""
    batch, layout = problem.batch, problem.batch.horizon.layout
    solution = Solution(Policies.of_base(batch))

    def attempt(entries: Array) -> None:
        if (left := ~solution.solved).any():
            part = problem[left]
            solution.update(left, solve(part.over(part.batch.relaxed(entries))))

    if (~layout.on_input & ~batch.soft).any():
        attempt(~layout.on_input)
    keeps_inputs = solution.solved
    if (layout.on_input & (layout.steps > 0) & ~batch.soft).any():
        attempt(~layout.on_input | (layout.steps > 0))
    return solution, keeps_inputs


def next_best(problem: Problem, solve: Solve) -> tuple[Solution, Array]:
    """As `relax`. Where even that has no plan, the path's first input is the last resort."""
    solution, keeps_inputs = relax(problem, solve)
    if (lost := ~solution.solved).any():
        places = problem.batch.horizon.places
        solution.policies.paths[lost, places.states : places.width] = _last_resort(problem.batch.part(lost))
    return solution, keeps_inputs


def into_input_bounds(batch: Batch, inputs: Array) -> Array:
    """Each problem's u(0), clipped to the rows that read it alone. Bounds come after rates, for the last word."""
    H, b, is_rate = _first_input_rows(batch)
    inputs = inputs.copy()
    for i in sorted(np.flatnonzero(np.count_nonzero(H, axis=1) == 1), key=lambda i: not is_rate[i]):
        (j,) = np.flatnonzero(H[i])
        inputs[:, j] = (np.minimum if H[i, j] > 0 else np.maximum)(inputs[:, j], b[:, i] / H[i, j])
    return inputs


def _first_input_rows(batch: Batch) -> tuple[Array, Array, Array]:
    """The input rows of step 0 as H u(0) <= b, with a b per problem, and which of them are rate limits."""
    layout, places = batch.horizon.layout, batch.horizon.places
    first = np.flatnonzero((layout.on_input & (layout.steps == 0))[: layout.count])
    on_state, H = np.hsplit(layout.T[first][:, : places.width].toarray(), [places.states])
    states = np.where(on_state.any(axis=0), batch.paths[:, : places.states], 0.0)
    return (
        H,
        batch.moment.edges.b[first] - np.sum(on_state * states[:, None], axis=2),
        np.count_nonzero(on_state, axis=1) > 0,
    )


def _last_resort(batch: Batch) -> Array:
    """LQG's inputs, moved into the input rows. For states too far out for any solver."""
    places, spans = batch.horizon.places, batch.horizon.base.spans
    inputs = into_input_bounds(batch, np.nan_to_num(batch.paths[:, places.states : places.width]))
    H, b, _ = _first_input_rows(batch)
    mixed = np.count_nonzero(H, axis=1) > 1
    anchor, span = spans.anchor[places.states :], spans.size[places.states :]
    for k in np.flatnonzero(np.any(np.sum(H[mixed] * inputs[:, None], axis=2) > b[:, mixed], axis=1)):
        inputs[k] = anchor + span * _nearest_inside(H * span, b[k] - H @ anchor, (inputs[k] - anchor) / span)
    return inputs


def _nearest_inside(H: Array, b: Array, target: Array) -> Array:
    """The point of H u <= b nearest to the target in the 1-norm; the target if there is none."""
    from scipy.optimize import linprog

    size, eye = nonzero(np.abs(H).max(axis=1)), np.eye(len(target))
    aim = np.clip(target, -LP_REACH, LP_REACH)
    rows = np.block([[H / size[:, None], 0 * H], [eye, -eye], [-eye, -eye]])
    cost = np.repeat([0.0, 1.0], len(target))
    for margin in (LP_MARGIN, 0.0):  # rows that make an equality leave no margin
        found = linprog(cost, rows, np.concatenate([b / size - margin, aim, -aim]), bounds=(None, None))
        if found.success:
            return found.x[: len(target)]
    return target


def explain(problem: Problem, solution: Solution, solve: Solve) -> Plan:
    """Why the only problem of this batch has no plan: which rows, at which step, by how much."""
    horizon, layout = problem.batch.horizon, problem.batch.horizon.layout
    if problem.batch.lost[0]:
        return Plan("failed", solution, "the state is too far outside the bounds for double precision")
    if solution.policies.status[0] == FAILED:
        return Plan("failed", solution, solution.policies.reasons.get(0) or "the solver found no answer")
    grows = spectral_radius(horizon.stages.A[0]) > ESCAPE ** (1 / horizon.places.N)
    if grows and layout.on_input.all() and horizon.geometry.reach.steerable.any():
        message = "the allowed inputs cannot hold the plant, and its state outgrows double precision"
        return Plan("failed", solution, message)

    relaxed = relax(problem, solve)[0]
    if not relaxed.solved[0]:
        relaxed = solve(problem.relaxed())
    relief = relaxed.relief[0] * ~layout.soft * relaxed.solved[0]
    scaled = relief / horizon.geometry.relief_scale
    amounts = relief * np.concatenate([np.ones(layout.count), [ellipsoid.bound for ellipsoid in layout.ellipsoids]])
    missed = [i for i in np.argsort(-scaled, kind="stable") if scaled[i] > NAMED_SHORTFALL * scaled.max()]
    shortfalls = [Shortfall(layout.name(i), int(layout.steps[i]), float(amounts[i])) for i in missed]
    message = "no policy meets the method's condition"
    if missed:
        message += "; the nearest misses " + _listed([f"{layout.label(i)} by {amounts[i]:.3g}" for i in missed])
    if beyond := [layout.label(i) for i in missed if horizon.out_of_reach[i]]:
        message += f". No input reaches {_listed(beyond)}; in closed loop, plans leave out such a row"
    return Plan("infeasible", solution, message, shortfalls)


def _listed(texts: list[str]) -> str:
    more = len(texts) - NAMED_IN_MESSAGE
    return ", ".join(texts[:NAMED_IN_MESSAGE]) + (f", and {more} more" if more > 0 else "")
