"""How many independent episodes the consecutive ones of a replay are worth. All of it is approximate."""

import math

import numpy as np
from scipy.special import ndtri, stdtrit

from ccgym.envs.judge.judge import Judgement
from ccgym.evaluation.statistics.intervals import TAIL
from ccgym.evaluation.statistics.positions import positions_of
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario

# A few violations say little of how they cluster. The episodes that came nearest then fill them up to this share.
_LEAST_SHARE = 0.2
# The calendar explains a yearly and a half-yearly wave, once a log is long enough to tell those from chance.
_HARMONICS, _LEAST_YEARS, _LEAST_SAMPLES = 2, 0.75, 100


def effective_count(series: Array, years: Array | None = None) -> float:
    """The number of independent samples whose mean has as wide an interval; from 1 to the length of the series.

    Autocorrelations are summed in pairs while those are positive and falling (Geyer's initial monotone sequence).
    That sum is itself uncertain, which Student's quantile allows for (as in Korn and Graubard's interval).
    `years` has each sample's time. Seasons then count as given, and only what they leave counts as chance.
    """
    count = len(series)
    if count < 3 or not np.isfinite(series).all() or not np.ptp(series) > 0:
        return float(count)
    scaled = series / np.abs(series).max()
    given = _seasons(years, count)
    left = scaled - given @ np.linalg.lstsq(given, scaled)[0]
    spectrum = np.abs(np.fft.rfft(left, 2 * count)) ** 2
    covariances = np.fft.irfft(spectrum)[: count - count % 2]
    pairs = np.minimum.accumulate(covariances.reshape(-1, 2).sum(axis=1)) / covariances[0]
    pairs = pairs[pairs > 0]
    lags = min(4 * len(pairs) - 1, count / 2)
    # Each term that is taken out, the mean first of all, lowers each of the summed lags.
    lost = min(given.shape[1] * lags / count, 1 - 0.5 / given.shape[1])
    inflation = max(left.var() / scaled.var() * (2 * pairs.sum() - 1) / (1 - lost), 1.0)
    widening = stdtrit(count / lags, 1 - TAIL) / ndtri(1 - TAIL)
    return max(float(count / inflation / widening**2), 1.0)


def _seasons(years: Array | None, count: int) -> Array:
    """A column of ones and, for a log that is long enough, the seasons' waves."""
    if years is None or np.ptp(years) < _LEAST_YEARS or count < _LEAST_SAMPLES:
        return np.ones((count, 1))
    angles = 2 * np.pi * years[:, None] * np.arange(1, _HARMONICS + 1)
    return np.hstack([np.ones((count, 1)), np.cos(angles), np.sin(angles)])


def effective_episodes(excess: Array, broken: Array, years: Array | None = None) -> float:
    """For a risk, from arrays of (episodes, positions). It goes by the position that broke most often."""
    if not broken.size:
        return len(broken)
    least = math.ceil(_LEAST_SHARE * len(broken))
    levels = np.sort(excess, axis=0)[-least]
    worst = np.lexsort([levels, broken.sum(axis=0)])[-1]
    nearest = broken[:, worst] | (excess[:, worst] > levels[worst])
    return effective_count(nearest.astype(float), years)


def effective_by_budget(plant: Scenario, judged: Judgement, years: Array | None) -> Array:
    found = []
    for positions in positions_of(plant):
        excess, broken = (positions.worst(cells[..., positions.rows]) for cells in (judged.excess, judged.broken))
        found.append(effective_episodes(excess, broken, years))
    return np.array(found)
