"""Rows and ellipsoids held for all noise in a ball, each problem by the cheapest route that works."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ccgym.model.linalg import Array, apply
from ccgym.planning.rows import Rows
from ccgym.planning.solution import Solution
from ccgym.solvers.condensed import semidefinite
from ccgym.solvers.forms import FAILED, INFEASIBLE, OPTIMAL

if TYPE_CHECKING:
    from ccgym.planning.problem import Problem

TOLERANCE = 1e-7  # a tenth of what counts as broken
LEAST_RANK = 10  # Clarabel splits the LMIs of smaller ellipsoids, and is then the quicker


def worst_case(centers: Array, axes: Array, lengths: Array) -> Array:
    """The largest |center + S z|^2 over |z| <= 1, where S S' = axes diag(lengths) axes'.

    This is a trust-region problem. Any multiplier above the largest length gives an upper bound.
    """
    squares = apply(axes.T, centers) ** 2
    pulls = squares * lengths
    multiplier = least = np.max(lengths + np.sqrt(pulls), axis=-1, keepdims=True) * (1 + 1e-13) + 1e-100
    for _ in range(12):  # Newton's method on one over |z|, which rises to its root from the left
        terms = pulls / (multiplier - lengths) ** 2
        norm = np.sum(terms, axis=-1, keepdims=True)
        slope = np.sum(terms / (multiplier - lengths), axis=-1, keepdims=True) + 1e-300
        multiplier = np.maximum(multiplier + norm * (np.sqrt(norm) - 1) / slope, least)
    return multiplier[..., 0] + np.sum(squares * multiplier / (multiplier - lengths), axis=-1)


def _ellipsoids_hold(solution: Solution, radii: Array) -> Array:
    horizon, paths, holds = solution._problem._horizon, solution._paths(), solution.solved
    steered = solution._V.any(axis=(1, 2))
    for number, ((H, center), radius) in enumerate(zip(horizon.ellipsoids, radii)):

        def principal(spread: Array, H: Array = H, radius: float = radius) -> tuple[Array, Array]:
            lengths, axes = np.linalg.eigh(radius**2 * (H @ spread) @ (H @ spread).T)
            return axes, np.maximum(lengths, 0.0)

        centers = apply(H, paths) - center
        shared = horizon.tables.get_or_make(("axes", number, radius), lambda f=principal: f(horizon.spread))  # type: ignore[misc]
        worst = worst_case(centers, *shared)
        for b in np.flatnonzero(steered & holds).tolist():
            worst[b] = worst_case(centers[b], *principal(solution._spread(b)))
        holds &= worst <= 1 + TOLERANCE
    return holds


def _ellipsoids_alone(problem: "Problem", radii: Array) -> Solution:
    horizon, solution, size = problem._horizon, problem._blank(), problem._horizon.policy_size
    causal = np.arange(-1, horizon.uncertainty.size) < horizon.geometry.reach[:, None]
    for b, path in enumerate(problem._paths):
        blocks = [
            semidefinite.Block(
                np.column_stack([H @ path - center, H @ horizon.spread]), size * H @ horizon.to_path, radius
            )
            for (H, center), radius in zip(horizon.ellipsoids, radii)
        ]
        solution._status[b], policy = semidefinite.solve(blocks, causal)
        solution._v[b], solution._V[b] = size * policy[:, 0], size * policy[:, 1 : 1 + horizon.geometry.width]
    return solution


def solve(problem: "Problem", radius: Callable[[Rows], float], constrain: Callable[[Rows], list[Any]]) -> Solution:
    """Try the rows alone, then the ellipsoids alone: an optimum that keeps the rest too is the optimum."""
    layout, factors = problem._horizon.layout, problem.per_row(radius)
    if not layout.ellipsoids:
        return problem.tighten(factors)
    radii = np.zeros(len(layout.labels))
    for index, rows in zip(layout.groups, problem.groups):
        radii[index] = radius(rows)
    radii = radii[layout.count :]

    solution = problem.tighten(factors) if layout.count else problem.unconstrained()
    left = ~_ellipsoids_hold(solution, radii) & (solution._status != INFEASIBLE) & ~problem._lost
    rank = max(len(H) for H, _ in problem._horizon.ellipsoids) if radii.any() else 0
    if left.any() and rank >= LEAST_RANK and not (problem._conic_only or problem._is_relaxed or problem._fixed):
        part = problem[left]
        alone = _ellipsoids_alone(part, radii)
        alone._status[alone.solved & ~_ellipsoids_hold(alone, radii)] = FAILED
        rows_hold = np.all(alone.mean + factors * alone.std <= 0, axis=1)
        done = (alone._status == INFEASIBLE) | ((alone._status == OPTIMAL) & rows_hold)
        problem._solves.update(structured=int(done.sum()), handed_over=int(np.sum(alone._status == FAILED)))
        solution.update(left, alone, done)
        left[left] = ~done
    if left.any():
        solution.update(left, problem[left].convex(constrain))
    return solution
