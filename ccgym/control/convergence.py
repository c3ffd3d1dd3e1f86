"""When a plan has settled, and when it may be a poor local optimum."""

import numpy as np

from ccgym.control.relinearising import RelinearisingPlanner, Starts
from ccgym.model.linalg import Array, apply, nonzero
from ccgym.solvers.policies import Policies
from ccgym.stages.linearisation import Linearisation

# A tangent may be wrong, along the new plan, by this share of the noise's std for each step ahead, or else of a usual
# move. A first plan gets only the second: it may creep for some rounds before it finds the way that later ones keep to.
OF_THE_NOISE, OF_A_MOVE = 0.05, 1e-5
ROOM = 0.5  # in stds: what new half-spaces may give a plan that has settled
NEAR = 5.0  # in stds: a half-space that is further off does not shape the plan
WORSE = 2.0  # in squares
SAME_DIRECTION = 0.999  # a cosine


def dynamics_have_settled(
    planner: RelinearisingPlanner, errors: Array, old: Linearisation, new: Linearisation, y: Array, is_first: Array
) -> Array:
    """Whether the old tangents of the dynamics, the noise and the outputs are near the new ones along the paths y."""
    n, move = planner.dims.n, planner.scales.move
    spread = _spread(n, new, errors)
    wrong = np.abs(new.next_states(y) - old.next_states(y))[..., :n]
    if planner.lineariser.nonlinearities.parameters.names:
        wrong += np.abs(spread - _spread(n, old, errors))
    of_noise = OF_THE_NOISE * np.arange(1, spread.shape[1] + 1)[:, None] * spread * ~is_first[:, None, None]
    is_good = (wrong <= np.maximum(of_noise, OF_A_MOVE * move[:n])).all(axis=(1, 2))
    if planner.lineariser.nonlinearities.outputs:
        slopes = np.abs(new.outputs)
        wrong = np.abs(apply(new.outputs - old.outputs, y) + new.output_offsets - old.output_offsets)
        allowed = np.maximum(apply(slopes[..., :n], of_noise[:, :1]), OF_A_MOVE * apply(slopes, move))
        is_good &= (wrong <= allowed).all(axis=(1, 2))
    return is_good


def at_keep_outs(
    planner: RelinearisingPlanner, old: Linearisation, new: Linearisation, policies: Policies, is_first: Array
) -> tuple[Array, Array]:
    """Whether new half-spaces would give each plan no more room, and whether it is blocked.

    A first plan is if it meets a keep-out at all, and a later one if it ends against one without turning round it.
    """
    layout, n, y = policies.batch.horizon.layout, planner.dims.n, planner.dims.by_stage(policies.paths)
    rows, places = planner.curved_rows(layout)
    std, beyond = np.zeros(old.row_offsets.shape), np.full(old.row_offsets.shape, -np.inf)
    std[:, *places] = policies.feedback.std[:, layout.direction[rows]]
    beyond[:, *places] = policies.row_means()[:, rows]
    allowed = np.maximum(ROOM * std, OF_A_MOVE * row_sizes(planner, old))
    is_near = planner.lineariser.limits.is_keep_out & (beyond + NEAR * std + allowed > 0)
    gains_room = is_near & ~(np.abs(old.row_values(y, n) - new.row_values(y, n)) <= allowed)

    before, last = old.rows[:, -2:][:, 0], old.rows[:, -1]
    cosines = (before * last).sum(axis=-1) / nonzero(np.sqrt((before**2).sum(axis=-1) * (last**2).sum(axis=-1)))
    ends_against = (is_near[:, -2:].all(axis=1) & (cosines > SAME_DIRECTION)).any(axis=1)
    return ~gains_room.any(axis=(1, 2)), np.where(is_first, is_near.any(axis=(1, 2)), ends_against)


def gives_up(planner: RelinearisingPlanner, starts: Starts, linearisation: Linearisation, y: Array) -> Array:
    """Whether a plan ends much further from its references than it starts, which suggests a poor local optimum."""
    if not planner.lineariser.nonlinearities.dynamics or planner.scales.price.any():
        return np.zeros(len(y), dtype=bool)  # a linear plant has no such optima, and prices lead away on purpose
    root, target = planner.cost(starts, linearisation)
    first, last = ((apply(root[:, k], y[:, k]) - target[:, k]) ** 2 for k in (0, -2))
    return np.asarray(last.sum(axis=1) > WORSE * first.sum(axis=1))


def row_sizes(planner: RelinearisingPlanner, linearisation: Linearisation) -> Array:
    """What usual moves do to each of its rows."""
    move, (_, n, states, _, _) = planner.scales.move, planner.dims
    return apply(np.abs(linearisation.rows), np.concatenate([move[:n], move[states:], move[:n]]))


def _spread(n: int, linearisation: Linearisation, errors: Array) -> Array:
    """The std that the noise, and the present error of its memory and of the parameters, add to each next state."""
    of_memory = linearisation.dynamics[..., :n, n : errors.shape[1]] @ errors[:, None, n:]
    return np.sqrt((of_memory**2).sum(axis=-1) + (linearisation.noise[..., :n, :] ** 2).sum(axis=-1))
