"""The search for the multipliers that prove the highest bound: a barrier method on the concave dual.

Any multipliers prove a bound, so a search that stops early still gives a valid one.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from ccgym.lower_bound import parabolas
from ccgym.lower_bound.lagrangian import ROUND_OFF, Lagrangian, Minimiser
from ccgym.lower_bound.parabolas import CONCAVITY, SLOPE, WEIGHT
from ccgym.lower_bound.search.band import couplings
from ccgym.lower_bound.search.newton import newton_step
from ccgym.model.linalg import Array

# The relative duality gap at which the search ends. Far below a run's sampling error.
GAP = 1e-6
# If round-off or the step limit ends the search at a larger gap than this, the result says so.
NOTABLE_GAP = 1e-3
# For a bound near zero, gaps are relative to this share of the first guess at the cost.
_LEAST_SIZE = 1e-4
# What the barrier's weight is multiplied by, after each centring.
_SHRINK = 0.1
# Centring ends at a predicted gain under this times the barrier's weight. With 10, searches stall at the boundary.
_CENTERED = 0.5
# Most searches take under a hundred. This keeps the time of the rest linear in the episode's length.
_MOST_STEPS = 300
# Fraction to the boundary: a step keeps these shares of every margin and of every input's Hessian.
_KEPT_MARGIN = 0.2
_KEPT_HESSIAN = 0.6
# Armijo's condition: a step must achieve this share of its predicted gain.
_SUFFICIENT = 0.01
# A step that is a billion times shorter than Newton's is lost in round-off.
_MOST_HALVINGS = 30


class DualSolution(NamedTuple):
    bound: float
    path: Array  # the mean of y at the last multipliers
    converged: bool
    multipliers: Array | None = None


class _Iterate(NamedTuple):
    multipliers: Array
    mu: float  # the barrier's weight
    law: Minimiser
    local: parabolas.BarrierTerms

    @property
    def objective(self) -> float:
        return self.law.value + self.mu * self.law.log_det + self.local.value


def proven_bound(lagrangian: Lagrangian, multipliers: Array, law: Minimiser, mu: float) -> float:
    """The dual function, less an allowance for round-off. Every reported bound comes from here."""
    terms = lagrangian.terms
    constants = parabolas.proven_constants(terms, multipliers)
    magnitudes = np.abs(constants).sum() + np.abs(multipliers[terms.is_row, WEIGHT]).sum()
    allowance = lagrangian.round_off(multipliers, law, lagrangian.moments(law, mu)) + ROUND_OFF * magnitudes
    return float(law.value + constants.sum() - allowance)


def maximise_dual(lagrangian: Lagrangian) -> DualSolution | None:
    """None if the Lagrangian is unbounded even at the first multipliers."""
    terms, episode = lagrangian.terms, lagrangian.episode
    logarithms = parabolas.LOGARITHMS * len(terms.stage) + episode.steps * (episode.width - episode.states)
    if (start := _start(lagrangian)) is None:
        return None
    multipliers, size = start
    point = _iterate(lagrangian, multipliers, size / len(terms.stage))
    solution: DualSolution | None = None
    gap, steps_left = np.inf, _MOST_STEPS
    while point is not None:
        point, steps_left, is_centered = _center(lagrangian, point, steps_left)
        multipliers, mu, law, _ = point
        bound = max(solution.bound if solution else -np.inf, proven_bound(lagrangian, multipliers, law, mu))
        if is_centered:
            gap = mu * logarithms / max(abs(bound), _LEAST_SIZE * size)
        moments = lagrangian.moments(law, mu)
        solution = DualSolution(bound, lagrangian.path(moments), gap <= NOTABLE_GAP, multipliers)
        if not is_centered or gap <= GAP:
            break
        lagrangian.recenter(moments)
        point = _iterate(lagrangian, multipliers, mu * _SHRINK)
    return solution


def _start(lagrangian: Lagrangian) -> tuple[Array, float] | None:
    """Multipliers well inside their margins, and a guess at the size of the cost."""
    terms = lagrangian.terms
    rows, ranges, charges = terms.is_row, terms.is_range, terms.is_charge
    depths = _depths(terms.previous)
    multipliers = np.zeros((len(rows), 3))
    multipliers[ranges, CONCAVITY] = -lagrangian.typical_cost() / len(rows)
    # A step's charge has half of its weight to itself, and a peak's steps share as much.
    is_linked = (terms.previous >= 0) | np.isin(np.arange(len(rows)), terms.previous)
    portions = np.where(is_linked, 0.5 / lagrangian.episode.steps, 0.5)[charges]
    multipliers[charges, SLOPE], multipliers[charges, WEIGHT] = portions / 2, portions * depths[charges]
    if (law := lagrangian.minimise(multipliers)) is None:
        return None
    moments = lagrangian.moments(law, 0.0)
    mean, negated_square, _ = lagrangian.gradient(moments.of_y).T
    compliance = couplings(lagrangian, law, moments, int(np.diff(lagrangian.starts).max()))[0][:, 0]
    # A row that is off by d costs d^2 / compliance to bring back.
    to_mend = np.max((np.maximum(mean + terms.is_noisy, 0.0) ** 2 / compliance)[rows], initial=0.0)
    size = max(abs(law.value), to_mend, np.abs(mean[charges]) @ portions) or 1.0
    mu = size / len(rows)
    square = np.abs(negated_square) + terms.extra_variance + terms.is_noisy + mu * compliance
    multipliers[ranges, CONCAVITY] = np.minimum(multipliers[ranges, CONCAVITY], -mu)
    multipliers[rows, SLOPE] = mu / np.sqrt(square[rows])
    multipliers[rows, CONCAVITY] = mu / square[rows]
    multipliers[rows, WEIGHT] = 2 * mu / parabolas.STEEPEST * depths[rows]
    for _ in range(_MOST_HALVINGS):
        multipliers[rows, :WEIGHT] /= (2, 4)
        # Twice the concavity must have a minimiser, so that the start is not at the boundary.
        if lagrangian.minimise(multipliers * (1, 2, 1)) is not None:
            return multipliers, size
    return None


def _depths(previous: Array) -> Array:
    """Each term's place in its chain, from 1. The jumps double in length."""
    depths, jumps = np.append(np.ones(len(previous)), 0.0), np.append(previous, -1)
    while (jumps >= 0).any():
        depths = depths + depths[jumps]
        jumps = jumps[jumps]
    return depths[:-1]


def _center(lagrangian: Lagrangian, point: _Iterate, steps_left: int) -> tuple[_Iterate, int, bool]:
    """Newton's method towards the barrier function's peak. The flag says whether it got there."""
    while steps_left:
        steps_left -= 1
        try:
            step = newton_step(lagrangian, point.law, lagrangian.moments(point.law, point.mu), point.local)
        except LinAlgError:
            break
        if step.predicted_gain + step.left <= _CENTERED * point.mu:
            return point, steps_left, True
        if (
            not step.predicted_gain > 0
            or (higher := _line_search(lagrangian, point, step.change, step.predicted_gain)) is None
        ):
            break
        point = higher
    return point, steps_left, False


def _line_search(lagrangian: Lagrangian, point: _Iterate, change: Array, predicted_gain: float) -> _Iterate | None:
    """Backtracking line search; None if it finds no ascent."""
    terms = lagrangian.terms
    lost = parabolas.margins(terms, np.zeros(change.shape)) - parabolas.margins(terms, change)
    use = np.max(lost / parabolas.margins(terms, point.multipliers))
    longest = (1 - _KEPT_MARGIN) / max(use, 1 - _KEPT_MARGIN)
    for length in longest * 0.5 ** np.arange(_MOST_HALVINGS):
        trial = _iterate(lagrangian, point.multipliers + length * change, point.mu)
        if trial is None or not trial.objective >= point.objective + _SUFFICIENT * length * predicted_gain:
            continue
        if _keeps_curvature(point.law, trial.law):
            return trial
    return None


def _keeps_curvature(before: Minimiser, after: Minimiser) -> bool:
    try:
        np.linalg.cholesky(after.hessians - _KEPT_HESSIAN * before.hessians)
    except LinAlgError:
        return False
    return True


def _iterate(lagrangian: Lagrangian, multipliers: Array, mu: float) -> _Iterate | None:
    law = lagrangian.minimise(multipliers)
    return None if law is None else _Iterate(multipliers, mu, law, parabolas.barrier(lagrangian.terms, multipliers, mu))
