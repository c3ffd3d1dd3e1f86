import numpy as np
import pytest

import ccgym
from ccgym.evaluation.studies.sweeps import load_sweep
from harness_kit import assert_same, own_registry, scalar  # noqa: F401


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
