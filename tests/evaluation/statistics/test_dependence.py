"""Intervals over consecutive episodes, against simulated series whose true rates and means are known."""

import numpy as np
import pytest

from ccgym.evaluation.statistics.dependence import effective_count
from ccgym.evaluation.statistics.intervals import mean_interval
from dependent_episodes import autoregressive, coverage, daily, drifting, estimate, independent, seasonal, spells

LOGS = 400


@pytest.mark.parametrize(("correlation", "episodes"), [(0, 100), (0.5, 30), (0.8, 100), (0.95, 100), (0.95, 330)])
@pytest.mark.parametrize("risk", [0.02, 0.2])
def test_a_risk_s_interval_covers_it(correlation, episodes, risk):
    assert coverage(drifting(correlation, risk, (LOGS, episodes, 1)), risk) >= 0.94


def test_it_covers_the_worst_of_several_positions_where_that_for_independent_episodes_does_not():
    logs = drifting(0.9, 0.1, (LOGS, 330, 4))
    assert coverage(logs, 0.1) >= 0.94
    assert coverage(logs, 0.1, independent) < 0.8


def test_it_covers_violations_that_come_in_spells_without_warning():
    assert coverage(spells(5, 0.1, (2000, 330, 1)), 0.1) >= 0.93


def test_a_dated_year_shows_a_fault_of_the_summer_and_still_covers_chance():
    summers = seasonal(365, 0.2, (100, 365, 4))
    assert np.mean([estimate(log, daily)["verdict"] == "broken" for log in summers]) > 0.95
    assert coverage(summers, 0.2, daily) > 0.93
    assert coverage(drifting(0.8, 0.05, (LOGS, 365, 1)), 0.05, daily) > 0.93


def test_it_covers_the_mean_over_the_seasons_of_a_year():
    assert coverage(seasonal(365, 0.2, (LOGS, 330, 1)), 0.2) >= 0.95


@pytest.mark.parametrize("correlation", [0, 0.5, 0.8])
def test_a_mean_s_interval_covers_it(correlation):
    intervals = [mean_interval(log[:, 0], effective_count) for log in autoregressive(correlation, (LOGS, 200, 1))]
    assert np.mean([found["low"] <= 0 <= found["high"] for found in intervals]) >= 0.93


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_a_long_series_is_worth_what_theory_says(correlation):
    counts = [effective_count(log[:, 0]) for log in autoregressive(correlation, (50, 2000, 1))]
    assert np.median(counts) == pytest.approx(2000 * (1 - correlation) / (1 + correlation), rel=0.1)
