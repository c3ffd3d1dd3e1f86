"""Intervals over consecutive episodes, against simulated series whose true rates and means are known."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import ndtri

from ccgym.evaluation.statistics.dependence import effective_count, effective_episodes
from ccgym.evaluation.statistics.intervals import mean_interval
from ccgym.evaluation.statistics.verdicts import Evidence

LOGS = 400


def autoregressive(correlation, episodes, positions=1):
    """(logs, episodes, positions), standard normal."""
    white = np.random.default_rng(0).standard_normal((LOGS, episodes + 200, positions))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis=1)[:, 200:]


def estimate(excess, worth=effective_episodes):
    weights = np.divide(worth(excess, excess > 0), len(excess))
    return Evidence(0.05, len(excess), (excess > 0).sum(axis=0), *np.zeros((3, excess.shape[1])), *weights).estimate()


def coverage(excess, truth, worth):
    return np.mean([found["low"] <= truth <= found["high"] for found in (estimate(log, worth) for log in excess)])


def independent(excess, broken):
    return len(excess), len(excess)


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "episodes"), [(0, 100), (0.5, 30), (0.8, 100), (0.8, 330), (0.95, 330)])
@pytest.mark.parametrize("risk", [0.02, 0.2])
def test_a_risk_s_interval_covers_it(correlation, episodes, risk):
    assert coverage(autoregressive(correlation, episodes) + ndtri(risk), risk, effective_episodes) >= 0.94


def test_it_covers_the_worst_of_several_positions_where_that_for_independent_episodes_does_not():
    risks = np.array([0.01, 0.1, 0.09, 0.03])
    excess = autoregressive(0.9, 330, len(risks)) + ndtri(risks)
    assert coverage(excess, 0.1, effective_episodes) >= 0.94
    assert coverage(excess, 0.1, independent) < 0.8


def test_it_covers_violations_that_come_in_spells_without_warning():
    """A Markov chain that is in a spell a tenth of the time, for five episodes on average."""
    rng = np.random.default_rng(0)
    spells = [rng.random(LOGS) < 0.1]
    for _ in range(329):
        spells.append(rng.random(LOGS) < np.where(spells[-1], 0.8, 0.2 / 9))
    excess = np.where(np.transpose(spells), 1.0, -1.0)[..., None]
    assert coverage(excess, 0.1, effective_episodes) >= 0.93


@pytest.mark.parametrize("correlation", [0, 0.5, 0.8])
def test_a_mean_s_interval_covers_it(correlation):
    intervals = [mean_interval(log[:, 0], effective_count) for log in autoregressive(correlation, 200)]
    assert np.mean([found["low"] <= 0 <= found["high"] for found in intervals]) >= 0.93


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_a_long_series_is_worth_what_theory_says(correlation):
    counts = [effective_count(log[:, 0]) for log in autoregressive(correlation, 2000)[:50]]
    assert np.median(counts) == pytest.approx(2000 * (1 - correlation) / (1 + correlation), rel=0.1)


def test_a_limit_that_breaks_all_summer_is_broken():
    risks = np.repeat([0.001, 0.4, 0.001], [60, 180, 90])[:, None]
    found = [estimate(log) for log in autoregressive(0.3, 330)[:100] + ndtri(risks)]
    assert np.mean([each["verdict"] == "broken" for each in found]) > 0.95
    assert np.mean([each["low"] <= risks.mean() <= each["high"] for each in found]) >= 0.95
