import numpy as np
import pytest
from scipy.optimize import brentq

from ccgym.evaluation.statistics.betting import ALL_IN, SPREAD_OUT, lower_bounds, upper_bounds


def of_samples(samples):
    """The bound from the wealth itself, sample by sample."""

    def log_wealth(mean):
        factors = 1 - SPREAD_OUT.stakes[:, None] * (1 - samples / mean)
        return np.logaddexp.reduce(np.log(SPREAD_OUT.shares) + np.log(factors).sum(axis=1))

    return brentq(lambda mean: log_wealth(mean) + np.log(0.025), 1e-12, samples.mean(), xtol=1e-15)


def of_sums(samples):
    return lower_bounds(np.array([samples.mean()]), np.array([samples.var()]), len(samples), 0.025)[0]


@pytest.mark.parametrize("samples", [np.full(50, 0.3), np.arange(400) % 10 == 0, 1e-4 * (np.arange(9000) % 2)])
def test_two_sums_lose_nothing_on_samples_of_zero_and_one_other_value(samples):
    gap = samples.mean() - of_samples(samples)
    assert of_samples(samples) - 1e-3 * gap <= of_sums(samples) <= of_samples(samples) + 1e-12


def test_two_sums_never_claim_more_than_the_samples():
    rng = np.random.default_rng(0)
    for a, b in 10 ** rng.uniform(-1, 1.5, (40, 2)):
        samples = rng.beta(a, b, 300)
        assert 0 < of_sums(samples) <= of_samples(samples) + 1e-12


def test_the_bets_spend_no_more_than_there_is():
    assert SPREAD_OUT.shares.sum() == pytest.approx(1)


def test_all_in_on_no_event_is_clopper_and_pearson_s_bound():
    assert upper_bounds(np.zeros(1), np.zeros(1), 368, 0.025, ALL_IN) == pytest.approx(1 - 0.025 ** (1 / 368), rel=1e-5)


@pytest.mark.filterwarnings("error")
def test_extremes_give_bounds_between_zero_and_the_mean():
    means = np.array([0, 1e-19, 1e-9, 0.5, 1])
    for count in (1, 1e8):
        for variances in (0 * means, means * (1 - means)):
            found = lower_bounds(means, variances, count, 1e-9)
            assert ((found >= 0) & (found <= means)).all()
