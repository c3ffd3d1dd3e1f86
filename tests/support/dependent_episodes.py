"""Seeded logs of consecutive episodes whose long-run risk is known, as arrays of (logs, episodes, positions).

An entry is the excess over a limit, so it is a violation where it is positive.
"""

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtri

from ccgym.evaluation.statistics.dependence import effective_episodes
from ccgym.evaluation.statistics.verdicts import Evidence


def autoregressive(correlation, shape):
    """Standard normal."""
    logs, episodes, positions = shape
    white = np.random.default_rng(0).standard_normal((logs, episodes + 200, positions))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis=1)[:, 200:]


def drifting(correlation, risk, shape):
    """The first position has the risk, and the others down to half of it."""
    return autoregressive(correlation, shape) + ndtri(risk * np.linspace(1, 0.5, shape[2]))


def spells(length, risk, shape):
    """A Markov chain whose violations last this many episodes on average, and come without warning."""
    uniform = np.random.default_rng(0).random(shape)
    broken = uniform < risk
    for k in range(1, shape[1]):
        broken[:, k] = uniform[:, k] < np.where(broken[:, k - 1], 1 - 1 / length, risk / (1 - risk) / length)
    return np.where(broken, 1.0, -1.0)


def seasonal(year, risk, shape):
    """Twice the risk for half of each year of so many episodes, and none in the other. Logs start at any time."""
    starts = np.random.default_rng(1).integers(year, size=(shape[0], 1, 1))
    is_summer = (starts + np.arange(shape[1])[:, None]) % year < year / 2
    return drifting(0.3, 2 * risk, shape) - 5 * ~is_summer


def estimate(excess, worth=effective_episodes):
    """Of one log, at an allowed risk of 5%."""
    episodes, positions = excess.shape
    weight = worth(excess, excess > 0) / episodes
    return Evidence(0.05, episodes, (excess > 0).sum(axis=0), *np.zeros((3, positions)), weight).estimate()


def coverage(logs, risk, worth=effective_episodes):
    return np.mean([found["low"] <= risk <= found["high"] for found in (estimate(log, worth) for log in logs)])


def daily(excess, broken):
    """For a log with dates, whose episodes are days."""
    return effective_episodes(excess, broken, np.arange(len(excess)) / 365)


def independent(excess, broken):
    return len(excess)
