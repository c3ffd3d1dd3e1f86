import numpy as np
import pytest
from scipy import stats

from ccgym.evaluation.sampling import MAX_EPISODES
from ccgym.evaluation.statistics.intervals import episodes_to_hold, judged, worst_rate
from ccgym.evaluation.statistics.stopping import look_share, next_look
from ccgym.evaluation.statistics.verdicts import Evidence, has_finding
from closed_forms import common_cases, runs, wrong

RUNS = 120
# That a bound which is wrong in 2.5% of runs is wrong more often than this has a chance of one in a thousand.
MOST_WRONG = stats.binom(RUNS, 0.025).isf(1e-3) / RUNS


def counted(counts, episodes, risk):
    return Evidence(risk, episodes, np.array(counts), *np.zeros((3, len(counts))))


@pytest.mark.parametrize("name", ["row, all alike", "episode", "uniform, step", "rare episodes carry it"])
@pytest.mark.slow
def test_bounds_hold_with_and_without_stopping_and_are_never_much_wider_than_counting_s(name):
    case = common_cases()[name]
    fixed, stopped = zip(*runs(case, RUNS, 100, 200))
    estimates = [evidence.estimate() for evidence in fixed]
    assert max(*wrong(estimates, case.risk), *wrong(stopped, case.risk)) <= MOST_WRONG
    for estimate, evidence in zip(estimates, fixed):
        theirs = worst_rate(evidence.counts, 100, case.risk)
        assert estimate["high"] - estimate["low"] <= 1.25 * (theirs["high"] - theirs["low"])
        assert estimate["low"] <= estimate["rate"] <= estimate["high"]


@pytest.mark.slow
def test_a_t_interval_fails_that_test_where_rare_episodes_carry_the_risk():
    case = common_cases()["rare episodes carry it"]
    naive = []
    for evidence, _ in runs(case, RUNS, 100, 200):
        half = stats.t(99).isf(0.025) * np.sqrt(evidence.variance[0] / 99)
        naive.append({"low": evidence.mean[0] - half, "high": evidence.mean[0] + half})
    assert wrong(naive, case.risk)[1] > 3 * MOST_WRONG


@pytest.mark.slow
def test_looking_often_needs_the_looks_to_share_the_chance_of_error():
    looks = [100 * 2**k for k in range(11)]
    counts = np.random.default_rng(0).binomial(np.diff([0, *looks]), 0.3, (400, 11)).cumsum(axis=1)

    def ever_wrong(share):
        lows = [[counted([k], n, 0.3).estimate(share(n))["low"] for k, n in zip(run, looks)] for run in counts]
        return np.mean(np.max(lows, axis=1) > 0.3)

    assert ever_wrong(lambda n: look_share(n, looks[-1])) < 0.05 < ever_wrong(lambda n: 1.0)


@pytest.mark.parametrize("cap", [1, 100, 101, 200, 777, 100_000, MAX_EPISODES])
def test_the_looks_share_out_exactly_one(cap):
    looks = [next_look(0, cap)]
    while looks[-1] < cap:
        looks.append(next_look(looks[-1], cap))
    shares = [look_share(look, cap) for look in looks]
    assert sum(shares) == pytest.approx(1) and min(shares) > 0.01


def test_counting_alone_gives_the_bounds_that_it_always_gave():
    for counts in ([0, 0], [3, 17, 5], [200]):
        assert counted(counts, 200, 0.1).estimate() == worst_rate(np.array(counts), 200, 0.1)


def test_chances_of_zero_hold_a_risk_in_as_few_episodes_as_counting():
    def verdict(episodes):
        return counted([0], episodes, 0.01)._replace(ceiling=np.ones(1)).estimate()["verdict"]

    assert [verdict(367), verdict(368)] == ["undecided", "held"]


@pytest.mark.parametrize(
    ("low", "high", "at_limit"), [(0.081, 0.125, True), (0.079, 0.11, False), (0.09, 0.126, False), (0.09, 0.1, False)]
)
def test_at_its_limit_is_undecided_and_close(low, high, at_limit):
    assert judged(0.1, low, high, 0.1)["at_limit"] is at_limit


def test_the_episodes_needed_are_about_the_fewest_that_would_tell():
    assert counted([0], 50, 1e-3).episodes_needed() == pytest.approx(episodes_to_hold(1e-3), rel=0.04)
    needed = counted([10], 100, 0.1).episodes_needed()
    assert [has_finding(counted([n // 10], n, 0.1).estimate()) for n in (needed - 100, needed)] == [False, True]
    assert counted([0], 50, 1e-9).episodes_needed() is None
