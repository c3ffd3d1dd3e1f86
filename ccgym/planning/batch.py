"""The way in: from a batch of problems to the compiled solver, and back."""

from typing import TYPE_CHECKING

import numba
import numpy as np

from ccgym.model.linalg import Array
from ccgym.planning.solution import Solution
from ccgym.solvers.condensed.screening import solve_batch
from ccgym.solvers.forms import Margins
from ccgym.solvers.kernels.compiling import compile_margin

if TYPE_CHECKING:
    from ccgym.planning.problem import Problem


def solve(problem: "Problem", margins: Margins) -> Solution | None:
    """The checked answers, with status FAILED where there is none; None if Numba cannot compile it."""
    if numba.config.DISABLE_JIT:
        return None
    address = 0
    if margins.function is not None:
        if (compiled := compile_margin(margins.function)) is None:
            return None
        address = compiled.address
    horizon, fixed = problem._horizon, problem._fixed
    g, layout = horizon.geometry, horizon.layout

    def shape() -> tuple[Array, Array, Array, Array, Array, Array, Array]:
        P = np.zeros((len(g.F), 0)) if fixed else g.steered
        reach, steerable = g.reach[::-1] * (not fixed), g.steerable & (not fixed)
        F = np.ascontiguousarray(g.F[:, ::-1])
        return F, P, reach.astype(np.int64), g.length, steerable, layout.direction, layout.sign

    hidden_std = g.stds(problem._feedback) if fixed else g.hidden_std[None]
    (status, iterations), v, V, shares, excess = solve_batch(
        *horizon.tables.get_or_make(("structured", fixed), shape),
        margins.group,
        address,
        margins.table,
        problem._tolerance,
        hidden_std,
    )
    solved = int(np.count_nonzero(iterations))
    problem._solves["structured"] += solved
    problem._solves["unconstrained"] += len(status) - solved
    relief = np.zeros((len(status), len(layout.labels)))
    if problem._is_relaxed:
        relief[:, : layout.count] = np.maximum(excess, 0.0) * problem._soft[: layout.count]
    return Solution(
        problem, status, v[:, ::-1].copy(), problem._feedback if fixed else V[:, ::-1].copy(), relief, shares
    )
