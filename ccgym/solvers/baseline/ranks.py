"""How many directions of each stage's input the cost can see.

That depends on which things are weighted and not on how heavily, so it is found with all weights made equal.
A test on the real weights would take a light one beside a heavy one for zero.
"""

import numpy as np

from ccgym.model.linalg import Array, nonzero
from ccgym.stages.form import Stages

UNSEEN = 1e-10  # a singular value among rows of length 1: well above the round-off of a long recursion
DUST = 1e-13  # an entry of an orthonormal basis that is the round-off of a zero


def input_ranks(stages: Stages, root: Array, held: Array, span: Array) -> Array:
    places = stages.places
    ranks = np.where(held, 0, places.m)
    distinct = root[:-1] if np.any(root[:-1] != root[0]) else root[:1]
    if all(_rank(_unit_rows(stage[:, places.states :] * span[places.states :])) == places.m for stage in distinct):
        return ranks

    of_state = span[: places.states]
    seen = _basis(_unit_rows(root[-1, :, : places.states] * of_state))  # the states that the cost to go depends on
    for k in reversed(range(places.N)):
        step = np.hstack([stages.A[k], stages.B[k]]) * span / of_state[:, None]
        own = _unit_rows(root[k] * span)
        rows = np.vstack([own, seen @ step])
        gross = np.vstack([np.abs(own), np.abs(seen) @ np.abs(step)])  # as if no terms cancelled
        on_state, on_input = np.hsplit(rows, [places.states])
        if held[k]:
            left = on_state + on_input @ (stages.last_input * of_state / span[places.states :, None])
        else:
            size = nonzero(np.linalg.norm(gross[:, places.states :], axis=0))
            turn, values, _ = np.linalg.svd(on_input / size)
            ranks[k] = np.count_nonzero(values > UNSEEN)
            left = turn[:, ranks[k] :].T @ on_state
        seen = _basis(left, nonzero(np.linalg.norm(gross[:, : places.states], axis=0)))
    return ranks


def _unit_rows(matrix: Array) -> Array:
    return matrix / nonzero(np.linalg.norm(matrix, axis=1))[:, None]


def _rank(matrix: Array) -> int:
    columns = matrix / nonzero(np.linalg.norm(matrix, axis=0))
    return int(np.count_nonzero(np.linalg.svd(columns, compute_uv=False) > UNSEEN))


def _basis(rows: Array, size: Array | None = None) -> Array:
    """Rows of length 1 with the same span, judged with each column in units of its size."""
    size = nonzero(np.linalg.norm(rows, axis=0)) if size is None else size
    _, values, basis = np.linalg.svd(rows / size, full_matrices=False)
    basis = basis[values > UNSEEN]
    basis[np.abs(basis) < DUST] = 0.0
    return _unit_rows(basis * size)
