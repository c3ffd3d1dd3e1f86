import json
import sys
import time
import types

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ccgym
from ccgym.evaluation.running.rollout import acts_on_batches
from harness_kit import Backoff, Dither, assert_same, numbers, own_registry, scalar  # noqa: F401


def subclass(base, **members):
    return type("Custom", (base,), members)


def test_batch_methods_are_used_only_where_no_subclass_has_gone_past_them():
    def method(self, argument): ...

    def batched(base, *names):
        return acts_on_batches(subclass(base, **dict.fromkeys(names, method))(scalar()))

    assert batched(Backoff) and batched(Backoff, "act_batch")
    assert batched(Dither, "act_batch", "reset_batch")
    assert not any([batched(Dither), batched(Backoff, "act"), batched(Backoff, "reset")])
    assert not batched(Dither, "act_batch")  # its memory would never be reset


def test_one_at_a_time_gives_the_batch_s_numbers():
    single = subclass(Backoff, act=lambda self, x: Backoff.act(self, x))
    assert_same(ccgym.evaluate(scalar(), {"c": single}, 30), ccgym.evaluate(scalar(), {"c": Backoff}, 30))


def test_controllers_see_copies_of_observations_only():
    seen = []

    def vandal(observation):
        seen.append(observation.copy())
        observation[:] = 1e9
        return [0.0]

    scenario = scalar(measurement={"C": [[2], [0]], "std": [0, 1]})
    states = ccgym.evaluate(scenario, vandal, 3, jobs=1)["vandal"].states
    np.testing.assert_array_equal(np.array(seen)[:, 0], 2 * states[:, :-1].ravel())
    assert np.abs(ccgym.evaluate(scalar(), vandal, 3)["vandal"].states).max() < 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"act": lambda self, x: [np.nan]}, "returned NaN at step 0 of episode 0"),
        ({"act": lambda self, x: [np.inf]}, "an infinite input"),
        ({"act": lambda self, x: [1, 2]}, r"shape \(2,\) at step 0 of episode 0; expected shape \(1,\)"),
        ({"act": lambda self, x: None}, "returned None"),
        ({"act": lambda self, x: np.array([1j])}, "complex128"),
        ({"act": lambda self, x: 1 / 0}, r"ZeroDivisionError.*\(test_rollout.py, line \d+\)"),
        ({"act": lambda self, x: sys.exit("two\nlines" * 999)}, r"SystemExit: two lines.{391}\.\.\. "),
        ({"act_batch": lambda self, x: np.zeros((1, 1))}, r"shape \(1, 1\)"),
        ({"act_batch": lambda self, x: np.where(x > 0, np.nan, 0)}, r"NaN at step \d of episode \d"),
        ({"fell_back": [True] * 1000}, "fell_back"),
        ({"reset": lambda self: None}, "in reset: TypeError"),
        ({"__init__": lambda self, scenario: 1 / 0}, "when it was built"),
    ],
)
def test_a_faulty_controller_is_named_and_the_others_survive(members, message):
    plugin = types.ModuleType("mine")
    plugin.ccgym_add_controllers = ccgym.hookimpl(lambda: {"bad": subclass(Backoff, **members)})
    ccgym.register(plugin)
    with pytest.warns(UserWarning, match=rf"^bad \(plugin mine\) .*{message}"):
        results = ccgym.evaluate(scalar(), ["bad", "dither"], 20)
    bad, sound = numbers(results.summary())["controllers"]
    assert bad["status"] == "error" and bad.keys() == sound.keys()
    assert [sound] == numbers(ccgym.evaluate(scalar(), "dither", 20).summary())["controllers"]
    with pytest.raises(ccgym.InputError, match="has no episodes"):
        _ = results["bad"].states


def test_unsupported_gives_its_reason():
    def refuse(self, scenario):
        raise ccgym.Unsupported("no boxes")

    (entry,) = ccgym.evaluate(scalar(), subclass(Backoff, __init__=refuse)).summary()["controllers"]
    assert (entry["status"], entry["reason"]) == ("unsupported", "no boxes")


class Holder(ccgym.Controller):
    """Holds x' = 1000 x + u only if it starts negative."""

    calls = 0

    def act_batch(self, observations):
        assert np.abs(observations).max() <= 1e150
        self.calls += 1
        self.fell_back = observations[:, 0] > 1
        return np.where(observations < 0, -1000 * observations - 0.5, 0.0)


@pytest.mark.filterwarnings("error")
def test_diverged_episodes_break_every_row_and_leave_no_mean_cost():
    box = {"type": "box", "x_min": -1, "u_max": 1e4}
    scenario = scalar(steps=80, x0_covariance=1, system={"A": [[1000]]}, noise={"std": 0}, constraints=[box])
    results = ccgym.evaluate(scenario, Holder, 40)
    outcome, (entry,) = (
        results["Holder"],
        json.loads(json.dumps(results.summary(), allow_nan=False))["controllers"],
    )
    lost = outcome.states[:, 0, 0] > 0
    assert 0 < entry["diverged"] == lost.sum() < 40 and "diverged" in entry["notes"][0]
    assert entry["status"] == "ok" and entry["cost"] == {"mean": None, "low": None, "high": None}
    assert outcome.row_rates[-1].tolist() == [lost.mean()] * 2
    assert np.isnan(outcome.states[lost, 55:]).all() and np.isfinite(outcome.costs[~lost]).all()
    assert outcome.fell_back[lost, 10].all() and not outcome.fell_back[:, 55:].any()


def test_stepping_stops_when_all_have_diverged():
    scenario = scalar(steps=2000, x0=[1], system={"A": [[1000]]})
    controller = Holder(scenario)
    assert ccgym.evaluate(scenario, controller, 1).summary()["controllers"][0]["diverged"] == 1
    assert controller.calls < 55


def test_solves_and_notes_are_reported_and_a_controller_is_built_once():
    built = []

    class Counting(Backoff):
        notes = ("Mind the gap.",)

        def __init__(self, scenario):
            super().__init__(scenario)
            built.append(self)

        def act_batch(self, observations):
            assert {pool["num_threads"] for pool in threadpool_info()} <= {1}
            self.solves["handed_over"] += len(observations)
            return super().act_batch(observations)

    with threadpool_limits(2):
        (entry,) = ccgym.evaluate(scalar(), Counting, 100).summary()["controllers"]
    assert len(built) == 1 and entry["solves"] == {"handed_over": 400}
    assert entry["notes"][0] == "Mind the gap." and "handed over to another: 400" in entry["notes"][1]


def test_first_calls_and_imports_stay_out_of_the_time(monkeypatch):
    clock = [time.perf_counter()]
    monkeypatch.setattr("ccgym.evaluation.running.stopwatch.perf_counter", lambda: clock[0])
    calls = iter(range(10**6))

    def policy(observation):
        call = next(calls)
        clock[0] += 60 if call in (0, 30) else 0.002
        if call == 30:
            monkeypatch.setitem(sys.modules, "slow_to_import", types.ModuleType("slow_to_import"))
        return 0.0

    assert ccgym.evaluate(scalar(), policy, 20).summary()["controllers"][0]["ms_per_step"] == pytest.approx(2)
