"""Newton's step for the multipliers, in time that is linear in the episode's length.

The Hessian is dense, but its product with a vector takes two sweeps. So conjugate gradients solve for the step. Their
preconditioner is an exact elimination, or first a band where the plant has too many states for that to be cheap.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError

from ccgym.lower_bound.lagrangian import Lagrangian, Minimiser, Moments
from ccgym.lower_bound.parabolas import WEIGHT, BarrierTerms, variables
from ccgym.lower_bound.search.band import banded_solver
from ccgym.lower_bound.search.elimination import exact_solver
from ccgym.model.linalg import Array

# Elimination costs the sixth power of the state's length. Up to the first it is as fast as the band, and beyond
# the second a step of the episode takes over a tenth of a second.
_FEW_STATES = 14
_MOST_STATES = 45
# The share of its gain that an inexact step may miss. It still ascends, and the next one corrects it.
_LEFT_OVER = 1e-2
_MOST_SWEEPS = 30
# Shares of its diagonal to add to a preconditioner until it factors. They do not change the solution.
_SHIFTS = (1e-15, 1e-13, 1e-10, 1e-7, 1e-4, 1e-1)

_Product = Callable[[Array], Array]


class NewtonStep(NamedTuple):
    change: Array
    predicted_gain: float  # the gradient times the change
    left: float  # about how much more an exact step would gain


def newton_step(lagrangian: Lagrangian, law: Minimiser, moments: Moments, local: BarrierTerms) -> NewtonStep:
    """Raises LinAlgError where the numbers give none."""
    terms, states = lagrangian.terms, lagrangian.episode.states
    count = len(terms.stage)
    is_variable = variables(terms).ravel()
    # Where each term's four arguments are among all multipliers. A missing previous weight is beyond their end.
    previous = np.where(terms.previous < 0, 3 * count, 3 * terms.previous + WEIGHT)
    places = np.column_stack([np.arange(3 * count).reshape(count, 3), previous])
    of_terms = np.bincount(places.ravel(), local.gradient.ravel(), 3 * count + 1)[:-1]
    gradient = (lagrangian.gradient(moments.of_y).ravel() + of_terms) * is_variable
    own = _assembled(places, local.curvature) + sparse.diags_array(1.0 * ~is_variable)

    def curvature(change: Array) -> Array:
        return own @ change - lagrangian.gradient_change(law, moments, change.reshape(count, 3)).ravel() * is_variable

    for solver in [banded_solver] * (states > _FEW_STATES) + [exact_solver] * (states <= _MOST_STATES):
        step = _conjugate_gradients(curvature, _preconditioner(solver, lagrangian, law, moments, own), gradient)
        if step.left <= _LEFT_OVER * step.predicted_gain:
            break
    return step._replace(change=step.change.reshape(count, 3))


def _assembled(places: Array, blocks: Array) -> Any:
    rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None])
    size = 3 * len(places)
    kept = (rows < size) & (columns < size)
    return sparse.csr_array((blocks[kept], (rows[kept], columns[kept])), shape=(size, size))


def _preconditioner(solver: Callable[..., _Product], *arguments: Any) -> _Product:
    for shift in _SHIFTS[:-1]:
        try:
            return solver(*arguments, shift)
        except LinAlgError:
            continue
    return solver(*arguments, _SHIFTS[-1])


def _conjugate_gradients(curvature: _Product, preconditioner: _Product, gradient: Array) -> NewtonStep:
    """It stops by the gain that is left, which unlike the residual's length does not depend on units."""
    step, residual, direction = np.zeros(gradient.shape), gradient, preconditioner(gradient)
    predicted_gain, left = 0.0, float(np.vdot(residual, direction))
    for _ in range(_MOST_SWEEPS):
        bent = curvature(direction)
        if not (bending := float(np.vdot(direction, bent))) > 0:
            break
        length = left / bending
        step += length * direction
        predicted_gain += length * left
        residual = residual - length * bent
        preconditioned = preconditioner(residual)
        before, left = left, float(np.vdot(residual, preconditioned))
        if left <= _LEFT_OVER * predicted_gain:
            break
        direction = preconditioned + left / before * direction
    return NewtonStep(step, predicted_gain, left)
