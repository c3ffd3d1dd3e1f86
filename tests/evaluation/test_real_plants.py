"""The harness on plants with schedules, dead time, soft limits, prices and a true plant of the user's."""

import csv
import io

import gymnasium as gym
import numpy as np
import pytest
from scipy.special import ndtr

import ccgym
from ccgym import plots
from ccgym.testing import check_controller
from harness_kit import Backoff, assert_same, own_registry, run_cli, scalar, strict_json  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

UNJUDGED = {"type": "box", "name": "aim", "x_min": 5, "risk": 1e-6, "judged": False}


def wobble(x, u, t):
    return 0.5 * np.sin(x) + u


def nonlinear(step=wobble):
    return scalar(**{"system.A": None, "system.B": None, "system.step": step})


def entry(results, place=0):
    return results.summary()["controllers"][place]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"system.delay": 1}, "delay"),
        ({"load": {"std": 0.1, "through": "B"}}, "load"),
        ({"outputs.offset": 1}, "outputs"),
        ({"system.forecast": [0, 0]}, "forecast"),
        ({"u_before": 2}, "inputs before the start"),
        ({"system.B": [[0], [0], [1], [0]]}, "dynamics"),
    ],
)
def test_the_note_names_how_the_plant_differs(change, named):
    house = ccgym.load_scenario("house").replace(steps=24)
    notes = ccgym.evaluate(house, lambda x: 1.0, 1, plant=house.replace(**change)).notes
    assert any(note.startswith(f"The plant differs from the design ({named}), so no promise") for note in notes)


def test_a_schedule_that_is_only_written_differently_is_no_difference():
    periodic = scalar(period=2, **{"system.offset": [[0], [1]]})
    spelt_out = scalar(**{"system.offset": [[0], [1], [0], [1]]})
    assert not any("differs" in note for note in ccgym.evaluate(periodic, Backoff, 1, plant=spelt_out).notes)


@pytest.mark.slow
def test_a_nonlinear_plant_is_shipped_stored_and_reported(tmp_path):
    here = ccgym.evaluate(nonlinear(), ["lqg"], 30, jobs=1)
    assert_same(ccgym.evaluate(nonlinear(), ["lqg"], 30, jobs=2, out=tmp_path), here)
    loaded = ccgym.load_results(tmp_path)
    assert_same(loaded, here)
    assert loaded.plant.system.step is None
    np.testing.assert_allclose(loaded.plant.system.A, 0.5)
    assert "no promise that rests on the model" in plots.write_report(tmp_path, tmp_path).read_text(encoding="utf-8")
    with pytest.raises(ccgym.InputError, match=r"code or data behind scenario\.system\.step differs"):
        ccgym.evaluate(nonlinear(lambda x, u, t: 0.5 * np.tanh(x) + u), ["lqg"], 30, out=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("jobs", [1, 2])
def test_a_true_plant_that_raises_is_named_and_no_controller_is_blamed(jobs):
    scenario = scalar(**{"system.step": lambda x, u, t: u if t < 2 else {}[t]})
    with pytest.raises(ccgym.InputError, match=r"system\.step: .* t = 2 it raised KeyError"):
        ccgym.evaluate(scenario, ["lqg"], 4, jobs=jobs)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["house", "lander", "dead-time", "battery"])
def test_a_stored_run_of_a_real_plant_opens_whole(name, tmp_path):
    scenario = ccgym.load_scenario(name).replace(steps=3)
    results = ccgym.evaluate(scenario, ["lqg", "nominal"], 2, out=tmp_path)
    assert_same(loaded := ccgym.load_results(tmp_path), results)
    assert loaded.plant.to_dict() == scenario.to_dict()
    assert results.summary()["baseline"] == ("lqg" if results["lqg"].status == "ok" else "nominal")


def test_new_keys_can_be_swept_from_the_command_line(capsys):
    arguments = ["scalar", "-c", "backoff", "--vary", "plant.system.delay=0,1", "--set", "u_before=9", "--json"]
    prompt, late = strict_json(run_cli(capsys, "sweep", *arguments)[1])["points"]
    assert [point["controllers"][0]["constraints"][0]["rate"] > 0.99 for point in (prompt, late)] == [False, True]


@pytest.mark.slow
def test_an_unjudged_budget_counts_nowhere(tmp_path):
    judged = scalar().to_dict()["constraints"]
    with_it = ccgym.evaluate(scalar(constraints=[UNJUDGED, *judged]), {"b": "backoff:risk=0.01"}, 100)
    without = ccgym.evaluate(scalar(), {"b": "backoff:risk=0.01"}, 100)
    assert "is not judged" in with_it["b"].notes.pop()
    assert_same(with_it, without)
    assert np.array_equal(*(plots.violations(run).axes[0].lines[0].get_ydata() for run in (with_it, without)))
    page = plots.write_report(with_it, tmp_path).read_text(encoding="utf-8")
    assert "was shown to hold the allowed risk" in page and "Risk (aim)" not in page
    assert ccgym.calibrate(scalar(constraints=[UNJUDGED, *judged]), Backoff, episodes=200).status == "confirmed"
    with pytest.raises(ccgym.InputError, match="no constraints that are judged"):
        ccgym.calibrate(scalar(constraints=[UNJUDGED]), Backoff)


def test_steps_without_a_bound_are_not_measured():
    scenario = scalar(period=2, constraints=[{"type": "box", "x_max": [[0], [np.inf]]}])
    results = ccgym.evaluate(scenario, {"b": "backoff:sigmas=1"}, 3000)
    assert np.isnan(results["b"].row_rates[:, 0]).tolist() == [True, False, True, False]
    assert entry(results)["constraints"][0]["rows"][0]["rate"] == pytest.approx(ndtr(-1), abs=0.015)


def test_steps_whose_plan_paid_are_counted(tmp_path):
    class Wallet(Backoff):
        paid = "in cash"

    def run(price):
        scenario = scalar(constraints=[{"type": "box", "x_max": 0, "soft": price}])
        return ccgym.evaluate(scenario, ["separation", Wallet], 5, out=tmp_path / str(price))

    cheap, dear = run(0.01), run(100)
    assert [entry(cheap)["paid_steps"], entry(dear)["paid_steps"], entry(cheap, 1)["paid_steps"]] == [20, 0, None]
    assert entry(ccgym.load_results(tmp_path / "0.01"))["paid_steps"] == 20
    assert next(csv.DictReader(io.StringIO(plots.table(cheap, "csv"))))["paid_steps"] == "20"
    assert "paid steps" in plots.table(dear)
    assert "paid" not in plots.table(ccgym.evaluate(scalar(), "separation", 1))


@pytest.mark.slow
def test_negative_costs_are_ranked_and_drawn(tmp_path):
    scenario = scalar(cost={"Q": None, "R": None, "u_price": 1})
    results = ccgym.evaluate(scenario, ["lqg", "backoff:sigmas=3", "backoff:sigmas=4"], 100)
    assert [entry(results)["status"], entry(results, 2)["cost_difference"]["mean"]] == ["unsupported", -4]
    page = plots.write_report(results, tmp_path).read_text(encoding="utf-8")
    assert "backoff:sigmas=4 (cost -16, -4 against backoff:sigmas=3) was the cheaper" in page


@pytest.mark.slow
@pytest.mark.parametrize("jobs", [1, 2])
def test_a_controller_may_find_itself_unsupported_as_it_acts(jobs):
    def too_large(observation):
        raise ccgym.Unsupported("it is too large")

    outcome = ccgym.evaluate(scalar(), too_large, 3, jobs=jobs)["too_large"]
    assert (outcome.status, outcome.reason) == ("unsupported", "it is too large")


@pytest.mark.slow
def test_a_horizon_too_long_for_a_dense_g_is_reported_planned_and_checked(capsys, tmp_path):
    long = ["corner", "--set", "horizon=2501", "--set", "steps=3", "-c", "lqg"]
    assert run_cli(capsys, "compare", *long, "--episodes", 2, "--out", tmp_path)[0] == 0
    assert strict_json(run_cli(capsys, "plan", *long, "--json")[1])["G"] is None
    check_controller("lqg", ccgym.load_scenario("corner").replace(horizon=2501), steps=2)


def test_g_is_computed_only_for_json(capsys, monkeypatch):
    monkeypatch.setattr(ccgym.Plan, "G", property(lambda plan: 1 / 0))
    assert [run_cli(capsys, verb, "corner", "-c", "lqg")[0] for verb in ("plan", "check")] == [0, 0]
    assert run_cli(capsys, "plan", "corner", "-c", "lqg", "--json")[0] == 1


def test_check_says_how_the_new_keys_were_read(capsys):
    def said(*arguments):
        return " ".join(run_cli(capsys, "check", *arguments, "-c", "nominal")[1].split())

    lander = said("lander", "--set", "constraints.0.judged=false")
    for words in ("a step lasts 0.5", "std per step", "approach, load", "system.B has 40 rows", "soft, at 3 per"):
        assert words in lander
    assert "planned for, but not judged" in lander
    assert "valve acts 20 steps" in said("dead-time")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*That is a guess")
@pytest.mark.parametrize("ahead", [None, 0, 3])
def test_an_agent_sees_what_the_clock_wrapper_showed_it(ahead):
    scenario = ccgym.load_scenario("house").replace(steps=30, **{"system.delay": 2, "noise.std": 0})
    env = ccgym.ObserveClock(gym.make("ccgym/LinearGaussian-v0", scenario=scenario), ahead)
    weights = np.random.default_rng(0).normal(size=env.observation_space.shape) / 100

    def agent(observation):
        return np.array([weights @ observation])

    agent.observation_space = env.observation_space
    observation, _ = env.reset(seed=0)
    actions = []
    for _ in range(30):
        actions.append(agent(observation))
        observation = env.step(actions[-1])[0]
    outcome = ccgym.evaluate(scenario, agent, 2, jobs=2 if ahead else 1)["agent"]
    np.testing.assert_allclose(outcome.inputs, [actions] * 2, rtol=1e-9)
    assert f"ObserveClock(ahead={24 if ahead is None else ahead})" in outcome.notes[0]


def test_an_agent_of_another_size_is_refused():
    class Agent:
        observation_space = gym.spaces.Box(-1, 1, (8,))

        def predict(self, observation):
            return [0.0]

    with pytest.raises(ccgym.InputError, match="Agent: its observation_space has 8 entries, but house shows 4"):
        ccgym.evaluate("house", Agent(), 1)
