"""The search for the multipliers that prove the highest floor: a barrier method on the concave dual.

Any multipliers prove a floor, so a search that stops early is still right.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from ccgym.bounds import parabolas
from ccgym.bounds.newton import couplings, newton_step
from ccgym.bounds.parabolas import BEND, SLOPE, WEIGHT
from ccgym.bounds.riccati import ROUND_OFF, Lagrangian, Law
from ccgym.model.linalg import Array

# Of the floor: how far under the best that parabolas can prove the search may end. Far below a run's sampling error.
GAP = 1e-6
# The same for a search that round-off or the count of steps ends: beyond this, the result says so.
NOTABLE_GAP = 1e-3
# Of the first guess at the cost: stands in for a floor near zero in those two.
_LEAST_SIZE = 1e-4
# What the barrier's weight is multiplied by, each time that its peak is reached.
_SHRINK = 0.1
# Of the barrier's weight, for each term: a promised gain below this means that the peak is reached.
_CENTERED = 0.02
# The built-in scenarios take under half as many.
_MOST_STEPS = 250
# A step may use this much of the way to the nearest margin, and must gain this much of what it promises.
_INSIDE = 0.9
_SUFFICIENT = 0.01
_MOST_HALVINGS = 30


class Summit(NamedTuple):
    floor: float
    path: Array  # the mean of y against the last multipliers
    is_reached: bool


def proven_floor(lagrangian: Lagrangian, multipliers: Array, law: Law, mu: float) -> float:
    """The only source of a reported number."""
    terms = lagrangian.terms
    constants = parabolas.proven_constants(terms, multipliers)
    magnitudes = np.abs(constants).sum() + np.abs(multipliers[:, WEIGHT]).sum()
    allowance = lagrangian.round_off(multipliers, law, lagrangian.moments(law, mu)) + ROUND_OFF * magnitudes
    return float(law.value + constants.sum() - allowance)


def climb(lagrangian: Lagrangian) -> Summit | None:
    """None if not even the first multipliers have a best law."""
    terms, episode = lagrangian.terms, lagrangian.episode
    logarithms = parabolas.LOGARITHMS * len(terms.stage) + episode.steps * (episode.width - episode.states)
    if (start := _start(lagrangian)) is None:
        return None
    multipliers, law, size = start
    mu = size / len(terms.stage)
    best, gap, steps_left = -np.inf, np.inf, _MOST_STEPS
    while True:
        multipliers, law, steps_left, is_centered = _center(lagrangian, multipliers, law, mu, steps_left)
        best = max(best, proven_floor(lagrangian, multipliers, law, mu))
        moments = lagrangian.moments(law, mu)
        path = lagrangian.path(moments)
        if is_centered:
            gap = mu * logarithms / max(abs(best), _LEAST_SIZE * size)
        lagrangian.recenter(moments)
        moved = lagrangian.best_law(multipliers)
        if not is_centered or gap <= GAP or moved is None:
            return Summit(best, path, gap <= NOTABLE_GAP)
        law = moved
        mu *= _SHRINK


def _start(lagrangian: Lagrangian) -> tuple[Array, Law, float] | None:
    """Multipliers well inside their margins, their law, and a guess at the size of the cost."""
    terms = lagrangian.terms
    rows = ~terms.is_range
    multipliers = np.zeros((len(rows), 3))
    multipliers[~rows, BEND] = -lagrangian.typical_cost() / len(rows)
    if (law := lagrangian.best_law(multipliers)) is None:
        return None
    moments = lagrangian.moments(law, 0.0)
    mean, negated_square, _ = lagrangian.gradient(moments.of_y).T
    give = couplings(lagrangian, law, moments, int(np.diff(lagrangian.starts).max()))[0][:, 0]
    # A row that is off by d costs d^2 / give to bring back.
    size = max(abs(law.value), np.max(np.maximum(mean + terms.is_noisy, 0.0) ** 2 / give * rows)) or 1.0
    mu = size / len(rows)
    square = np.abs(negated_square) + terms.blur + terms.is_noisy + mu * give
    multipliers[~rows, BEND] = np.minimum(multipliers[~rows, BEND], -mu)
    multipliers[rows, SLOPE] = mu / np.sqrt(square[rows])
    multipliers[rows, BEND] = mu / square[rows]
    multipliers[rows, WEIGHT] = 2 * mu / parabolas.STEEPEST * _depths(terms.previous)[rows]
    for _ in range(_MOST_HALVINGS):
        multipliers[rows, :WEIGHT] /= (2, 4)
        if lagrangian.best_law(multipliers * (1, 2, 1)) and (law := lagrangian.best_law(multipliers)):
            return multipliers, law, size
    return None


def _depths(previous: Array) -> Array:
    """Each term's place in its chain, from 1. The jumps double in length."""
    depths, jumps = np.append(np.ones(len(previous)), 0.0), np.append(previous, -1)
    while (jumps >= 0).any():
        depths = depths + depths[jumps]
        jumps = jumps[jumps]
    return depths[:-1]


def _center(
    lagrangian: Lagrangian, multipliers: Array, law: Law, mu: float, steps_left: int
) -> tuple[Array, Law, int, bool]:
    """Newton's method towards the barrier function's peak. The flag says whether it got there."""
    terms = lagrangian.terms
    local = parabolas.barrier(terms, multipliers, mu)
    while steps_left:
        steps_left -= 1
        try:
            step, promised = newton_step(lagrangian, law, lagrangian.moments(law, mu), local)
        except LinAlgError:
            break
        if not promised >= 0:
            break
        if promised <= _CENTERED * mu * len(step):
            return multipliers, law, steps_left, True
        height = law.value + mu * law.log_det + local.value
        use = np.max(-parabolas.margins(terms, step) / parabolas.margins(terms, multipliers))
        for length in _INSIDE / max(use, _INSIDE) * 0.5 ** np.arange(_MOST_HALVINGS):
            trial = multipliers + length * step
            if (new := lagrangian.best_law(trial)) is None:
                continue
            local = parabolas.barrier(terms, trial, mu)
            if new.value + mu * new.log_det + local.value >= height + _SUFFICIENT * length * promised:
                multipliers, law = trial, new
                break
        else:
            break
    return multipliers, law, steps_left, False
