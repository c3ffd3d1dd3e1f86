"""What the feedback V adds to each direction's noise, as sparse maps of the conic program's variables.

In the dense form a direction reads the entries of V for all earlier inputs. In the stage form each state's response
to the noise is a variable too, and a direction reads its own stage alone.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ccgym.model.linalg import Array, nonzero
from ccgym.solvers.horizon import Horizon
from ccgym.solvers.stage_rows import factors

# The stage form is used once a plan has this many inputs for each variable of a stage. Clarabel takes about as long
# for both forms there, on `spring-mass` and `building`.
INPUTS_PER_VARIABLE = 8


class Responses:
    """`free` holds the causal entries of V, row by row, each in its units."""

    def __init__(self, horizon: Horizon, is_fixed: bool) -> None:
        N, _, states, m, _ = horizon.dims
        self._lifting = lifting = horizon.lifting
        self.units = lifting.moves.units[np.nonzero(lifting.causal)[0]]
        self.free = (cp.Parameter if is_fixed else cp.Variable)(len(self.units))
        self.states: Any = None  # the stage form's further variables
        self.definitions: list[Any] = []
        if horizon.is_staged and not is_fixed and N * m > INPUTS_PER_VARIABLE * (states + m):
            self._state_the_stages(horizon)

    def of(self, effect: Array) -> Any:
        """effect V."""
        return self._shaped(self._of_V(effect))

    def along(self, directions: Array, multiples: Array) -> Any:
        """F V for these directions, each times its multiple."""
        if self.states is None:
            return self.of(multiples[:, None] * self._lifting.F[directions])
        on_states, on_moves = (sparse.diags_array(multiples) @ rows[directions] for rows in self._stage_rows)
        return self._shaped(_times_entries(on_states, self._moving) @ self.states + self._of_V(on_moves))

    def _of_V(self, effect: Any) -> Any:
        return _times_entries(effect @ sparse.diags_array(self._lifting.moves.units), self._lifting.causal) @ self.free

    def _shaped(self, entries: Any) -> Any:
        return cp.reshape(entries, (-1, self._lifting.width), order="C")

    def _state_the_stages(self, horizon: Horizon) -> None:
        """A row for each state at each stage, in units of what V can change it by."""
        N, _, states, _, _ = horizon.dims
        law, stage = horizon.nominal.spread, horizon.layout.stage
        spreads = factors(law.closed, law.to_state * law.units[:, None])
        state_units = np.array([np.linalg.norm(factor, axis=1) for factor in spreads])[:N]
        known = np.repeat([0, *horizon.uncertainty.known[: N - 1]], states) * (state_units.ravel() > 0)
        self._moving = np.arange(self._lifting.width) < known[:, None]
        if not self._moving.any():
            return
        self.states = cp.Variable(np.count_nonzero(self._moving))
        to_next = sparse.diags_array(1 / nonzero(state_units).ravel()) @ sparse.eye_array(N * states, k=-states)
        carried = to_next @ _block_diagonal(law.closed * state_units[:, None])
        pushed = to_next @ _block_diagonal(law.to_state)
        following = _times_entries(carried, self._moving) @ self.states + self._of_V(pushed)
        self.definitions = [self.states == following[np.flatnonzero(self._moving)]]
        on_states = _at_stages(horizon.stage_rows.closed(law.gains) * state_units[stage], stage, N)
        self._stage_rows = on_states, _at_stages(horizon.stage_rows.on_moves(law), stage, N)


def _times_entries(left: Any, mask: Array) -> Any:
    """The map from the entries of X that the mask sets, row by row, to those of left X. Each row's come first in it."""
    left = sparse.coo_array(left)
    left.eliminate_zeros()
    lengths = mask.sum(axis=1)
    counts, firsts = lengths[left.col], np.cumsum(lengths) - lengths
    columns = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    rows = np.repeat(left.row.astype(np.int64) * mask.shape[1], counts) + columns
    entries = np.repeat(firsts[left.col], counts) + columns
    shape = (left.shape[0] * mask.shape[1], lengths.sum())
    return sparse.csr_array((np.repeat(left.data, counts), (rows, entries)), shape)


def _block_diagonal(blocks: Array) -> Any:
    N, height, width = blocks.shape
    return _at_stages(blocks.reshape(-1, width), np.repeat(np.arange(N), height), N)


def _at_stages(rows: Array, stage: Array, N: int) -> Any:
    """Each row moved to the columns of its stage."""
    count, width = rows.shape
    columns = stage[:, None] * width + np.arange(width)
    return sparse.csr_array((rows.ravel(), columns.ravel(), width * np.arange(count + 1)), (count, N * width))
