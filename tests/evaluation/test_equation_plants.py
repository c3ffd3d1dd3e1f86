"""The harness on nonlinear equations and uncertain parameters, against closed forms."""

import pytest
from scipy.stats import norm

import ccgym
from ccgym.evaluation.settings import combined

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(no promise|No equation reads|The start)")]


def plant(equation, limit, **changes):
    """The input does nothing, and no step depends on the one before."""
    return ccgym.Scenario(
        horizon=1,
        steps=3,
        x0=0,
        parameters={"p": 0},
        risk=0.05,
        risk_per="row",
        system={"inputs": ["u"], "disturbances": ["d"], "equations": {"x": equation}},
        noise={"std": 0.3},
        cost={"Q": 1, "R": 1},
        constraints=[{"type": "box", "x_max": limit}],
    ).replace(**changes)


def risk(results):
    return results.summary()["controllers"][0]["constraints"][0]


@pytest.mark.parametrize("distribution", ["gaussian", "uniform"])
@pytest.mark.parametrize("per", ["episode", "step"])
def test_the_estimate_is_the_risk_over_all_plants(per, distribution):
    noise = {"std": 0.3, "distribution": distribution}
    scenario = plant("p", 0.6, parameters={"p": {"value": 0, "std": 0.4, "per": per}}, noise=noise)
    half = 0.3 * 3**0.5
    uniform = sum(norm.sf(0.6 - half * (k - 499.5) / 500, scale=0.4) for k in range(1000)) / 1000
    found = risk(ccgym.evaluate(scenario, ["lqg"], 6000, jobs=1))
    assert found["rate"] == pytest.approx(norm.sf(1.2) if distribution == "gaussian" else uniform, abs=0.007)


def test_a_risk_per_episode_knows_whether_the_parameter_stays():
    def rate(per):
        scenario = plant("p", 0.8, parameters={"p": {"low": 0, "high": 1, "per": per}}, noise={"std": 0.001})
        return risk(ccgym.evaluate(scenario.replace(risk_per="episode"), ["lqg"], 3000, jobs=1))["rate"]

    assert rate("episode") == pytest.approx(0.2, abs=0.025)
    assert rate("step") == pytest.approx(1 - 0.8**3, abs=0.025)


def test_a_forecast_error_inside_the_equations_is_not_taken_for_added_noise():
    scenario = plant("exp(d)", 3, forecast_error={"std": 1}, noise={"std": 0.001})
    assert risk(ccgym.evaluate(scenario, ["lqg"], 6000, jobs=1))["rate"] == pytest.approx(norm.sf(1.0986), abs=0.012)


@pytest.mark.parametrize("per", ["episode", "step"])
def test_the_search_for_rare_failures_moves_the_parameters(per):
    scenario = plant("p", 2.25, parameters={"p": {"value": 0, "std": 0.4, "per": per}}, steps=1)
    rare = risk(ccgym.evaluate(scenario, ["lqg"], 100, jobs=1, rare=True))
    assert norm.sf(4.5) / 2 < rare["rate"] < 2 * norm.sf(4.5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"system.equations.x": "sin(x) / 2 + p * u"}, "nonlinear"), ({"parameters.p.std": 0.1}, "uncertain parameters")],
)
def test_no_promise_no_floor_and_a_whole_stored_run(changes, cause, tmp_path):
    affine = plant("x / 2 + p * u", 1, parameters={"p": 1})
    scenario = affine.replace(**changes)
    assert ccgym.cost_bound(affine).status == "ok"
    assert cause in ccgym.cost_bound(scenario).message
    assert ccgym.evaluate(affine, ["separation"], 2, jobs=1).summary()["controllers"][0]["closed_loop"]
    results = ccgym.evaluate(scenario, ["separation"], 20, jobs=1, out=tmp_path)
    assert not results.summary()["controllers"][0]["closed_loop"]
    assert any(cause in note for note in results.summary()["notes"])
    stored = ccgym.load_results(tmp_path)
    assert "risk, not here" in ccgym.plots.table(stored, "markdown")
    assert stored.summary()["notes"] == results.summary()["notes"]
    again = ccgym.evaluate(stored.scenario, ["separation"], 20, jobs=1)
    assert again["separation"].costs.tolist() == results["separation"].costs.tolist()


def test_a_plant_differs_by_its_nonlinear_equations_only_if_they_do():
    def differs(**changes):
        design = plant("x / 2 + u + p * x^3", 1, parameters={"p": 0.01})
        notes = ccgym.evaluate(design, ["lqg"], 2, jobs=1, plant=design.replace(**changes)).summary()["notes"]
        return any("differs from the design (nonlinear equations)" in note for note in notes)

    assert differs(parameters={"p": 0.02})
    assert not differs(x0=1)


def test_settings_tell_names_apart_by_case():
    earlier = {"parameters.K": 1, "Cost.Q.T": 2, "cost.q.t": 3}
    assert combined(earlier, {"parameters": {"k": 4}, "cost.Q.t": 5}) == {
        "parameters.K": 1,
        "Cost.Q.T": 2,
        "parameters.k": 4,
        "cost.Q.t": 5,
    }
