"""risk_per = "average": each limit's share of broken steps."""

import numpy as np
import pytest
from scipy.special import ndtri

import ccgym
from ccgym.evaluation.statistics.verdicts import Evidence

# x(t+1) is the noise. The upper limit applies at every other step, and 20% of those break it; 5% break the lower.
WHITE = ccgym.Scenario(
    horizon=2,
    steps=40,
    period=2,
    x0=0,
    risk=0.3,
    risk_per="average",
    system={"A": 0, "B": 1},
    noise={"std": 1},
    cost={"Q": 1, "R": 1},
    constraints=[
        {"type": "box", "x_max": 3, "risk": 0.5, "risk_per": "step"},
        {"type": "box", "x_max": [ndtri(0.8), np.inf], "x_min": ndtri(0.05)},
    ],
)


def average(results):
    return results.summary()["controllers"][0]["constraints"][1]


def idle(x):
    return 0.0


@pytest.mark.slow
def test_the_rate_is_the_worst_limits_share_of_the_steps_at_which_it_applies(tmp_path):
    results = ccgym.evaluate(WHITE, {"idle": idle}, 150, jobs=1, out=tmp_path)
    found = average(results)
    assert found["rate"] == pytest.approx((results["idle"].states[:, 2::2] > ndtri(0.8)).mean())
    assert found["rate"] == pytest.approx(found["rows"][0]["rate"])
    assert 0.15 < found["low"] < 0.2 < found["high"] < 0.25
    assert (found["per"], found["verdict"], found["counted"]["high"]) == ("average", "held", found["high"])
    assert average(ccgym.load_results(tmp_path)) == found
    page = ccgym.plots.write_report(results, tmp_path).read_text(encoding="utf-8")
    assert "steps that break the worst limit" in page


@pytest.mark.slow
@pytest.mark.parametrize(("risk", "verdict"), [(0.1, "broken"), (0.3, "held")])
def test_until_decided(risk, verdict):
    results = ccgym.evaluate(WHITE.replace(risk=risk), {"idle": idle}, jobs=1, until_decided=True)
    assert (results.episodes, average(results)["verdict"]) == (100, verdict)


@pytest.mark.slow
def test_the_search_for_rare_events_refuses_by_name():
    scenario = WHITE.replace(**{"constraints.0": None})
    results = ccgym.evaluate(scenario, {"idle": idle}, 5, jobs=1, rare=True)
    assert 'risk_per = "average"' in results["idle"].notes[0]


@pytest.mark.slow
def test_calibration_finds_a_design_risk_that_holds_the_average():
    scenario = ccgym.load_scenario("corner").replace(risk_per="average", steps=20)
    found = ccgym.calibrate(scenario, "separation", between=(0.01, 0.3), episodes=200, jobs=1)
    assert found.status == "confirmed"
    assert 0.04 < found.value <= 0.1


SHARES = {
    "independent steps": lambda rng, shape: rng.binomial(50, 0.1, shape) / 50,
    "all steps or none": lambda rng, shape: 1.0 * (rng.random(shape) < 0.1),
    "rare episodes carry a fifth": lambda rng, shape: np.where(rng.random(shape) < 0.02, 1.0, 0.08 / 0.98),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SHARES)
@pytest.mark.parametrize(("episodes", "limits"), [(20, 1), (300, 1), (300, 8)])
def test_each_end_is_wrong_in_at_most_one_run_of_forty(kind, episodes, limits):
    ends = []
    for shares in SHARES[kind](np.random.default_rng(0), (400, episodes, limits)):
        moments = shares.mean(axis=0), shares.var(axis=0)
        found = Evidence(0.1, episodes, shares.sum(axis=0), np.zeros(limits), *moments, is_average=True).estimate()
        ends.append((found["low"], found["high"]))
    low, high = np.transpose(ends)
    assert max((low > 0.1).mean(), (high < 0.1).mean()) <= 0.025
    assert episodes < 300 or np.median(high - low) < 0.15


@pytest.mark.slow
def test_a_replays_long_spells_count_as_fewer_episodes(tmp_path):
    system = {"A": 0, "B": 1, "E": 1, "disturbances": ["rain"]}
    scenario = WHITE.replace(
        steps=10, period=None, system=system, noise={"std": 0}, constraints=[{"type": "box", "x_max": 0.5}]
    )

    def replayed(broken_steps):
        rain = np.arange(10) < broken_steps[:, None]
        np.savetxt(tmp_path / "log.csv", rain.ravel(), "%d", header="rain", comments="")
        results = ccgym.evaluate(scenario, {"idle": idle}, jobs=1, replay=tmp_path / "log.csv")
        return results.summary()["controllers"][0]["constraints"][0]

    # Every episode has a violation, so only the shares show the spells.
    in_spells = np.repeat([1, 3, 1, 3], 50)
    slow, shuffled = replayed(in_spells), replayed(np.random.default_rng(0).permutation(in_spells))
    assert [slow["rate"], shuffled["rate"]] == pytest.approx([0.2, 0.2])
    assert (slow["verdict"], shuffled["verdict"]) == ("undecided", "held")


@pytest.mark.slow
def test_a_sweep_and_a_stored_run_keep_every_key_for_equipment_and_bills(tmp_path):
    scenario = WHITE.replace(
        actuator={"levels": {"u1": [0, 1]}, "min_run": 2, "max": np.inf},
        outputs={"C": 1, "delay": 1},
        measurement={"std": 0.1, "dropout": 0.2},
        cost={"charges": [{"on": "y1", "above": [0, 1], "price": 1, "over": "episode"}], "terminal_price": 2},
    )
    swept = ccgym.sweep(scenario, {"idle": idle}, "cost.charges.0.price", [1, 2], episodes=5, jobs=1, out=tmp_path)
    cheap, dear = (ccgym.load_results(tmp_path / f"point-00{k}") for k in range(2))
    assert dear.plant.to_dict() == scenario.replace(**{"cost.charges.0.price": 2}).to_dict()
    assert (dear["idle"].costs > cheap["idle"].costs).all()
    assert "share of an episode's steps" in ccgym.plots.table(swept, "markdown")
    assert "Actuator: u1 has the levels 0, 1" in ccgym.plots.write_report(dear, tmp_path / "page").read_text("utf-8")
