"""The sparse stage form of the conic program: each state's response to the noise is a variable of its own.

A row then reads one stage's variables, where the dense form has it read all earlier inputs'.
"""

import os
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ccgym.model.linalg import Array, nonzero
from ccgym.solvers.baseline.horizon import Horizon
from ccgym.solvers.baseline.reach import factors

INPUTS_PER_STATE = float(os.environ.get("IPS", 8))


def suits_stages(horizon: Horizon) -> bool:
    N, _, states, m = horizon.places
    return horizon.is_staged and horizon.lifting.width > 0 and N * m > INPUTS_PER_STATE * (states + m)


class Responses:
    """S, with a row per state at stages 1 to N - 1, is what V changes of them, in units of what V can change."""

    def __init__(self, horizon: Horizon, V: Any) -> None:
        N, _, states, m = horizon.places
        law, stage = horizon.base.spread, horizon.layout.stage
        spreads = factors(law.closed, law.to_state * law.units[:, None])
        reach = np.array([np.linalg.norm(factor, axis=1) for factor in spreads])[:N]
        known = np.repeat([0, *horizon.uncertainty.known[: N - 1]], states) * (reach.ravel() > 0)
        moving = np.arange(horizon.lifting.width) < known[:, None]
        self.variable = cp.Variable(max(np.count_nonzero(moving), 1))
        self._V = V
        self._S = scattered(self.variable[: np.count_nonzero(moving)], moving)

        unit = nonzero(reach)
        later = sparse.eye_array(N * states, k=-states)
        per_unit = sparse.diags_array(1 / unit.ravel())
        carried = per_unit @ later @ sparse.block_diag(law.closed * reach[:, None])
        pushed = per_unit @ later @ sparse.block_diag(law.to_state)
        self.definition = self.variable == cp.vec(carried @ self._S + pushed @ V, order="C")[np.flatnonzero(moving)]
        self._on_states = _at_stages(horizon.stage_rows.closed(law.gains) * reach[stage], stage, N)
        self._on_moves = _at_stages(horizon.stage_rows.on_moves(law), stage, N)

    def along(self, directions: Array, multiples: Array) -> Any:
        scale = sparse.diags_array(multiples)
        return scale @ self._on_states[directions] @ self._S + scale @ self._on_moves[directions] @ self._V


def _at_stages(rows: Array, stage: Array, N: int) -> Any:
    """Each row moved to the columns of its stage."""
    count, width = rows.shape
    columns = stage[:, None] * width + np.arange(width)
    placed = sparse.csr_array((rows.ravel(), columns.ravel(), width * np.arange(count + 1)), (count, N * width))
    placed.eliminate_zeros()
    return placed


def scattered(entries: Any, mask: Array) -> Any:
    """A matrix that holds these entries where the mask is set, row by row."""
    scatter = sparse.eye_array(mask.size, format="csc")[:, np.flatnonzero(mask)]
    return cp.reshape(scatter @ entries, mask.shape, order="C")
