"""The way in: from a batch of stage problems to the compiled solver, and back."""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.kernels.margins import margin_address
from ccgym.solvers.problem import FAILED, OPTIMAL, UNBOUNDED, Margins, StagePolicy, StageProblem
from ccgym.solvers.stagewise.screening import solve_batch

# Of the scaling, for a second attempt at a linear program. Its proximal term is then 10,000 times weaker, which lets a
# variable travel that much further than its scaling suggests.
WEAKER = 0.01
# In place of screening.py's NEAR, where the cost has a gradient. The rows may then be all that bounds the cost, unless
# the nominal path is a plan that has shown which of them matter.
NEAR_WITH_GRADIENT, NEAR_LAST_PLAN = 1e3, 0.1


def solve(problem: StageProblem, margins: Margins, *, bias: float = 1.0) -> StagePolicy | None:
    """A policy for each problem of `margins`; None if Numba cannot compile their function.

    A `bias` of 0 asks for Newton steps along time, and an infinite one for steps across rows.
    """
    if (address := margin_address(margins.function)) is None:
        return None
    policy = _solve_compiled(problem, margins, address, bias)
    if problem.gradient is None:
        return policy
    is_linear = ~problem.cost_root.any(axis=(-3, -2, -1))  # or else the costs would be counted from another LQR
    if (failed := (policy.status == FAILED) & is_linear).any() and problem.scaling is not None:
        weaker = problem._replace(scaling=WEAKER * problem.scaling).part(failed)
        for ours, again in zip(policy, _solve_compiled(weaker, margins.part(failed), address, bias)):
            ours[failed] = again
    if (has_ray := policy.status == UNBOUNDED).any():
        # A ray makes the cost unbounded only if some policy is feasible.
        level = problem._replace(gradient=np.zeros(problem.gradient.shape)).part(has_ray)
        feasibility = _solve_compiled(level, margins.part(has_ray), address, bias).status
        policy.status[has_ray] = np.where(feasibility == OPTIMAL, UNBOUNDED, feasibility)
    return policy


def _solve_compiled(problem: StageProblem, margins: Margins, address: int, bias: float) -> StagePolicy:
    count, rows, directions = len(margins.table), len(problem.direction), len(problem.stage)
    N, n, width = problem.dynamics.shape[-3:]
    m = width - n

    def checked(name: str, array: Array | None, *shape: int) -> Array:
        """With a first axis over the batch, of length 1 if the array is shared and 0 if there is none."""
        if array is None:
            return np.zeros((0, *shape))
        if array.shape == shape:
            return _plain(array)[None]
        if array.shape != (count, *shape):  # the kernels check no bounds
            raise ValueError(f"{name}: expected the shape {shape} or {(count, *shape)} but found {array.shape}")
        return _plain(array)

    has_gradient = problem.gradient is not None
    scaling = np.zeros(width * has_gradient) if problem.scaling is None or not has_gradient else problem.scaling
    coefficients = (
        checked("dynamics", problem.dynamics, N, n, width),
        checked("noise", problem.noise, N, n, problem.noise.shape[-1]),
        checked("cost_root", problem.cost_root, N, problem.cost_root.shape[-2], width),
        checked("scaling", scaling, width * has_gradient),
        checked("rows", problem.rows, directions, width),
        checked("hidden_std", problem.hidden_std, directions),
    )
    structure = (
        *_row_order(problem, N),
        _plain(problem.direction, np.int64),
        checked("sign", problem.sign, rows)[0],
        checked("controllable", problem.controllable, directions)[0],
        np.zeros(0) if problem.held is None else checked("held", problem.held, N)[0],
        np.zeros((m, n)) if problem.last_input is None else checked("last_input", problem.last_input, m, n)[0],
    )
    policy = StagePolicy(
        status=np.zeros(count, np.int64),
        iterations=np.zeros(count, np.int64),
        path=np.zeros((count, N + 1, width)),
        gains=np.zeros((count, N if problem.fixed_std is None else 0, m, n)),
        std=np.zeros((count, directions)),
        shares=np.zeros((count, rows)),
        excess=np.zeros((count, rows)),
        costs=np.zeros((count, 3)),
    )
    solve_batch(
        coefficients,
        structure,
        checked("gradient", problem.gradient, N, width),
        checked("fixed_std", problem.fixed_std, directions),
        address,
        rows - margins.charges,
        checked("table", margins.table, 5, rows),
        _plain(checked("group", margins.group, rows)[0], np.int64),
        tuple(policy),
        float(problem.ordinary_cost),
        NEAR_LAST_PLAN if problem.is_near_optimum else NEAR_WITH_GRADIENT,
        float(bias),
    )
    return policy


def _row_order(problem: StageProblem, N: int) -> tuple[Array, Array, Array]:
    """The first three fields of a `Structure`."""
    stage, direction = problem.stage, problem.direction
    order = direction.argsort(kind="stable")
    first, first_row = stage.searchsorted(np.arange(N + 1)), direction[order].searchsorted(np.arange(len(stage) + 1))
    if first[0] != 0 or first[-1] != len(stage) or np.count_nonzero(stage[1:] < stage[:-1]):
        raise ValueError(f"stage: expected ascending numbers from 0 and below {N} but found {stage}")
    if first_row[0] != 0 or first_row[-1] != len(direction):
        raise ValueError(f"direction: expected numbers from 0 and below {len(stage)} but found {direction}")
    return first, first_row, order


def _plain(array: Array, kind: type = np.float64) -> Array:
    """Writable and row by row, since any other layout would compile the whole solver again."""
    return array if array.dtype == kind and array.flags.carray else np.array(array, kind, order="C")
