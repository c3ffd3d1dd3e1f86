import numpy as np
import pytest
from scipy import stats

from ccgym.evaluation.statistics.intervals import episodes_to_hold, mean_interval, share_interval, worst_rate

RUNS = 2000


def allowed_misses(tail):
    return stats.binom.ppf(0.999, RUNS, tail)


def test_intervals_agree_with_scipy():
    samples = np.random.default_rng(0).exponential(size=30)
    found, expected = mean_interval(samples), stats.ttest_1samp(samples, 0).confidence_interval()
    assert [found["low"], found["high"]] == pytest.approx(list(expected))
    found, expected = worst_rate(np.array([7]), 50, 0.1), stats.binomtest(7, 50).proportion_ci()
    assert [found["low"], found["high"]] == pytest.approx(list(expected))


def test_the_t_interval_covers_the_mean_95_times_in_100():
    intervals = map(mean_interval, np.random.default_rng(1).normal(3, 2, size=(RUNS, 8)))
    assert np.mean([i["low"] <= 3 <= i["high"] for i in intervals]) == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize("rates", [[0.1], [0.1] * 40, [0.1] + [0.07] * 20])
def test_each_bound_on_the_worst_position_holds_although_it_was_picked(rates):
    counts = np.random.default_rng(2).binomial(200, rates, size=(RUNS, len(rates)))
    found = [worst_rate(run, 200, 0.1) for run in counts]
    assert sum(f["low"] > 0.1 for f in found) <= allowed_misses(0.025)
    assert sum(f["high"] < 0.1 for f in found) <= allowed_misses(0.025)


def test_without_the_correction_the_lower_bound_fails():
    counts = np.random.default_rng(2).binomial(200, 0.1, size=(RUNS, 40))
    naive = [worst_rate(run.max(keepdims=True), 200, 0.1) for run in counts]
    assert sum(f["low"] > 0.1 for f in naive) > 5 * allowed_misses(0.025)


@pytest.mark.parametrize(("count", "verdict"), [(0, "held"), (20, "undecided"), (200, "broken")])
def test_verdicts(count, verdict):
    assert worst_rate(np.array([0, count]), 200, 0.1)["verdict"] == verdict


def test_the_fewest_episodes_that_can_hold():
    fewest = episodes_to_hold(0.01)
    verdicts = [worst_rate(np.array([0]), count, 0.01)["verdict"] for count in (fewest - 1, fewest)]
    assert verdicts == ["undecided", "held"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1e300, 1e-300])
def test_extreme_costs_keep_their_interval(scale):
    samples = np.array([1.0, 2.0, 4.0])
    expected = {key: value * scale for key, value in mean_interval(samples).items()}
    assert mean_interval(samples * scale) == pytest.approx(expected, rel=1e-14, abs=0)


def test_no_certainty_is_claimed_from_one_episode_or_from_no_event():
    assert mean_interval(np.array([2.0])) == {"mean": 2.0, "low": None, "high": None}
    assert share_interval(np.zeros(100))["high"] == pytest.approx(1 - 0.025**0.01)
