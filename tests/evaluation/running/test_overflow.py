"""Telling a diverged episode from a controller's fault, and from a cost that is merely infinite."""

import cvxpy as cp
import numpy as np
import pytest

import ccgym
from ccgym import plots
from ccgym.report.page.finding import finding
from harness_kit import assert_same, own_registry, scalar  # noqa: F401


class Single(ccgym.Controller):
    """A weak gain in single precision. If `strict`, it refuses NaN as PyTorch's distributions do."""

    strict = False

    def act(self, observation):
        with np.errstate(all="ignore"):
            action = np.float32(-0.01) * np.asarray(observation).astype(np.float32)
        if self.strict and not np.isfinite(action).all():
            raise ValueError("invalid values")
        return action


@pytest.mark.parametrize("strict", [False, True])
def test_a_single_precision_policy_diverges_like_any_other_in_any_batch(strict):
    alone = type("Alone", (Single,), {"strict": strict})
    batched = type("Batched", (alone,), {"act": Single.act, "act_batch": Single.act, "reset_batch": lambda *_: None})
    # The last observation is about 1e38 times the first disturbance, so some episodes overflow and some do not.
    scenario = scalar(steps=41, system={"A": 10}, noise={"std": 2}, x0=0)
    results = ccgym.evaluate(scenario, {"policy": alone}, 80, jobs=1)
    (entry,) = results.summary()["controllers"]
    assert entry["status"] == "ok" and 0 < entry["diverged"] < 80 and "single precision" in entry["notes"][0]
    assert_same(results, ccgym.evaluate(scenario, {"policy": batched}, 80, jobs=1))


@pytest.mark.filterwarnings("ignore:policy")
@pytest.mark.parametrize("policy", [lambda x: [np.nan], lambda x: 1 / 0])
def test_a_fault_on_a_plant_in_huge_units_is_still_a_fault(policy):
    assert ccgym.evaluate(scalar(x0=2.5e25), {"policy": policy}, 2)["policy"].status == "error"


@pytest.mark.slow
def test_a_cost_outside_its_domain_is_infinite_and_no_divergence(tmp_path):
    scenario = scalar(constraints=[{"type": "box", "x_max": 9}], cost={"function": lambda x, u: -cp.sum(cp.log(u))})
    results = ccgym.evaluate(scenario, {"outside": lambda x: [-1.0], "inside": lambda x: [1.0]}, 60, out=tmp_path)
    for run in (results, ccgym.load_results(tmp_path)):
        summary = run.summary()
        entry = summary["controllers"][0]
        assert np.isposinf(run["outside"].costs).all() and summary["baseline"] == "inside"
        assert (entry["diverged"], entry["cost"]["mean"]) == (0, None) and "cost.function" in entry["notes"][0]
        assert (entry["constraints"][0]["verdict"], entry["constraints"][0]["excess"]["mean"]) == ("held", 0)
        for text in (plots.table(run), repr(run), finding(run)):
            assert "infinite" in text and "diverged" not in text
    assert "diverged" not in plots.write_report(results, tmp_path).read_text(encoding="utf-8").partition("<body")[2]
