import numpy as np
import pytest
from scipy import stats

import ccgym
from ccgym.evaluation.controller_specs import controller_specs
from ccgym.evaluation.running.rollout import Runner
from ccgym.evaluation.statistics.positions import positions_of
from ccgym.evaluation.statistics.verdicts import evidence_of
from closed_forms import below, case, common_cases, pair

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def tally(scenario, controller, episodes):
    runner = Runner(controller_specs(controller)[0], scenario, scenario, 3, only_counts=False)
    return runner.run(episodes, False, lambda steps: None)[0].tally


def budget(found, episodes=200, **options):
    results = ccgym.evaluate(found.scenario, found.controller, episodes, jobs=1, **options)
    return results.summary()["controllers"][0]["constraints"][0]


@pytest.mark.slow
@pytest.mark.parametrize("name", common_cases())
def test_the_mean_chance_is_the_risk_and_does_not_depend_on_chunks(name):
    scenario, controller, risk = common_cases()[name]
    (evidence,) = evidence_of(positions_of(scenario), tally(scenario, controller, range(10_000)))
    worst = evidence.rates.argmax()
    variance = evidence.variance[worst] * evidence.ceiling[worst] ** 2
    assert evidence.estimator == "conditional" and variance < 1.3 * risk * (1 - risk)
    assert evidence.rates[worst] == pytest.approx(risk, abs=4 * np.sqrt(variance / 10_000) + 1e-5)
    parts = [tally(scenario, controller, part).chance_sums for part in (range(1), range(1, 8), range(8, 60))]
    assert np.array_equal(sum(parts), tally(scenario, controller, range(60)).chance_sums)


@pytest.mark.parametrize("per", ["row", "step", "horizon", "episode"])
@pytest.mark.parametrize("distribution", ["gaussian", "laplace"])
@pytest.mark.slow
def test_on_a_plant_in_kelvin_the_chances_agree_with_the_counts_everywhere(per, distribution):
    found = case(
        0.3,
        lambda seen: 40 - 8 * (seen[:, :1] - 350) + 3 * (seen[:, 1:] - 2e5) / 1e3,
        risk_per=per,
        steps=7,
        period=2,
        x0=[350, 2e5],
        u_before=40,
        system={"A": [[0.5, 0], [0, 0.5]], "B": [[0.01], [0]], "offset": [174.6, 1e5], "delay": 1},
        noise={"std": [0.05, 100], "through": [[[1, 2e-4], [0, 1]], [[2, 0], [500, 1]]], "distribution": distribution},
        outputs={"C": [[1000, -1]], "offset": -1.5e5},
        constraints=[
            {"type": "box", "x_max": [[350.2, np.inf], [350.15, 200_300]], "y_min": -280, "u_min": 38},
            {"type": "stacked", "Tx": [[0, 0, 1, 0, 1, 0, 0, 0]], "y": 700.35},
        ],
    )
    (evidence,) = evidence_of(positions_of(found.scenario), tally(*found[:2], range(20_000)))
    rates = evidence.rates
    assert 0.01 < rates.max() < 0.5
    assert (np.abs(evidence.counts / 20_000 - rates) <= 4.5 * np.sqrt(rates / 20_000) + 1e-4).all()


def test_rows_that_cannot_break_together_or_always_do_are_exact():
    both_sides = case(0.1, risk_per="step", constraints=[{"type": "box", "x_max": 2, "x_min": -1.5}])
    twice = case(0.1, risk_per="step", constraints=below(2) + below(2))
    assert budget(both_sides, 5)["rate"] == pytest.approx(stats.norm.sf([2, 1.5]).sum(), rel=1e-4)
    assert budget(twice, 5)["rate"] == pytest.approx(stats.norm.sf(2), rel=1e-4)


def test_rows_that_their_step_s_noise_does_not_move_are_counted():
    found = case(0.1, x0=[0, 0], system={"A": [[0, 1], [0, 0]], "B": [[0], [1]]}, noise={"std": [0, 1]})
    found = found._replace(scenario=found.scenario.replace(constraints=below([1.5, np.inf])))
    assert budget(found) == budget(found, estimator="count")
    assert budget(found)["estimator"] == "count"


def test_a_window_that_always_breaks_is_measured_at_one():
    assert budget(case(0.1, risk_per="episode", steps=200, **pair(0)))["rate"] == 1


@pytest.mark.slow
def test_separation_on_corner_is_at_its_limit():
    results = ccgym.evaluate("corner", "separation", jobs=1)
    (found,) = results.summary()["controllers"][0]["constraints"]
    assert found["rate"] == pytest.approx(0.1, abs=1e-4) and found["high"] <= 0.122
    assert (found["verdict"], found["at_limit"], found["counted"]["rate"]) == ("undecided", True, 0.155)
    assert "| 10.0% |" in ccgym.plots.table(results) and "| at its limit |" in ccgym.plots.table(results)
