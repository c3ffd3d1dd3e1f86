import shlex
import warnings
from fractions import Fraction

import numpy as np
import pytest

import ccgym
from ccgym.evaluation.studies.sweeps import load_sweep
from harness_kit import Backoff, assert_same, numbers, own_registry, run_cli, scalar, strict_json  # noqa: F401


def budgets(sweep):
    return [point["controllers"][0]["constraints"][0] for point in sweep.summary()["points"]]


@pytest.mark.filterwarnings("ignore:The start")
@pytest.mark.parametrize("plant", [None, scalar()])
def test_over_risk_each_point_is_designed_for_and_judged_against_its_own(plant):
    found = budgets(ccgym.sweep(scalar(), "backoff", "risk", np.array([0.05, 0.3]), 2000, plant=plant))
    assert [budget["risk"] for budget in found] == [0.05, 0.3]
    assert all(budget["low"] < budget["risk"] < budget["high"] for budget in found)


def test_the_design_risk_is_judged_against_the_scenario_s():
    found = budgets(ccgym.sweep(scalar(), "backoff", "controller.risk", [0.02, 0.3], 500))
    assert [(budget["risk"], budget["verdict"]) for budget in found] == [(0.1, "held"), (0.1, "broken")]


def test_an_option_changes_those_who_have_it_on_the_same_noise():
    sweep = ccgym.sweep("scalar", ["backoff", "dither"], "sigmas", [1, 2], 10)
    expected = ccgym.evaluate("scalar", {"backoff": "backoff:sigmas=2", "dither": "dither"}, 10)
    assert_same(sweep.results[1], expected)
    np.testing.assert_array_equal(sweep.results[0]["dither"].states, expected["dither"].states)


@pytest.mark.filterwarnings("ignore:The (start|plant)")
def test_a_key_of_the_plant_leaves_the_design_alone():
    sweep = ccgym.sweep(scalar(), "backoff", "plant.noise.std", [0.5, 2], 500)
    assert [budget["verdict"] for budget in budgets(sweep)] == ["held", "broken"]
    assert [results.scenario.noise.covariance.item() for results in sweep.results] == [1, 1]


@pytest.mark.parametrize(
    ("spec", "key", "values", "message"),
    [
        ("backoff", "horizn", [1], "did you mean 'horizon'"),
        ("backoff", "controller.sigma", [1], "did you mean 'sigmas'"),
        ("backoff:sigmas=1", "sigmas", [1], "leave it out"),
        ("backoff", "risk", [], "list of values"),
        ("backoff", "risk", 0.1, "list of values"),
        ("backoff", "risk", [0.1, 10], "risk"),
        ("backoff", "controller.risk", [0.1, 0.999], "at most 0.99"),
    ],
)
def test_bad_sweeps_are_refused_before_anything_is_run(tmp_path, spec, key, values, message):
    with pytest.raises(ccgym.InputError, match=message):
        ccgym.sweep(scalar(), spec, key, values, out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_stored_sweep_resumes_loads_and_takes_no_other(tmp_path):
    def run(values=(2, 4), out=tmp_path):
        return ccgym.sweep("scalar", "dither", "steps", values, 20, out=out)

    run()
    max(tmp_path.glob("point-001/chunks/*")).unlink()
    run()
    loaded = load_sweep(tmp_path)
    assert (loaded.key, loaded.values) == ("steps", [2, 4])
    for stored, fresh in zip(loaded.results, run(out=None).results, strict=True):
        assert_same(stored, fresh)
    with pytest.raises(ccgym.InputError, match="different run"):
        run([2, 6])
    with pytest.raises(ccgym.InputError, match="point-000"):
        ccgym.load_results(tmp_path)


TANK = """
horizon = 4
x0 = [19]
risk = 0.05
risk_per = "row"
system = { A = [[1]], B = [1] }
noise = { std = 0.03 }
cost = { Q = 1, R = 0.1, x_ref = 20.9 }
constraints = [{ type = "box", x_max = 21 }]
"""


@pytest.fixture
def tank(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tank.toml").write_text(TANK)
    (tmp_path / "real.toml").write_text(TANK.replace("B = [1]", "B = [0.9]"))


def figures(summary):
    return {key: value for key, value in numbers(summary).items() if key not in ("value", "notes")}


@pytest.mark.parametrize(
    "flags",
    [
        "--set plant.noise.std=0.04 --set cost.x_ref=21.5 --vary constraints.0.x_max=20.8,22",
        "--set plant.noise.std=0.04 --vary noise.std=0.01,0.1",
        "--set plant.noise.std=0.04 --vary x0=[19],[25]",
        "--set plant.risk=0.3 --vary risk=0.1,0.2",
        "--plant real.toml --set plant.risk=0.3 --vary risk=0.1,0.2",
        "--plant real.toml --set steps=6 --vary plant.steps=3,null",
        "--plant real.toml --vary horizon=2,8",
        "--set plant.noise.std=0.04 --vary horizon=2,8",
        "--vary plant.horizon=2,8",
        "--set noise.std=0.5 --vary noise.covariance=0.01,0.04",
        "--set noise={mean=0.1} --vary noise={std=0.1},{std=0.2}",
        "--set constraints.0.x_max=5 --vary constraints.0.X_max=20,22",
    ],
)
@pytest.mark.slow
def test_each_point_is_what_its_command_gives_and_so_is_the_sweep(tank, capsys, flags):
    assert run_cli(capsys, *f"sweep tank.toml -c lqg --episodes 20 --out run {flags}".split())[0] == 0
    sweep = load_sweep("run")

    def printed(command):
        return strict_json(run_cli(capsys, *shlex.split(command)[1:], "--json")[1])

    for point, again in zip(sweep.results, printed(sweep.command)["points"], strict=True):
        assert figures(printed(point.command)) == figures(point.summary()) == figures(again)


def test_a_varied_key_reaches_a_plant_that_was_only_copied(tank, capsys):
    flags = "--set plant.noise.std=0.04 --set cost.x_ref=21.5 --vary constraints.0.x_max=20.8,22"
    points = strict_json(run_cli(capsys, *f"sweep tank.toml -c lqg --json {flags}".split())[1])["points"]
    assert [point["controllers"][0]["constraints"][0]["verdict"] for point in points] == ["broken", "held"]


@pytest.mark.filterwarnings("ignore:(Episodes keep|The start)")
@pytest.mark.parametrize("key", ["horizon", "plant.horizon"])
def test_over_the_horizon_episodes_keep_their_length_and_results_say_so(tank, key):
    for point in ccgym.sweep("tank.toml", "lqg", key, [2, 4, 8], 5).results:
        assert point["lqg"].inputs.shape == (5, 16, 1) and "keep their 16 steps" in point.notes[0]


def test_a_value_that_no_command_can_give_leaves_no_wrong_command(tank):
    sweep = ccgym.sweep("tank.toml", "lqg", "controller.risk", [None, Fraction(1, 2)], 5)
    assert "-c lqg --episodes" in sweep.results[0].command
    assert sweep.results[1].command.startswith("ccgym.evaluate(") and sweep.command is None


@pytest.mark.parametrize("key", ["risk", "controller.risk"])
def test_a_sweep_says_that_it_does_not_redesign_an_instance(key):
    with pytest.warns(UserWarning, match="built is built already, so it keeps its own design"):
        sweep = ccgym.sweep(scalar(), {"built": Backoff(scalar()), "anew": Backoff}, key, [0.1, 0.3], 5)
    assert all(len(point.notes) == 1 and point.notes[0].startswith("built is") for point in sweep.results)


def test_an_instance_gets_that_note_only_where_its_design_is_not_the_run_s():
    instance = Backoff(scalar())
    assert not ccgym.evaluate(scalar(), instance, 2).notes
    with warnings.catch_warnings(action="ignore"):
        assert "keeps its own design" in ccgym.evaluate(scalar(risk=0.3), instance, 2).notes[0]
        (point,) = ccgym.sweep(scalar(), instance, "plant.noise.std", [2], 2).results
    assert not any("keeps its own design" in note for note in point.notes)
    with pytest.raises(ccgym.InputError, match="Backoff is built already, so risk cannot be varied"):
        ccgym.calibrate(scalar(), instance)


@pytest.mark.filterwarnings("ignore:The plant differs", "ignore:The start")
def test_each_point_counts_only_its_own_solves_of_an_instance():
    class Counting(Backoff):
        def act_batch(self, observations):
            self.solves["mine"] += len(observations)
            return super().act_batch(observations)

    sweep = ccgym.sweep(scalar(), Counting(scalar()), "plant.noise.std", [1, 2, 3], 5, jobs=1)
    assert [point["Counting"].solves["mine"] for point in sweep.results] == [20] * 3
