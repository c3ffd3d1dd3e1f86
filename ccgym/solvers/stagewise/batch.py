"""The way in: from a batch of problems in stage form to the compiled solver, and back."""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.forms import Margins, StageAnswers, StageProgram
from ccgym.solvers.kernels.compiling import margin_address
from ccgym.solvers.stagewise.screening import solve_batch
from ccgym.solvers.stagewise.stages import places_of, stages_of


def solve(
    program: StageProgram,
    margins: Margins,
    tolerance: Array,
    pull: Array | None = None,
    fixed_std: Array | None = None,
    *,
    bias: float = 1.0,
) -> StageAnswers | None:
    """The checked answers, with status FAILED where there is none; None if Numba cannot compile the margin.

    `tolerance` is per problem and row. Where the mean has a weight, 2 pull[b, k] . (d, v) is added to its cost.
    With `fixed_std`, per problem or for all, the feedback is given and only the mean is optimised.
    A `bias` of 0 asks for Newton steps along time, and an infinite one for steps across rows.
    What is derived from the program's arrays is kept for the next call, so they must not be changed in place.
    """
    if (address := margin_address(margins.function)) is None:
        return None
    stages = stages_of(program)
    count, (N, n, m) = len(margins.table), program.mean.B.shape
    rows, directions = len(stages.sign), len(stages.length)
    weighted = len(stages.mean.root)
    movable = stages.states[: stages.mean.step.shape[1]]
    side = m + len(movable)
    if pull is not None and not weighted and pull.any():
        raise ValueError("pull: expected none, since the mean has no weight")
    pull = pull[..., places_of(movable, n, m)] if weighted and pull is not None else np.zeros((count, weighted, side))

    outcome, costs = np.zeros((2, count), np.int64), np.zeros((count, 2))
    path, gains = np.zeros((count, N + 1, side)), np.zeros((count, N if fixed_std is None else 0, m, n))
    std, shares, excess = np.zeros((count, directions)), np.zeros((count, rows)), np.zeros((count, rows))
    solve_batch(
        tuple(stages.mean),
        tuple(stages.spread),
        stages[2:],
        address,
        _plain(margins.table, (count, 4, rows)),
        _plain(margins.group, (rows,), np.int64),
        _plain(tolerance, (count, rows)),
        _plain(pull, (count, weighted, side)),
        np.zeros((0, 0)) if fixed_std is None else _plain(fixed_std, (count, directions)),
        outcome,
        (path, gains, std, shares, excess, costs),
        float(bias),
    )
    deviations, moves = np.zeros((count, N + 1, n)), path[:, :N, :m]
    deviations[..., movable] = path[..., m:]
    return StageAnswers(outcome[0], outcome[1], deviations, moves, gains, std, shares, excess, costs[:, 0], costs[:, 1])


def _plain(array: Array, shape: tuple[int, ...], kind: type = np.float64) -> Array:
    """Of the shape that the kernels take on trust, and of the one type that they are compiled for."""
    if array.shape == shape and array.dtype == kind and array.flags.carray:
        return array
    return np.array(np.broadcast_to(array, shape), kind, order="C")
