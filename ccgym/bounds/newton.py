"""Newton's step for the multipliers, in time that is linear in the episode's length.

The Hessian is dense, but its product with a vector takes two sweeps. So conjugate gradients solve for the step, guided
by a banded Hessian in which each input answers only for the next few terms.
"""

import numpy as np
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded
from scipy.sparse.linalg import LinearOperator, cg

from ccgym.bounds.parabolas import BEND, SLOPE, WEIGHT, Local
from ccgym.bounds.riccati import Lagrangian, Law, Moments
from ccgym.model.linalg import Array

# Terms in the band. A wider one saves about as much in sweeps as it costs to factor.
_BAND = 32
# The band widens up to here, to hold the links of a chain.
_WIDEST_BAND = 200
# An inexact step still climbs, and the next one corrects it.
_RESIDUAL = 1e-2
_MOST_SWEEPS = 30
# Shares of its diagonal to add to the band until it factors. They change the guide, never the equations.
_SHIFTS = (1e-13, 1e-10, 1e-7, 1e-4, 1e-1)


def newton_step(lagrangian: Lagrangian, law: Law, moments: Moments, local: Local) -> tuple[Array, float]:
    """The step and the gain that the gradient promises for it. Raises LinAlgError where the numbers give none."""
    terms = lagrangian.terms
    count = len(terms.stage)
    is_variable = ~terms.is_range[:, None] | (np.arange(3) == BEND)

    def gathered(of_locals: Array) -> Array:
        own = np.vstack([of_locals[:, :3], np.zeros(3)])
        own[terms.previous, WEIGHT] += of_locals[:, 3]
        return own[:-1]

    of_pass = lagrangian.gradient(moments.of_y)
    gradient = (of_pass + gathered(local.gradient)) * is_variable
    band = _band(lagrangian, law, moments, local, of_pass[:, SLOPE])
    band[0, ~is_variable.ravel()] = 1.0
    # In these units the diagonal is 1, so that the residual weighs all multipliers alike.
    unit = 1 / np.sqrt(band[0])
    factor = _factored(band)

    def curvature(scaled: Array) -> Array:
        change = (scaled * unit).reshape(count, 3) * is_variable
        with_previous = np.column_stack([change, np.append(change[:, WEIGHT], 0.0)[terms.previous]])
        of_terms = gathered(np.einsum("kij,kj->ki", local.curvature, with_previous))
        return ((of_terms - lagrangian.gradient_change(law, moments, change)) * is_variable).ravel() * unit

    def guide(scaled: Array) -> Array:
        return cho_solve_banded((factor, True), scaled / unit, check_finite=False) / unit

    matrix, inverse = (LinearOperator((3 * count, 3 * count), product, dtype=float) for product in (curvature, guide))
    scaled, _ = cg(matrix, gradient.ravel() * unit, rtol=_RESIDUAL, maxiter=_MOST_SWEEPS, M=inverse)
    step = (scaled * unit).reshape(count, 3)
    return step, float(np.vdot(step, gradient))


def _factored(band: Array) -> Array:
    for shift in _SHIFTS:
        shifted = band.copy(order="F")
        shifted[0] *= 1 + shift
        try:
            return cholesky_banded(shifted, overwrite_ab=True, lower=True, check_finite=False)
        except LinAlgError:
            continue
    raise LinAlgError("the banded Hessian is not definite")


def _band(lagrangian: Lagrangian, law: Law, moments: Moments, local: Local, means: Array) -> Array:
    """The negated Hessian near its diagonal, in LAPACK's lower storage."""
    terms = lagrangian.terms
    count = len(terms.stage)
    places = np.arange(count)
    links = np.where(terms.previous < 0, 0, np.abs(places - terms.previous))
    reach = max(_BAND, np.diff(lagrangian.starts).max(), links[links < _WIDEST_BAND].max() + 1)
    reach = int(min(reach, count))
    of_means, of_spreads = couplings(lagrangian, law, moments, reach)

    # Term i's part a meets term i + k's part b at band[i, a, 3 k + b - a].
    band = np.zeros((count, 3, 3 * reach + 2))
    on_mean = np.column_stack([~terms.is_range, -2 * means])
    later = np.minimum(places[:, None] + np.arange(reach), count - 1)
    for a in (SLOPE, BEND):
        for b in (SLOPE, BEND):
            block = of_means * on_mean[:, a, None] * on_mean[later, b] / 2 + (of_spreads if a == b == BEND else 0.0)
            skipped = int(b < a)
            band[:, a, 3 * skipped + b - a : 3 * reach + b - a : 3] = block[:, skipped:]
    for a in range(3):
        band[:, a, : 3 - a] += local.curvature[:, a, a:3]

    linked = np.flatnonzero(terms.previous >= 0)
    band[terms.previous[linked], WEIGHT, 0] += local.curvature[linked, 3, 3]
    linked = linked[links[linked] < reach]
    flat = band.reshape(3 * count, -1)
    for a in range(3):
        one, other = 3 * linked + a, 3 * terms.previous[linked] + WEIGHT
        flat[np.minimum(one, other), np.abs(one - other)] += local.curvature[linked, a, 3]
    return flat.T


def couplings(lagrangian: Lagrangian, law: Law, moments: Moments, reach: int) -> tuple[Array, Array]:
    """How terms i and i + k, for k below `reach`, compete for the inputs: through their means, and their spreads."""
    states, starts = lagrangian.episode.states, lagrangian.starts
    count = len(lagrangian.rows)
    # Rows of 2 reach entries, read in steps one shorter, put the pairs (i, j) at [i, reach + j - i].
    sums = np.zeros((2, count + 1, 2 * reach))
    pairs = np.lib.stride_tricks.as_strided(
        sums[:, :, reach:], (2, count, count), (sums.strides[0], sums.strides[1] - sums.itemsize, sums.itemsize)
    )
    on_state = np.zeros((0, states))
    for t in reversed(range(lagrangian.episode.steps)):
        first = starts[t]
        rows = np.concatenate([lagrangian.rows[first : starts[t + 1]], on_state.dot(lagrangian.F[t])])[:reach]
        on_state, on_input = rows.dot(law.closing[t]), rows[:, states:]
        of_state = moments.of_y[t, :states, :states]
        covariance = of_state - np.outer(of_state[0], of_state[0])
        shared = on_input.dot(moments.inverses[t]).dot(on_input.T)
        near = pairs[:, first : first + len(rows), first : first + len(rows)]
        near[0] += shared
        near[1] += shared * (on_state.dot(2 * covariance).dot(on_state.T) + moments.mu * shared)
    return sums[0, :count, reach:], sums[1, :count, reach:]
