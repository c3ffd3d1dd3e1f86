"""Bounds on the mean of a variable in [0, 1] that hold for any distribution, and at all sample sizes at once.

A gambler stakes a share f of her wealth on each sample x, at odds that are fair if the mean is m. Her wealth is
multiplied by 1 - f + f x / m. If the mean is at most m, it ever grows 1 / tail times with a probability of at most
`tail` (Ville's inequality; Waudby-Smith and Ramdas, JRSS B 86, 2024). Her money is split over several stakes.

Among samples of a given mean and variance, she earns least on those that take only zero and one other value, since
the logarithm's third derivative is positive. Assuming those, two sums over the episodes are all that must be kept.
"""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array


class Bets(NamedTuple):
    stakes: Array
    shares: Array  # of the starting wealth


# Samples that barely vary call for staking nearly all, and are where betting gains most over counting.
SPREAD_OUT = Bets(
    np.array([1 - 1e-6, 0.97, 0.85, 0.6, 0.35, 0.18, 0.08, 0.035, 0.015, 0.005, 0.0015]),
    np.array([0.36, 0.2, 0.14, 0.1, 0.07, 0.05, 0.03, 0.02, 0.015, 0.01, 0.005]),
)
ALL_IN = Bets(SPREAD_OUT.stakes[:1], np.ones(1))
# A bound this many e-folds under the samples is zero, and further ones would overflow.
_DEEPEST = 600.0
# Every iterate of Newton's method is a valid bound. This many leave it within a thousandth of its width.
_NEWTON_STEPS = 3


def upper_bounds(mean: Array, variance: Array, count: float, tail: float, bets: Bets = SPREAD_OUT) -> Array:
    return 1 - lower_bounds(1 - mean, variance, count, tail, bets)


def lower_bounds(mean: Array, variance: Array, count: float, tail: float, bets: Bets = SPREAD_OUT) -> Array:
    """For each entry of the samples' `mean` and `variance`, where the latter is divided by `count`."""
    bounds = np.zeros(len(mean))
    live = mean > 0
    square = mean[live] ** 2 + variance[live]
    wins = count * (mean[live] ** 2 / square)[:, None]
    losses = count * (variance[live] / square)[:, None]
    stakes = bets.stakes
    # The logarithm of the wealth, over that which rejects m, is handicap + wins log(1 + stakes expm1(depth)),
    # where depth = log(the value of a win / m). It is convex in depth, so the best single stake is a safe start.
    handicap = np.log(tail * bets.shares) + losses * np.log1p(-stakes)
    depth = np.log1p(np.expm1(np.minimum(-handicap / wins, _DEEPEST)) / stakes).min(axis=1, keepdims=True)
    for _ in range(_NEWTON_STEPS):
        gain = stakes * np.expm1(depth)
        wealth = np.exp(handicap + wins * np.log1p(gain))
        total = wealth.sum(axis=1, keepdims=True)
        slope = (wealth * wins * ((gain + stakes) / (gain + 1))).sum(axis=1, keepdims=True)
        depth -= np.divide(np.log(np.maximum(total, 1)) * total, slope, out=np.zeros_like(depth), where=total > 1)
    bounds[live] = np.where(depth[:, 0] < _DEEPEST, square / mean[live] * np.exp(-depth[:, 0]), 0.0)
    return bounds
