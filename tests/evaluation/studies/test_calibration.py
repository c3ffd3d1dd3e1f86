import json
import shlex

import numpy as np
import pytest
from scipy.stats import norm

import ccgym
from ccgym.evaluation.statistics.seeding import controller_seeds
from harness_kit import Backoff, own_registry, run_cli, scalar  # noqa: F401

ONE_STEP = scalar(horizon=1, steps=1)


@pytest.mark.slow
def test_a_cautious_method_is_loosened_to_just_within_its_risk():
    found = ccgym.calibrate(ONE_STEP, "backoff:extra=1", episodes=4000)
    true_rate = norm.cdf(norm.ppf(found.value) - 1)
    assert found.status == "confirmed" and 0.08 < true_rate < 0.1 < found.value
    assert (found.results.seed, found.results.episodes) == (1, 16_000)
    assert found.summary()["results"]["controllers"][0]["constraints"][0]["verdict"] == "held"
    assert found.trials[0]["controller"] is None  # the loosest was refused


@pytest.mark.slow
def test_an_option_may_loosen_downwards():
    found = ccgym.calibrate(ONE_STEP, "backoff", "sigmas", (4.0, 0.0), episodes=2000)
    assert 0.07 < norm.sf(found.value) < 0.1
    assert ccgym.calibrate(ONE_STEP, "backoff", "sigmas", (8, 0), episodes=500).value == 2


def test_the_end_of_the_range_and_no_setting_at_all_are_said():
    loosest = ccgym.calibrate(ONE_STEP, "backoff", "sigmas", (5, 3), episodes=100)
    assert loosest.value == 3 and "a looser one may hold too" in loosest.message
    none = ccgym.calibrate(ONE_STEP, "backoff:extra=-5", episodes=100)
    assert (none.status, none.value, none.results) == ("none", None, None)


def test_a_setting_that_held_by_luck_is_not_confirmed():
    search = set(controller_seeds(0, range(40)))

    class Overfitted(Backoff):
        def reset_batch(self, seeds):
            self.input = np.where([[seed in search] for seed in seeds], -9.0, 0.0)

    found = ccgym.calibrate(ONE_STEP, Overfitted, "sigmas", (1, 0), episodes=40)
    assert (found.status, found.value) == ("unconfirmed", None)


@pytest.mark.filterwarnings("ignore:.*raised")
@pytest.mark.parametrize(("error", "status"), [(ccgym.Unsupported, "unsupported"), (KeyError, "error")])
def test_a_controller_that_cannot_run_is_said(error, status):
    class Refusing(ccgym.Controller):
        def __init__(self, scenario, risk=None):
            raise error("no boxes")

    found = ccgym.calibrate(ONE_STEP, Refusing)
    assert found.status == status and "no boxes" in found.message


@pytest.mark.slow
def test_a_stored_calibration_resumes(tmp_path):
    first = ccgym.calibrate(ONE_STEP, "backoff", episodes=200, out=tmp_path)
    # Timings too, so nothing ran again.
    assert ccgym.calibrate(ONE_STEP, "backoff", episodes=200, out=tmp_path).summary() == first.summary()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"episodes": 20}, "at least 36"),
        ({"option": "sigmas"}, "between"),
        ({"option": "sigma"}, "did you mean 'sigmas'"),
        ({"between": (0.5, 0.1)}, "rising"),
        ({"between": (0.995, 0.999)}, "at most 0.99"),
        ({"option": "sigmas", "between": (1, "a")}, "two different numbers"),
        ({"scenario": scalar(constraints=[])}, "no constraints"),
    ],
)
def test_bad_calibrations_are_refused(arguments, message):
    with pytest.raises(ccgym.InputError, match=message):
        ccgym.calibrate(**{"scenario": ONE_STEP, "controller": "backoff"} | arguments)


@pytest.mark.parametrize(
    "unmeasured",
    [{"risk_per": "horizon"}, {"stages": [0], "risk": 0.1}, {"x_max": [[np.inf]] * 5 + [[9.0]], "risk": 0.1}],
)
@pytest.mark.parametrize("others", [[], [{"type": "box", "x_max": 0}]])
def test_a_budget_that_is_never_measured_is_named_before_any_trial(unmeasured, others):
    tables = [*others, {"type": "box", "name": "late", "x_max": 9} | unmeasured]
    found = ccgym.calibrate(scalar(horizon=5, steps=3, constraints=tables), "backoff", episodes=100)
    assert (found.status, found.value, found.trials) == ("none", None, [])
    assert "Nothing is measured of the budget late in an episode of 3 steps" in found.message


@pytest.mark.slow
def test_the_command_of_a_trial_that_may_stop_early_gives_its_figures(tmp_path, capsys):
    flags = "corner --set steps=3 -c lqg --option risk --between 0.01,0.2 --episodes 400 --seed 3 --json"
    first = json.loads(run_cli(capsys, "calibrate", *flags.split(), "--out", tmp_path)[1])["trials"][0]
    trial = ccgym.load_results(tmp_path / "trial-000")
    assert trial.episodes == first["episodes"] == 100
    verb, *words = shlex.split(trial.command)[1:]
    assert verb == "calibrate"
    again = json.loads(run_cli(capsys, verb, *words, "--json")[1])["trials"][0]
    assert (again["value"], again["controller"]["constraints"]) == (first["value"], first["controller"]["constraints"])


@pytest.mark.slow
def test_the_outline_of_such_a_trial_is_no_plain_run(tmp_path):
    ccgym.calibrate(ONE_STEP, "backoff", between=(0.01, 0.5), episodes=200, out=tmp_path)
    assert ccgym.load_results(tmp_path / "trial-000").command.startswith("ccgym.calibrate(scenario, 'backoff', ")


@pytest.mark.filterwarnings("ignore:.*window")
def test_the_command_line_explains_a_calibration_without_trials(capsys):
    settings = ["--set", "steps=1", "--set", "risk_per=horizon"]
    code, printed, _ = run_cli(capsys, "calibrate", "scalar", "-c", "backoff", *settings)
    assert code == 1 and "Nothing is measured" in printed
