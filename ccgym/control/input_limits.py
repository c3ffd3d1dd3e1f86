"""Moving inputs into the rows that bound them."""

import numpy as np

from ccgym.model.linalg import Array, nonzero
from ccgym.solvers.batch import Batch

SWEEPS = 20  # of projections on rows. One does for a box, and each further one gains a factor on a corner
# For the linear program, whose rows have size 1: a margin above its tolerance, and how far out its target may be.
LP_MARGIN, LP_REACH = 1e-7, 1e3


def onto_rows(inputs: Array, H: Array, excess: Array, most: Array, size: Array) -> Array:
    """Inputs that are over a row by no more than `most`, moved onto it. Equal bounds leave no room for a back-off."""
    inputs = inputs.copy()
    normals = H * size**2 / np.sum((H * size) ** 2, axis=1, keepdims=True)
    effects = normals @ H.T
    np.fill_diagonal(effects, 1.0)
    for _ in range(SWEEPS):
        if not ((excess > 0) & (excess <= most)).any():
            break
        for row, (normal, effect) in enumerate(zip(normals, effects)):
            over = excess[:, row, None]
            amount = np.where((over > 0) & (over <= most[:, row, None]), over, 0.0)
            inputs -= amount * normal
            excess = excess - amount * effect
    return inputs


def allowed_inputs(batch: Batch, stage: int, states: Array, inputs: Array, with_soft: bool = True) -> Array:
    """The inputs, moved into the rows of this stage that read inputs alone. `states` gives the past inputs."""
    H, b = _input_rows(batch, stage, states, with_soft)
    inputs = _clipped(H, b, np.nan_to_num(inputs))
    is_mixed, scales = np.count_nonzero(H, axis=1) > 1, batch.horizon.nominal.scales
    center, size = scales.center[-H.shape[1] :], scales.size[-H.shape[1] :]
    for k in np.flatnonzero(np.any(np.sum(H[is_mixed] * inputs[:, None], axis=2) > b[:, is_mixed], axis=1)):
        inputs[k] = center + size * _nearest_inside(H * size, b[k] - H @ center, (inputs[k] - center) / size)
    return inputs


def _input_rows(batch: Batch, stage: int, states: Array, with_soft: bool) -> tuple[Array, Array]:
    """As H u <= b, with a b for each state. Soft rows come first and then rates, so that bounds have the last word."""
    layout = batch.horizon.layout
    rows, on_stage = batch.horizon.certain_rows.at(stage)
    on_state, H = np.hsplit(on_stage, [states.shape[1]])
    order = np.lexsort((~on_state.any(axis=1), ~layout.soft[rows]))
    order = order[(layout.on_input[rows] & (with_soft | ~layout.soft[rows]))[order]]
    read = np.where(on_state[order].any(axis=0), states, 0.0)  # the plant's own states may be infinite
    return H[order], batch.time_data.bounds.b[rows[order]] - np.sum(on_state[order] * read[:, None], axis=2)


def _clipped(H: Array, b: Array, inputs: Array) -> Array:
    """To each row in turn that reads one input."""
    for i in np.flatnonzero(np.count_nonzero(H, axis=1) == 1):
        (j,) = np.flatnonzero(H[i])
        inputs[:, j] = (np.minimum if H[i, j] > 0 else np.maximum)(inputs[:, j], b[:, i] / H[i, j])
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
