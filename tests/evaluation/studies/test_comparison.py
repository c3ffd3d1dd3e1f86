import json

import numpy as np
import pytest
from scipy.stats import norm

import ccgym
from ccgym.envs.plant import Plant
from ccgym.evaluation.running import chunking
from ccgym.evaluation.statistics.seeding import controller_seeds, episode_draws
from harness_kit import Backoff, Dither, assert_same, own_registry, scalar  # noqa: F401


def only(results):
    (entry,) = results.summary()["controllers"]
    return entry


def test_cost_risk_and_excess_match_their_closed_forms():
    entry = only(ccgym.evaluate(scalar(), "backoff:sigmas=1", 20_000))
    # Four inputs of size one, and four states of mean -1 and variance 1.
    assert entry["cost"]["low"] < 4 + 4 * 2 < entry["cost"]["high"]
    assert entry["step_violation"]["low"] < norm.sf(1) < entry["step_violation"]["high"]
    (budget,) = entry["constraints"]
    assert budget["low"] < norm.sf(1) < budget["high"]
    assert budget["rows"][0]["rate"] == pytest.approx(norm.sf(1), abs=0.004)
    assert budget["rows"][0]["excess"] == pytest.approx(norm.pdf(1) - norm.sf(1), abs=0.003)
    assert budget["rows"][0]["excess"] < budget["excess"]["mean"] < budget["rows"][0]["excess"] + 0.006


def test_an_under_tightened_controller_is_broken():
    results = ccgym.evaluate(scalar(), ["backoff:risk=0.07", "backoff:risk=0.1", "backoff:risk=0.13"], 4000)
    verdicts = [entry["constraints"][0]["verdict"] for entry in results.summary()["controllers"]]
    assert verdicts == ["held", "undecided", "broken"]


@pytest.mark.slow
@pytest.mark.parametrize(("per", "chances"), [("row", 1), ("step", 2), ("horizon", 4)])
def test_each_scope_counts_its_own_event(per, chances):
    pair = scalar(risk_per=per, x0=[0, 0], system={"A": np.zeros((2, 2)), "B": [[1], [1]]})
    (budget,) = only(ccgym.evaluate(pair, "backoff", 8000))["constraints"]
    assert budget["low"] < 1 - 0.9**chances < budget["high"] < budget["low"] + 0.03


def test_budgets_are_apart_and_tied_rows_are_measured_on_whole_windows():
    own = {"type": "box", "x_max": 1, "stages": [-1], "risk": 0.2, "risk_per": "step", "name": "end"}
    scenario = scalar(steps=5, constraints=[{"type": "box", "x_max": 0}, own])
    with pytest.warns(UserWarning, match="horizon"):
        results = ccgym.evaluate(scenario, "backoff:sigmas=0", 2000)
    assert any("do not fill a window" in note for note in results.summary()["notes"])
    outcome, (shared, end) = results["backoff:sigmas=0"], only(results)["constraints"]
    assert np.isnan(outcome.row_rates[:, 1]).tolist() == [True, False, True, False, True]
    assert end["counted"]["rate"] == (outcome.states[:, [2, 4], 0] > 1).mean(axis=0).max()
    assert end["rows"][0]["rate"] == pytest.approx((outcome.states[:, [2, 4], 0] > 1).mean())
    assert (shared["verdict"], end["verdict"], end["name"]) == ("broken", "held", "end")


def test_without_a_whole_window_nothing_is_claimed():
    with pytest.warns(UserWarning, match="no whole window"):
        (budget,) = only(ccgym.evaluate(scalar(steps=1, risk_per="horizon"), "backoff"))["constraints"]
    assert (budget["rate"], budget["high"], budget["verdict"]) == (None, None, "undecided")


def test_noise_depends_on_the_seed_and_the_episode_alone():
    few = ccgym.evaluate(scalar(), ["dither", "backoff"], 5, seed=3)
    many = ccgym.evaluate(scalar(), ["backoff:sigmas=0", "dither"], 40, seed=3)
    np.testing.assert_array_equal(few["dither"].states, many["dither"].states[:5])
    noise = many["backoff:sigmas=0"].states[:, 1:]
    np.testing.assert_allclose(few["backoff"].states[:, 1:] - few["backoff"].inputs, noise[:5], atol=1e-12)
    other = ccgym.evaluate(scalar(), "backoff:sigmas=0", 40, seed=4)["backoff:sigmas=0"].states[:, 1:]
    assert len(np.unique([noise, other])) == 2 * noise.size
    assert len(set(controller_seeds(3, range(100_000)))) == 100_000


def test_recorded_noise_of_an_episode_does_not_depend_on_the_one_before():
    plant = Plant(scalar(steps=3, noise={"samples": np.arange(50.0)[:, None]}))
    np.testing.assert_array_equal(
        episode_draws(plant, 0, range(4)).process[3:], episode_draws(plant, 0, range(3, 4)).process
    )


def test_differences_are_paired():
    summary = ccgym.evaluate(scalar(), ["backoff:sigmas=1", "backoff:sigmas=1.01"], 200).summary()
    first, second = summary["controllers"]
    difference = second["cost_difference"]
    assert summary["baseline"] == first["name"] and first["cost_difference"]["mean"] is None
    assert difference["low"] < 8 * (1.01**2 - 1) < difference["high"] < difference["low"] + 0.02
    assert first["cost"]["high"] - first["cost"]["low"] > 1


@pytest.mark.slow
def test_chunks_change_no_bit(monkeypatch):
    def linear(observation):
        return -0.3 * observation[4:7]

    controllers = ["dither", linear]
    whole = (
        ccgym.evaluate("spring-mass-output", controllers[:1], 30),
        ccgym.evaluate("spring-mass", controllers, 30),
    )
    monkeypatch.setattr(chunking, "CHUNK_FLOATS", 1600)
    assert_same(whole[0], ccgym.evaluate("spring-mass-output", controllers[:1], 30))
    assert_same(whole[1], ccgym.evaluate("spring-mass", controllers, 30))


def test_fallbacks_are_placed_by_step_and_episode():
    results = ccgym.evaluate(scalar(), "dither", 50)
    outcome = results["dither"]
    np.testing.assert_array_equal(outcome.fell_back, outcome.states[:, :-1, 0] > 1)
    np.testing.assert_array_equal(outcome.fallback_rates, outcome.fell_back.mean(axis=0))
    np.testing.assert_array_equal(outcome.step_rates, (outcome.states[:, 1:, 0] > 0).mean(axis=0))
    assert only(results)["fallback_steps"] == outcome.fell_back.sum() > 0


def test_policies_classes_and_instances_run_under_their_names():
    class Agent:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            assert deterministic
            return np.float32([state or 0]), (state or 0) + 1

    controllers = [("zero", lambda x: 0.0), {"agent": Agent()}, Dither, Backoff(scalar(), sigmas=2)]
    results = ccgym.evaluate(scalar(), controllers, 3)
    assert list(results) == ["zero", "agent", "Dither", "Backoff"]
    assert results["agent"].inputs[..., 0].tolist() == [[0, 1, 2, 3]] * 3
    assert (results["Backoff"].inputs == -2).all() and not results["zero"].inputs.any()
    assert results.command.startswith("ccgym.evaluate(") and "'agent': cost" in repr(results)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"controllers": []}, "at least one"),
        ({"controllers": ["dither", "dither"]}, "twice"),
        ({"controllers": [3]}, "but found 3"),
        ({"controllers": "backoff:risk=0.999"}, "backoff:risk=0.999: risk: expected"),
        ({"episodes": 0}, "episodes"),
        ({"episodes": 2.5}, "episodes"),
        ({"episodes": 10**12}, "at most"),
        ({"seed": -1}, "seed"),
        ({"jobs": 0}, "jobs"),
        ({"plant": "spring-mass"}, "3 inputs and 8 observations"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ccgym.InputError, match=message):
        ccgym.evaluate(scalar(), **{"controllers": "dither"} | arguments)


@pytest.mark.slow
def test_another_plant_is_simulated_and_noted():
    plant = scalar(noise={"std": 2, "distribution": "uniform"})
    with pytest.warns(UserWarning, match="plant"):
        results = ccgym.evaluate(scalar(), ["backoff:sigmas=1", "dither"], 4000, plant=plant)
    backoff, dither = results.summary()["controllers"]
    assert backoff["constraints"][0]["low"] < 0.5 - 1 / (4 * 3**0.5) < backoff["constraints"][0]["high"]
    assert "(noise covariance, noise distribution)" in results.notes[0]
    assert "assumes Gaussian noise" in backoff["notes"][0] and "Gaussian" not in str(dither["notes"])
    assert not only(ccgym.evaluate(scalar(), "backoff", 2))["notes"]


def test_no_constraints_and_one_episode_give_strict_json():
    summary = ccgym.evaluate(scalar(constraints=[], risk=None), "dither", 1).summary()
    assert json.loads(json.dumps(summary, allow_nan=False)) == summary
    assert summary["controllers"][0]["constraints"] == []


def test_notes_tell_of_a_dominant_episode_and_of_ending_in_a_fallback():
    class Wild(ccgym.Controller):
        resets = 0

        def reset(self, seed=None):
            self.resets += 1
            self.fell_back = self.resets == 8

        def act(self, observation):
            return [100.0 * self.fell_back]

    wild, tame = ccgym.evaluate(scalar(), [Wild, "backoff"], episodes=60, jobs=1).summary()["controllers"]
    assert [note.split(",")[0] for note in wild["notes"]] == ["Episode 7", "1 of 60 episodes ended in a fallback"]
    assert tame["notes"] == []
