"""A banded preconditioner for plants with many states: each input couples only the next few terms."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from ccgym.lower_bound.lagrangian import Lagrangian, Minimiser, Moments
from ccgym.lower_bound.parabolas import CONCAVITY, SLOPE
from ccgym.model.linalg import Array

# Terms in the band. A wider one saves about as much in conjugate gradients as it costs to factor.
_BAND = 48
# The band widens up to here, to hold the links of a chain or all the terms.
_WIDEST_BAND = 200


def banded_solver(
    lagrangian: Lagrangian, law: Minimiser, moments: Moments, local: Any, shift: float
) -> Callable[[Array], Array]:
    """`local` is the terms' own sparse curvature. The diagonal grows by the share `shift`."""
    terms = lagrangian.terms
    count = len(terms.stage)
    places = np.arange(count)
    links = np.where(terms.previous < 0, 0, np.abs(places - terms.previous))
    reach = int(max(_BAND, np.diff(lagrangian.starts).max(), links[links < _WIDEST_BAND].max() + 1))
    reach = count if count <= _WIDEST_BAND else reach
    of_means, of_spreads = couplings(lagrangian, law, moments, reach)

    # Term i's part a meets term i + k's part b at band[i, a, 3 k + b - a].
    band = np.zeros((count, 3, 3 * reach + 2))
    is_curved = ~terms.is_charge
    on_mean = np.column_stack([~terms.is_range, -2 * lagrangian.gradient(moments.of_y)[:, SLOPE] * is_curved])
    later = np.minimum(places[:, None] + np.arange(reach), count - 1)
    of_spreads = of_spreads * is_curved[:, None] * is_curved[later]
    for a in (SLOPE, CONCAVITY):
        for b in (SLOPE, CONCAVITY):
            block = of_means * on_mean[:, a, None] * on_mean[later, b] / 2 + (
                of_spreads if a == b == CONCAVITY else 0.0
            )
            skipped = int(b < a)
            band[:, a, 3 * skipped + b - a : 3 * reach + b - a : 3] = block[:, skipped:]
    lower = band.reshape(3 * count, -1).T
    entries = local.tocoo()
    fits = (entries.row >= entries.col) & (entries.row // 3 - entries.col // 3 < reach)
    lower[(entries.row - entries.col)[fits], entries.col[fits]] += entries.data[fits]
    lower[0] *= 1 + shift
    factor = cholesky_banded(lower, overwrite_ab=True, lower=True, check_finite=False)
    return lambda right: cho_solve_banded((factor, True), right, check_finite=False)


def couplings(lagrangian: Lagrangian, law: Minimiser, moments: Moments, reach: int) -> tuple[Array, Array]:
    """The Hessian between terms i and i + k, for k below `reach`: the part of their means, and of their variances."""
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
        on_state, on_input = rows.dot(law.feedback[t]), rows[:, states:]
        of_state = moments.of_y[t, :states, :states]
        covariance = of_state - np.outer(of_state[0], of_state[0])
        shared = on_input.dot(moments.inverses[t]).dot(on_input.T)
        near = pairs[:, first : first + len(rows), first : first + len(rows)]
        near[0] += shared
        near[1] += shared * (on_state.dot(2 * covariance).dot(on_state.T) + moments.mu * shared)
    return sums[0, :count, reach:], sums[1, :count, reach:]
