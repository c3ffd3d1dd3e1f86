"""Rows and ellipsoids held for all noise in a ball, each problem by the cheapest route that works."""

from functools import partial

import numpy as np

from ccgym.model.linalg import Array, apply
from ccgym.solvers import semidefinite
from ccgym.solvers.batch import Batch
from ccgym.solvers.policies import DenseAnswer, Policies
from ccgym.solvers.problem import FAILED, INFEASIBLE, Conditions
from ccgym.solvers.routing import solve_convex

TOLERANCE = 1e-7  # of an ellipsoid's bound: a tenth of what counts as broken
LEAST_RANK = 10  # Clarabel splits the LMIs of smaller ellipsoids, and is then the quicker
NEWTON_STEPS = 12  # on the trust-region equation: stopping short only overstates the worst case
ABOVE, TINY = 1 + 1e-13, 1e-100  # keep the multiplier off the largest length, where the equation has a pole


def worst_case(centers: Array, axes: Array, lengths: Array) -> Array:
    """The largest |center + S z|^2 over |z| <= 1, where S S' = axes diag(lengths) axes'.

    This is a trust-region problem. Any multiplier above the largest length gives an upper bound.
    """
    squares = apply(axes.T, centers) ** 2
    weighted = squares * lengths
    multiplier = least = np.max(lengths + np.sqrt(weighted), axis=-1, keepdims=True) * ABOVE + TINY
    for _ in range(NEWTON_STEPS):  # on one over |z|, which rises to its root from the left
        terms = weighted / (multiplier - lengths) ** 2
        norm = np.sum(terms, axis=-1, keepdims=True)
        slope = np.sum(terms / (multiplier - lengths), axis=-1, keepdims=True) + TINY**3
        multiplier = np.maximum(multiplier + norm * (np.sqrt(norm) - 1) / slope, least)
    return multiplier[..., 0] + np.sum(squares * multiplier / (multiplier - lengths), axis=-1)


def keep_ellipsoids(policies: Policies, radii: Array, conditions: Conditions | None) -> None:
    """Mend the policies, which are the optimum for the rows alone. `radii` has one for each entry.

    An optimum for the rows alone, or for the ellipsoids alone, that keeps the rest too is the optimum.
    """
    batch, horizon = policies.batch, policies.batch.horizon
    of_rows, of_ellipsoids = np.split(radii, [horizon.layout.count])
    left = ~_ellipsoids_hold(policies, of_ellipsoids) & (policies.status != INFEASIBLE) & ~batch.too_far
    if left.any() and of_ellipsoids.any() and _suits_our_solver(batch):
        alone = _ellipsoids_alone(batch.part(left), of_ellipsoids)
        alone.status[alone.solved & ~_ellipsoids_hold(alone, of_ellipsoids)] = FAILED
        rows_hold = np.all(alone.row_means() + of_rows * alone.feedback.std[:, horizon.layout.direction] <= 0, axis=1)
        done = (alone.status == INFEASIBLE) | (alone.solved & rows_hold)
        batch.log.solves.update(structured=int(done.sum()), handed_over=int(np.sum(alone.status == FAILED)))
        policies.update(left, alone, done)
        left[left] = ~done
    if left.any():
        policies.update(left, solve_convex(batch.part(left), conditions))


def _suits_our_solver(batch: Batch) -> bool:
    horizon, count = batch.horizon, batch.horizon.layout.count
    is_plain = horizon.nominal_is_optimum and not horizon.stages.held.any()
    is_hard = not (batch.is_relaxed or batch.soft[count:].any() or horizon.uncontrollable[count:].any())
    is_large = max(len(ellipsoid.H) for ellipsoid in horizon.layout.ellipsoids) >= LEAST_RANK
    return is_plain and is_hard and is_large and batch.solver != "conic" and batch.feedback is None


def _principal_axes(to_ball: Array, spread: Array, columns: Array) -> tuple[Array, Array]:
    root = to_ball @ spread[columns]
    lengths, axes = np.linalg.eigh(root @ root.T)
    return axes, np.maximum(lengths, 0.0)


def _ellipsoids_hold(policies: Policies, radii: Array) -> Array:
    batch, horizon, holds = policies.batch, policies.batch.horizon, policies.solved
    steered = np.zeros(len(holds), dtype=bool)
    for part in (policies.feedback.gains, policies.feedback.V):
        if part is not None:
            steered |= part.reshape(len(part), -1).any(axis=1)
    spreads = {b: policies.spread(b) for b in np.flatnonzero(steered & holds).tolist()}
    may_go = horizon.uncontrollable[horizon.layout.count :] & batch.drops_uncontrollable
    for number, (columns, H, center, _) in enumerate(horizon.layout.ellipsoids):
        centers, to_ball = apply(H, policies.paths[:, columns]) - center, radii[number] * H
        of_nominal = partial(_principal_axes, to_ball, horizon.lifting.spread, columns)
        axes, lengths = batch.cache.principal_axes.get_or_make((number, radii[number]), of_nominal)
        worst = (np.linalg.norm(centers, axis=1) + np.sqrt(lengths[-1])) ** 2  # by the triangle inequality
        if (unsure := worst > 1).any():
            worst[unsure] = worst_case(centers[unsure], axes, lengths)
        for b, spread in spreads.items():
            worst[b] = worst_case(centers[b], *_principal_axes(to_ball, spread, columns))
        if may_go[number]:
            policies.dropped |= worst > 1 + TOLERANCE
        else:
            holds &= worst <= 1 + TOLERANCE
    return holds


def _ellipsoids_alone(batch: Batch, radii: Array) -> Policies:
    horizon, lifting = batch.horizon, batch.horizon.lifting
    policies, size = Policies.nominal(batch), horizon.policy_size
    causal = np.arange(-1, horizon.uncertainty.size) < lifting.known[:, None]
    for b, path in enumerate(batch.paths):
        blocks = []
        for (columns, H, center, _), radius in zip(horizon.layout.ellipsoids, radii):
            nominal = np.column_stack([H @ path[columns] - center, H @ lifting.spread[columns]])
            blocks.append(semidefinite.Block(nominal, size * H @ lifting.moves.to_path[columns], radius))
        status, policy = semidefinite.solve(blocks, causal)
        v, V = size * policy[:, 0], size * policy[:, 1 : 1 + lifting.width]
        policies.take(b, DenseAnswer(status, v, V, policies.slack[b]))
    return policies
