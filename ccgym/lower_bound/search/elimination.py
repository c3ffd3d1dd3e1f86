"""The Hessian's equations solved exactly, one step of the episode at a time.

All that later multipliers do to earlier steps passes through the change in the cost to go, and through the links of
chains. So each step's multipliers are eliminated in terms of those two, which make up the front.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError
from scipy.linalg.lapack import dpotrf, dtrtrs

from ccgym.lower_bound.lagrangian import Lagrangian, Minimiser, Moments
from ccgym.lower_bound.parabolas import CONCAVITY, SLOPE
from ccgym.model.linalg import Array


class _Pivot(NamedTuple):
    """Of one step, whose unknowns are its own multipliers and then the next front."""

    own: slice  # among all multipliers
    to_front: Array  # from the unknowns to the front before
    factor: Array  # Cholesky's, of the own block
    coupling: Array  # its inverse times the block between own and front


def exact_solver(
    lagrangian: Lagrangian, law: Minimiser, moments: Moments, local: Any, shift: float
) -> Callable[[Array], Array]:
    """`local` is the terms' own sparse curvature. The diagonal grows by the share `shift`."""
    states, width = lagrangian.episode.states, lagrangian.episode.width
    # The cost to go's upper triangle, without the constant, which no input depends on.
    upper = tuple(index[1:] for index in np.triu_indices(states))
    entries = len(upper[0])
    doubled = np.where(upper[0] == upper[1], 1.0, 2.0)[:, None]
    # Each unknown changes its step's weight by the symmetric part of an outer product.
    lefts, rights = np.zeros((2, len(lagrangian.rows), 3, width))
    lefts[:, SLOPE, 0] = ~lagrangian.terms.is_range
    lefts[:, CONCAVITY] = -lagrangian.rows * ~lagrangian.terms.is_charge[:, None]
    rights[:] = lagrangian.rows[:, None]
    lefts, rights = lefts.reshape(-1, width), rights.reshape(-1, width)
    row_of = np.repeat(np.arange(len(lefts)), np.diff(local.indptr))

    pivots = []
    front, linked = np.zeros((entries, entries)), np.zeros(0, dtype=int)
    for t, (first, end) in enumerate(zip(3 * lagrangian.starts[:-1], 3 * lagrangian.starts[1:])):
        count, F = end - first, lagrangian.F[t]
        near = slice(local.indptr[first], local.indptr[end])
        ahead = local.indices[near] >= first
        columns = local.indices[near][ahead]
        reached = np.concatenate([linked, columns])
        still_linked = np.unique(reached[reached >= end])
        places = np.where(reached < end, reached - first, count + entries + np.searchsorted(still_linked, reached))

        left = np.concatenate([lefts[first:end], doubled * F[upper[0]]])
        right = np.concatenate([rights[first:end], F[upper[1]]])
        curvature, to_go = _of_step(left, right, law.feedback[t], moments, t, upper)
        to_front = np.zeros((len(front), len(left) + len(still_linked)))
        to_front[:entries, : len(left)] = to_go.T
        to_front[np.arange(entries, len(front)), places[: len(linked)]] = 1.0
        whole = to_front.T.dot(front.dot(to_front))
        whole[: len(left), : len(left)] += curvature
        whole[row_of[near][ahead] - first, places[len(linked) :]] += local.data[near][ahead]
        whole[np.arange(count), np.arange(count)] *= 1 + shift

        factor, failed = dpotrf(whole[:count, :count], lower=True)
        if failed:
            raise LinAlgError("the Hessian is not definite")
        coupling = _divided(factor, whole[:count, count:])
        front = whole[count:, count:] - coupling.T.dot(coupling)
        front = (front + front.T) / 2
        linked = still_linked
        pivots.append(_Pivot(slice(first, end), to_front, factor, coupling))
    return lambda right: _solved(pivots, right)


def _of_step(
    left: Array, right: Array, feedback: Array, moments: Moments, t: int, upper: tuple[Array, ...]
) -> tuple[Array, Array]:
    """For changes of one step's weight: the curvature that its input adds, and the change in its cost to go."""
    states, count = feedback.shape[1], len(left)
    inverse = moments.inverses[t]
    left_closed, right_closed = left.dot(feedback), right.dot(feedback)
    left_input, right_input = left[:, states:, None], right[:, states:, None]
    pull = (left_input * right_closed[:, None] + right_input * left_closed[:, None]) / 2
    stiffness = (left_input * right[:, None, states:] + right_input * left[:, None, states:]) / 2
    of_law = (inverse @ pull @ moments.of_y[t, :states, :states]).reshape(count, -1).dot(pull.reshape(count, -1).T)
    of_dither = (inverse @ stiffness @ inverse).reshape(count, -1).dot(stiffness.reshape(count, -1).T)
    i, j = upper
    to_go = (left_closed[:, i] * right_closed[:, j] + left_closed[:, j] * right_closed[:, i]) / 2
    return 2 * of_law + moments.mu * of_dither, to_go


def _solved(pivots: list[_Pivot], right: Array) -> Array:
    solution = np.zeros(len(right))
    carried = np.zeros(len(pivots[0].to_front))
    for own, to_front, factor, coupling in pivots:
        whole = carried.dot(to_front)
        solution[own] = _divided(factor, right[own] + whole[: len(factor)])
        carried = whole[len(factor) :] - solution[own].dot(coupling)
    front = np.zeros(len(carried))
    for own, to_front, factor, coupling in reversed(pivots):
        solution[own] = _divided(factor, solution[own] - coupling.dot(front), transposed=True)
        front = to_front.dot(np.concatenate([solution[own], front]))
    return solution


def _divided(factor: Array, right: Array, transposed: bool = False) -> Array:
    # LAPACK refuses the empty block of a step without terms.
    return dtrtrs(factor, right, lower=True, trans=transposed)[0] if len(factor) else right
