"""The search for the multipliers that prove the highest floor: a barrier method on the concave dual.

Any multipliers prove a floor, so a search that stops early is still right.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from ccgym.lower_bound import parabolas
from ccgym.lower_bound.parabolas import BEND, SLOPE, WEIGHT
from ccgym.lower_bound.riccati import ROUND_OFF, Lagrangian, Law
from ccgym.lower_bound.search.band import couplings
from ccgym.lower_bound.search.newton import newton_step
from ccgym.model.linalg import Array

# Of the floor: how far under the best that parabolas can prove the search may end. Far below a run's sampling error.
GAP = 1e-6
# The same for a search that round-off or the count of steps ends: beyond this, the result says so.
NOTABLE_GAP = 1e-3
# Of the first guess at the cost: stands in for a floor near zero in those two.
_LEAST_SIZE = 1e-4
# What the barrier's weight is multiplied by, each time that its peak is reached.
_SHRINK = 0.1
# Of the barrier's weight: a smaller promised gain means that the peak is reached. With 10, searches jam at an edge.
_CENTERED = 0.5
# Most searches take under a hundred. This keeps the time of the rest linear in the episode's length.
_MOST_STEPS = 300
# A step leaves this much of every margin, and this much of every input's Hessian. Nearer an edge, later steps crawl.
_KEPT_MARGIN = 0.2
_KEPT_HESSIAN = 0.6
# Of what a step promises, it must gain this much.
_SUFFICIENT = 0.01
# A step that is a billion times shorter than Newton's is lost in round-off.
_MOST_HALVINGS = 30


class Summit(NamedTuple):
    floor: float
    path: Array  # the mean of y against the last multipliers
    is_reached: bool
    multipliers: Array | None = None


class _Point(NamedTuple):
    multipliers: Array
    mu: float  # the barrier's weight
    law: Law
    local: parabolas.Local

    @property
    def height(self) -> float:
        return self.law.value + self.mu * self.law.log_det + self.local.value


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
    multipliers, size = start
    point = _point(lagrangian, multipliers, size / len(terms.stage))
    summit: Summit | None = None
    gap, steps_left = np.inf, _MOST_STEPS
    while point is not None:
        point, steps_left, is_centered = _center(lagrangian, point, steps_left)
        multipliers, mu, law, _ = point
        floor = max(summit.floor if summit else -np.inf, proven_floor(lagrangian, multipliers, law, mu))
        if is_centered:
            gap = mu * logarithms / max(abs(floor), _LEAST_SIZE * size)
        moments = lagrangian.moments(law, mu)
        summit = Summit(floor, lagrangian.path(moments), gap <= NOTABLE_GAP, multipliers)
        if not is_centered or gap <= GAP:
            break
        lagrangian.recenter(moments)
        point = _point(lagrangian, multipliers, mu * _SHRINK)
    return summit


def _start(lagrangian: Lagrangian) -> tuple[Array, float] | None:
    """Multipliers well inside their margins, and a guess at the size of the cost."""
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
        # Twice the bend must have a law, so that the start is not at the edge.
        if lagrangian.best_law(multipliers * (1, 2, 1)) is not None:
            return multipliers, size
    return None


def _depths(previous: Array) -> Array:
    """Each term's place in its chain, from 1. The jumps double in length."""
    depths, jumps = np.append(np.ones(len(previous)), 0.0), np.append(previous, -1)
    while (jumps >= 0).any():
        depths = depths + depths[jumps]
        jumps = jumps[jumps]
    return depths[:-1]


def _center(lagrangian: Lagrangian, point: _Point, steps_left: int) -> tuple[_Point, int, bool]:
    """Newton's method towards the barrier function's peak. The flag says whether it got there."""
    while steps_left:
        steps_left -= 1
        try:
            step = newton_step(lagrangian, point.law, lagrangian.moments(point.law, point.mu), point.local)
        except LinAlgError:
            break
        if step.promised + step.left <= _CENTERED * point.mu:
            return point, steps_left, True
        if not step.promised > 0 or (higher := _advance(lagrangian, point, step.change, step.promised)) is None:
            break
        point = higher
    return point, steps_left, False


def _advance(lagrangian: Lagrangian, point: _Point, change: Array, promised: float) -> _Point | None:
    """A higher point along this change, if there is one."""
    terms = lagrangian.terms
    use = np.max(-parabolas.margins(terms, change) / parabolas.margins(terms, point.multipliers))
    longest = (1 - _KEPT_MARGIN) / max(use, 1 - _KEPT_MARGIN)
    for length in longest * 0.5 ** np.arange(_MOST_HALVINGS):
        trial = _point(lagrangian, point.multipliers + length * change, point.mu)
        if trial is None or not trial.height >= point.height + _SUFFICIENT * length * promised:
            continue
        if _keeps_curvature(point.law, trial.law):
            return trial
    return None


def _keeps_curvature(before: Law, after: Law) -> bool:
    try:
        np.linalg.cholesky(after.hessians - _KEPT_HESSIAN * before.hessians)
    except LinAlgError:
        return False
    return True


def _point(lagrangian: Lagrangian, multipliers: Array, mu: float) -> _Point | None:
    law = lagrangian.best_law(multipliers)
    return None if law is None else _Point(multipliers, mu, law, parabolas.barrier(lagrangian.terms, multipliers, mu))
