"""How many directions of each stage's input the cost can see.

That depends on which things are weighted and not on how heavily, so it is found with all weights made equal.
A test on the real weights would take a light one beside a heavy one for zero.
"""

import numpy as np

from ccgym.model.linalg import Array, nonzero
from ccgym.stages.form import Stages

UNSEEN = 1e-10  # a singular value among rows of length 1: well above the round-off of a long recursion
ROUND_OFF = 1e-13  # an entry of an orthonormal basis that is the round-off of a zero


def input_ranks(stages: Stages, root: Array, held: Array, variable_size: Array) -> Array:
    dims = stages.dims
    ranks = np.where(held, 0, dims.m)
    distinct = root[:-1] if np.any(root[:-1] != root[0]) else root[:1]
    if all(_rank(_unit_rows(stage[:, dims.states :] * variable_size[dims.states :])) == dims.m for stage in distinct):
        return ranks

    of_state = variable_size[: dims.states]
    seen = _basis(_unit_rows(root[-1, :, : dims.states] * of_state))  # the states that the cost to go depends on
    for k in reversed(range(dims.N)):
        step = np.hstack([stages.A[k], stages.B[k]]) * variable_size / of_state[:, None]
        own = _unit_rows(root[k] * variable_size)
        rows = np.vstack([own, seen @ step])
        gross = np.vstack([np.abs(own), np.abs(seen) @ np.abs(step)])  # as if no terms cancelled
        on_state, on_input = np.hsplit(rows, [dims.states])
        if held[k]:
            left = on_state + on_input @ (stages.last_input * of_state / variable_size[dims.states :, None])
        else:
            unit = nonzero(np.linalg.norm(gross[:, dims.states :], axis=0))
            left_vectors, values, _ = np.linalg.svd(on_input / unit)
            ranks[k] = np.count_nonzero(values > UNSEEN)
            left = left_vectors[:, ranks[k] :].T @ on_state
        seen = _basis(left, nonzero(np.linalg.norm(gross[:, : dims.states], axis=0)))
    return ranks


def _unit_rows(matrix: Array) -> Array:
    return matrix / nonzero(np.linalg.norm(matrix, axis=1))[:, None]


def _rank(matrix: Array) -> int:
    columns = matrix / nonzero(np.linalg.norm(matrix, axis=0))
    return int(np.count_nonzero(np.linalg.svd(columns, compute_uv=False) > UNSEEN))


def _basis(rows: Array, unit: Array | None = None) -> Array:
    """Rows of length 1 with the same span, judged with each column in units of its unit."""
    unit = nonzero(np.linalg.norm(rows, axis=0)) if unit is None else unit
    _, values, basis = np.linalg.svd(rows / unit, full_matrices=False)
    basis = basis[values > UNSEEN]
    basis[np.abs(basis) < ROUND_OFF] = 0.0
    return _unit_rows(basis * unit)
