"""The way in: from a batch of problems to the compiled solver, and back."""

from typing import Any

import numpy as np

from ccgym.model.linalg import Array, apply
from ccgym.solvers.baseline.horizon import Horizon
from ccgym.solvers.batch import Batch, Feedback
from ccgym.solvers.condensed.screening import solve_batch
from ccgym.solvers.forms import Margins
from ccgym.solvers.kernels.compiling import margin_address
from ccgym.solvers.policies import Policies


def solve(batch: Batch, margins: Margins) -> tuple[Policies, Array] | None:
    """The checked policies, with status FAILED where there is none, and the iterations; None if it cannot compile."""
    if (address := margin_address(margins.function)) is None:
        return None
    horizon, lifting = batch.horizon, batch.horizon.lifting
    is_fixed = batch.feedback is not None
    shape = horizon.tables.get_or_make(("condensed", is_fixed), lambda: _shape(horizon, is_fixed))
    hidden_std = lifting.hidden_std[None] if batch.feedback is None else batch.feedback.std
    pulls = np.zeros((len(batch), 0)) if horizon.base.aid is None else batch.dense_pulls()[:, ::-1].copy()
    direction, sign, tolerance = margins.of_columns(horizon.layout.direction, horizon.layout.sign, batch.tolerance)
    rows = map(_plain, (direction, sign, margins.group))
    problems = map(_plain, (margins.table, tolerance, hidden_std, pulls))
    arguments: Any = (*shape, *rows, address, *problems)
    outcome, v, V, std, shares, excess, costs = solve_batch(*arguments)
    paths = batch.paths + apply(lifting.mean.to_path, v[:, ::-1])
    feedback = Feedback(std, costs[:, 1], V=V[:, ::-1].copy() if V.size else None)
    return Policies.of_rows(batch, outcome[0], paths, costs[:, 0], feedback, shares, excess), outcome[1]


def _plain(array: Array) -> Array:
    """Writable and row by row, since any other layout would compile the whole solver again."""
    return array if array.flags.carray else array.copy()


def _shape(horizon: Horizon, is_fixed: bool) -> Any:
    """The leading fields of `screening.Shape`, with the inputs from last to first."""
    lifting = horizon.lifting
    width = 0 if is_fixed else lifting.width
    H, H_V, C = (np.zeros((0, 0)),) * 3 if horizon.base.aid is None else lifting.curvatures
    cost = H[::-1, ::-1], H_V[::-1, ::-1], C[::-1, :width]
    rows = lifting.G[:, ::-1], lifting.F[:, ::-1], lifting.steered[:, :width]
    reach = np.minimum(lifting.reach[::-1], width).astype(np.int64)
    rest = reach, lifting.length, lifting.steerable & (not is_fixed)
    return [np.array(part, order="C") for part in (*cost, *rows, *rest)]
