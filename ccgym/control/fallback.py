"""What to do, and what to say, when there is no plan."""

from collections.abc import Callable

import numpy as np

from ccgym.control.input_limits import allowed_inputs
from ccgym.control.plan import Shortfall
from ccgym.control.planner import NO_OPTIMUM
from ccgym.control.problem import Problem
from ccgym.control.solution import Solution
from ccgym.model.dynamics import spectral_radius
from ccgym.model.linalg import Array
from ccgym.solvers.policies import Policies
from ccgym.solvers.problem import FAILED, UNBOUNDED

Solve = Callable[[Problem], Solution]

ESCAPE = 1e5  # growth over a horizon beyond which "no plan within FAR" says more of doubles than of the plant
NAMED_SHORTFALL = 1e-4  # of the worst. Less is what an interior-point method leaves of none
NAMED_IN_MESSAGE = 3


def relax(problem: Problem, solve: Solve) -> tuple[Solution, Array]:
    """The plans that relax the scaled rows least in sum, and whether each keeps all its input rows."""
    batch, layout = problem.batch, problem.batch.horizon.layout
    solution = Solution(Policies.nominal(batch))

    def attempt(entries: Array) -> None:
        if (left := ~solution.solved).any():
            part = problem[left]
            solution.update(left, solve(part.with_batch(part.batch.relaxed(entries))))

    if (~layout.on_input & ~batch.soft).any():
        attempt(~layout.on_input)
    keeps_inputs = solution.solved
    if (layout.on_input & (layout.steps > 0) & ~batch.soft).any():
        attempt(~layout.on_input | (layout.steps > 0))
    return solution, keeps_inputs


def next_best(problem: Problem, solve: Solve) -> tuple[Solution, Array]:
    """As `relax`. Where even that has no plan, the last resort is the nominal first input, within the input rows."""
    solution, keeps_inputs = relax(problem, solve)
    if (unsolved := ~solution.solved).any():
        dims = problem.batch.horizon.dims
        states, inputs = np.hsplit(dims.by_stage(problem.batch.paths)[unsolved, dims.delay], [dims.states])
        solution.policies.paths[unsolved, dims.first_input] = allowed_inputs(problem.batch, dims.delay, states, inputs)
    return solution, keeps_inputs


def solve_or_relax(solve: Solve, problem: Problem) -> tuple[Solution, Array]:
    """With the next best where there is no plan, and where that is.

    A linearisation says least of the later steps, so the first step's rows are not given up for theirs.
    """
    solution = solve(problem)
    if (unsolved := ~solution.solved).any():
        part, layout = problem[unsolved], problem.batch.horizon.layout
        solution.update(unsolved, solve(part.with_batch(part.batch.relaxed(~layout.on_input & (layout.steps > 0)))))
        if (left := ~solution.solved).any():
            solution.update(left, next_best(problem[left], solve)[0])
    return solution, unsolved


def explain(problem: Problem, solution: Solution, solve: Solve) -> tuple[str, str, list[Shortfall]]:
    """Why the only problem of this batch has no plan: a status, a message, and which rows it misses by how much."""
    horizon, layout = problem.batch.horizon, problem.batch.horizon.layout
    if problem.batch.too_far[0]:
        return "failed", "the state is too far outside the bounds for double precision", []
    if solution.policies.status[0] == UNBOUNDED:
        return "failed", NO_OPTIMUM, []
    if solution.policies.status[0] == FAILED:
        return "failed", solution.policies.reasons.get(0) or "the solver found no answer", []
    grows = spectral_radius(horizon.stages.A[0]) > ESCAPE ** (1 / horizon.dims.horizon)
    if grows and layout.on_input.all() and horizon.sensitivity.steerable.any():
        return "failed", "the allowed inputs cannot hold the plant, and its state outgrows double precision", []

    relaxed = relax(problem, solve)[0]
    if not relaxed.solved[0]:
        relaxed = solve(problem.relaxed())
    slack = relaxed.relief[0] * ~layout.soft * relaxed.solved[0]
    scaled = slack / horizon.row_scaling.slack_scale
    amounts = slack * np.concatenate([np.ones(layout.count), [ellipsoid.bound for ellipsoid in layout.ellipsoids]])
    missed = [i for i in np.argsort(-scaled, kind="stable") if scaled[i] > NAMED_SHORTFALL * scaled.max()]
    shortfalls = [Shortfall(layout.name(i), int(layout.steps[i]), float(amounts[i])) for i in missed]
    message = "no policy meets the method's condition"
    if missed:
        message += "; the nearest misses " + _listed([f"{layout.label(i)} by {amounts[i]:.3g}" for i in missed])
    if beyond := [layout.label(i) for i in missed if horizon.uncontrollable[i]]:
        message += f". No input reaches {_listed(beyond)}; in closed loop, plans leave out such a row"
    return "infeasible", message, shortfalls


def _listed(texts: list[str]) -> str:
    more = len(texts) - NAMED_IN_MESSAGE
    return ", ".join(texts[:NAMED_IN_MESSAGE]) + (f", and {more} more" if more > 0 else "")
