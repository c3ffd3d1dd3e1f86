"""Confidence intervals over independent episodes."""

import math
from collections.abc import Callable
from typing import Literal, TypedDict

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv, stdtrit

from ccgym.model.linalg import Array

# The chance that one end of an interval is wrong.
TAIL = 0.025
# Samples that agree to this share of their size differ by the round-off of an episode's sums alone.
ROUND_OFF = 1e-9
# An undecided risk is at its limit if its interval is within these multiples of the allowance.
AT_LIMIT = (0.8, 1.25)
# Among fewer samples than this, one often makes most of the variance by chance.
_FEWEST_FOR_AN_OUTLIER = 50

Verdict = Literal["held", "broken", "undecided"]
Worth = Callable[[Array], float]  # how many independent samples these are worth


class Interval(TypedDict):
    mean: float | None
    low: float | None
    high: float | None


class Rate(TypedDict):
    rate: float | None
    low: float | None
    high: float | None


class Estimate(Rate):
    verdict: Verdict
    at_limit: bool


NO_INTERVAL = Interval(mean=None, low=None, high=None)


def mean_interval(samples: Array, worth: Worth = len) -> Interval:
    """The mean and its t interval. What does not exist, or overflows, is None."""
    if not np.isfinite(samples).all():
        return NO_INTERVAL.copy()
    # Squares of large costs overflow. Scaling by a power of two avoids that and rounds nothing.
    scale = math.ldexp(0.5, math.frexp(np.abs(samples).max())[1])
    scaled = samples / scale
    count = len(samples)
    mean = float(scaled.mean())
    half = float(stdtrit(count - 1, 1 - TAIL) * scaled.std(ddof=1)) / worth(samples) ** 0.5 if count > 1 else math.nan
    ends = [end * scale for end in (mean, mean - half, mean + half)]
    return _interval(*(end if math.isfinite(end) else None for end in ends))


def shifted(interval: Interval, by: float) -> Interval:
    return _interval(*(None if end is None else end + by for end in ends_of(interval)))


def ends_of(interval: Interval) -> tuple[float | None, float | None, float | None]:
    return interval["mean"], interval["low"], interval["high"]


def _interval(mean: float | None, low: float | None, high: float | None) -> Interval:
    return {"mean": mean, "low": low, "high": high}


def share_interval(shares: Array, worth: Worth = len) -> Interval:
    """`mean_interval` for samples between 0 and 1."""
    # With no event the t interval has no width. The chance of an episode with any event bounds the mean.
    unseen = float(upper_bound(0, len(shares)))
    if not shares.any():
        return {"mean": 0.0, "low": 0.0, "high": unseen}
    if (shares == 1).all():
        return {"mean": 1.0, "low": 1 - unseen, "high": 1.0}
    return _interval(
        *(None if end is None else min(max(end, 0.0), 1.0) for end in ends_of(mean_interval(shares, worth)))
    )


def lower_bound(counts: ArrayLike, episodes: float, tail: ArrayLike = TAIL) -> Array:
    """Clopper and Pearson's, on the probability of an event seen so many times."""
    counts = np.asarray(counts)
    return np.where(counts > 0, betaincinv(counts, episodes - counts + 1, tail), 0.0)


def upper_bound(counts: ArrayLike, episodes: float, tail: ArrayLike = TAIL) -> Array:
    counts = np.asarray(counts)
    return np.where(counts < episodes, betaincinv(counts + 1, episodes - counts, 1 - np.asarray(tail)), 1.0)


def worst_rate(counts: Array, episodes: int, risk: float) -> Estimate:
    """The counted rate at the worst of several positions, bounds on the worst probability, and the verdict.

    The upper bound needs no correction: the truly worst position counted no more than the one picked.
    The lower bound must hold at every position at once.
    """
    if not counts.size:
        return judged(None, None, None, risk)
    worst = int(counts.max())
    low = lower_bound(worst, episodes, TAIL / counts.size)
    return judged(worst / episodes, float(low), float(upper_bound(worst, episodes)), risk)


def judged(rate: float | None, low: float | None, high: float | None, risk: float) -> Estimate:
    if low is None or high is None:
        return {"rate": None, "low": None, "high": None, "verdict": "undecided", "at_limit": False}
    verdict: Verdict = "held" if high <= risk else "broken" if low > risk else "undecided"
    at_limit = verdict == "undecided" and AT_LIMIT[0] * risk <= low and high <= AT_LIMIT[1] * risk
    return {"rate": rate, "low": low, "high": high, "verdict": verdict, "at_limit": at_limit}


def episodes_to_hold(risk: float, tail: float = TAIL) -> int:
    """The fewest episodes with which the verdict can be `held`."""
    return math.ceil(math.log(tail) / math.log1p(-risk)) if risk < 1 else 1


def dominant_sample(samples: Array) -> int | None:
    """The sample that makes most of their variance, if there is one."""
    if len(samples) < _FEWEST_FOR_AN_OUTLIER or not np.isfinite(samples).all():
        return None
    if not np.ptp(samples) > ROUND_OFF * np.abs(samples).max():
        return None
    squares = ((samples - samples.mean()) / np.ptp(samples)) ** 2
    return int(squares.argmax()) if squares.max() > squares.sum() / 2 else None
