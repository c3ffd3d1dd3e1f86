"""One step of a batch of differential equations, by the Dormand-Prince pair.

SciPy's solvers take one step size for all that they are given. Here each row has its own, so that an episode's numbers
do not depend on its batch.
"""

import warnings
from collections.abc import Callable

import numpy as np

from ccgym.model.linalg import Array

# The error of a substep, relative to the state.
_TOLERANCE = 1e-9
# Near 0, a state counts as this share of its usual size.
_LEAST_SIZE = 1e-3
# A substep of this share of dt is taken whatever its error, to get across a jump in the rates.
_LEAST_SUBSTEP = 1e-13
_MOST_SUBSTEPS = 5_000


@np.errstate(all="ignore")
def integrate(rates: Callable[[Array, Array, Array], Array], start: Array, dt: float, sizes: Array) -> Array:
    """The states after dt, or NaN for a row that leaves the equations' domain or overflows.

    `rates` takes the states of some rows, the time that has passed for each, and their places in the batch.
    """
    from scipy.integrate import RK45

    end = np.full(start.shape, np.nan)
    rows = np.arange(len(start))
    x, rate, least = start, rates(start, np.zeros(len(start)), rows), _LEAST_SUBSTEP * dt
    left = substep = np.full((len(start), 1), dt)
    for _ in range(_MOST_SUBSTEPS):
        stages = [rate]
        for weights, share in zip((*RK45.A[1:], RK45.B), (*RK45.C[1:], 1.0)):
            trial = x + substep * _weighted(weights, stages)
            stages.append(rates(trial, (dt - left + share * substep)[:, 0], rows))
        allowed = _TOLERANCE * (np.maximum(np.abs(x), np.abs(trial)) + _LEAST_SIZE * sizes)
        error = np.max(np.abs(substep * _weighted(RK45.E, stages)) / allowed, axis=1, keepdims=True)
        is_accepted = (error <= 1) | ((substep <= least) & np.isfinite(error))
        is_lost = ~is_accepted & (substep <= least)
        x, rate = np.where(is_accepted, trial, x), np.where(is_accepted, stages[-1], rate)
        left = np.where(is_accepted, left - substep, left)
        substep = np.maximum(substep * np.fmin(np.fmax(0.9 * error**-0.2, 0.2), 5.0), least)
        is_done = left[:, 0] == 0
        end[rows[is_done]] = x[is_done]
        goes_on = ~is_done & ~is_lost[:, 0]
        if not goes_on.any():
            return end
        rows, x, rate, left, substep = (part[goes_on] for part in (rows, x, rate, left, np.minimum(substep, left)))
    warnings.warn(
        f"system.equations: a step was not integrated in {_MOST_SUBSTEPS:,} substeps, so its episode counts as "
        "diverged. If the plant did not run away, it is too stiff, or it switches without end: write tanh for sign",
        stacklevel=2,
    )
    return end


def _weighted(weights: Array, stages: list[Array]) -> Array:
    """Entry by entry, since a matrix product rounds by the size of the batch."""
    total = weights[0] * stages[0]
    for weight, stage in zip(weights[1:], stages[1:]):
        total += weight * stage
    return total
