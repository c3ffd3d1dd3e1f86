"""Confidence intervals over independent episodes."""

import math
from typing import Any

import numpy as np
from scipy.special import betaincinv, stdtrit

from ccgym.model.linalg import Array

# The chance that one end of an interval is wrong.
TAIL = 0.025
# Samples that agree to this share of their size differ by the round-off of an episode's sums alone.
ROUND_OFF = 1e-9
# Among fewer samples than this, one often makes most of the variance by chance.
_FEWEST_FOR_AN_OUTLIER = 50
NO_INTERVAL = {"mean": None, "low": None, "high": None}


def mean_interval(samples: Array) -> dict[str, Any]:
    """The mean and its t interval. What does not exist, or overflows, is None."""
    if not np.isfinite(samples).all():
        return dict(NO_INTERVAL)
    # Squares of large costs overflow. Scaling by a power of two avoids that and rounds nothing.
    scale = math.ldexp(0.5, math.frexp(np.abs(samples).max())[1])
    scaled = samples / scale
    count = len(samples)
    mean = float(scaled.mean())
    half = float(stdtrit(count - 1, 1 - TAIL) * scaled.std(ddof=1)) / count**0.5 if count > 1 else math.nan
    ends = {"mean": mean * scale, "low": (mean - half) * scale, "high": (mean + half) * scale}
    return {key: value if math.isfinite(value) else None for key, value in ends.items()}


def share_interval(shares: Array) -> dict[str, Any]:
    """`mean_interval` for samples between 0 and 1."""
    # With no event the t interval has no width. The chance of an episode with any event bounds the mean.
    unseen = upper_bound(0, len(shares))
    if not shares.any():
        return {"mean": 0.0, "low": 0.0, "high": unseen}
    if (shares == 1).all():
        return {"mean": 1.0, "low": 1 - unseen, "high": 1.0}
    ends = mean_interval(shares)
    return {key: None if value is None else min(max(value, 0.0), 1.0) for key, value in ends.items()}


def upper_bound(count: int, episodes: int, tail: float = TAIL) -> float:
    """Clopper and Pearson's upper bound on the probability of an event seen `count` times."""
    return 1.0 if count == episodes else float(betaincinv(count + 1, episodes - count, 1 - tail))


def worst_rate(counts: Array, episodes: int, risk: float) -> dict[str, Any]:
    """The rate at the worst of several positions, bounds on the worst probability, and the verdict.

    The upper bound needs no correction: the truly worst position counted no more than the one picked.
    The lower bound must hold at every position at once.
    """
    if not counts.size:
        return {"rate": None, "low": None, "high": None, "verdict": "undecided"}
    worst = int(counts.max())
    low = float(betaincinv(worst, episodes - worst + 1, TAIL / counts.size)) if worst else 0.0
    high = upper_bound(worst, episodes)
    return {"rate": worst / episodes, "low": low, "high": high, "verdict": verdict_of(low, high, risk)}


def verdict_of(low: float, high: float, risk: float) -> str:
    return "held" if high <= risk else "broken" if low > risk else "undecided"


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
