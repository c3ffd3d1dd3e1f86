"""reference.json holds costs, first inputs and violation rates from an independent cvxpy program."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ccgym
from simulation import simulate, to_its_end

LINES = json.loads((Path(__file__).parent / "reference.json").read_text())


def name(line):
    return f"{line['scenario']}-{line['controller']}-{line['set']}"


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "conic"])
@pytest.mark.parametrize("line", LINES, ids=name)
def test_plan(line, solver):
    scenario = ccgym.load_scenario(line["scenario"]).replace(**line["set"])
    controller = ccgym.make_controller(line["controller"], scenario, solver=solver)
    plan = controller.plan(scenario.x0)
    assert plan.status == line["status"]
    assert controller.solves["handed_over" if solver == "auto" else "structured"] == 0
    if plan.status == "optimal":
        assert plan.cost == pytest.approx(line["cost"], rel=1e-5, abs=1e-12)
        assert plan.u0 == pytest.approx(line["u0"], abs=1e-4)
    else:
        assert plan.cost is plan.d is plan.G is None
        assert plan.shortfalls


@pytest.mark.slow
@pytest.mark.parametrize("line", [line for line in LINES if "joint_violation" in line], ids=name)
def test_simulated_cost_and_violation(line):
    scenario, episodes = to_its_end(ccgym.load_scenario(line["scenario"]).replace(**line["set"])), 20_000
    controller = ccgym.make_controller(line["controller"], scenario)
    run = simulate(scenario, controller, episodes)
    assert abs(run.costs.mean() - line["cost"]) < 4 * stats.sem(run.costs)
    rate, expected = np.mean((run.excess > 1e-7).any(axis=(1, 2))), line["joint_violation"]
    assert abs(rate - expected) < 4 * np.sqrt(expected * (1 - expected) / episodes) + 1e-4  # given to 4 places


def test_the_harness_repeats_the_papers_experiment():
    results = ccgym.evaluate("spring-mass-paper", ["lqg", "separation"], episodes=4000, jobs=1)
    for entry, cost, rate in zip(results.summary()["controllers"], (2.3703948, 2.3931751), (0.9851, 0.0099)):
        assert entry["cost"]["low"] < cost < entry["cost"]["high"]
        assert entry["constraints"][0]["low"] < rate < entry["constraints"][0]["high"]
