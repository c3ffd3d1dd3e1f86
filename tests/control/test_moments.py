"""For each feature, the planned mean and std of every row, and the planned cost, against the environment."""

import cvxpy as cp
import numpy as np
import pytest

import ccgym
from cart import cart
from simulation import in_plan_order, near_mean, simulate, to_its_end

RNG = np.random.default_rng(0)
BOX = {"type": "box", "x_max": [1.6, 0.7], "x_min": [-1, -0.9], "u_min": -0.35, "u_max": 0.35}
ROOT, STACKED = RNG.normal(size=(14, 9)), 0.04 * RNG.normal(size=(8, 8))
SENSOR = {"C": [1, 0], "std": 0.1}
FEATURES = {
    "plain": {},
    "correlated": {"noise": {"correlation": 0.7, "std": 0.06}},
    "stacked covariance": {"noise": {"stacked_covariance": STACKED @ STACKED.T}},
    "singular stacked covariance": {"noise": {"stacked_covariance": STACKED[:, :3] @ STACKED[:, :3].T}},
    "short stacked covariance": {"noise": {"stacked_covariance": STACKED[:6] @ STACKED[:6].T}},
    "stage-varying weights": {
        "cost": {"Q": [k * np.eye(2) for k in (1, 5, 2, 9)], "R": [[[k]] for k in (1, 2, 0.3, 3)]}
    },
    "full cost matrix": {"cost": {"Q": None, "R": None, "M": ROOT @ ROOT.T, "x_ref": [0.2, 0]}},
    "stacked rows": {
        "constraints": [BOX, {"type": "stacked", "Tx": RNG.normal(size=(2, 10)), "Tu": np.ones((2, 4)), "y": 3}]
    },
    "mixed rows": {"constraints": [BOX, {"type": "polytope", "Hx": [1, 1], "Hu": -1, "b": 1.5}]},
    "rate": {"constraints": [BOX, {"type": "rate", "du_min": -0.2, "du_max": 0.2, "u_before": 0.1}]},
    "stages and budgets": {"constraints": [BOX | {"stages": [0, -1]}, BOX | {"risk": 0.3, "risk_per": "step"}]},
    "output feedback": {"measurement": SENSOR},
    "exact partial sensor": {"measurement": {"C": [1, 0], "std": 0}},
    "output feedback, correlated": {"measurement": SENSOR, "noise": {"correlation": 0.6, "std": 0.05}},
    "offsets": {"system": {"offset": 0.05 * RNG.normal(size=(3, 2))}, "noise": {"mean": [0.02, -0.03]}},
    "references": {"cost": {"x_ref": RNG.normal(size=(5, 2)), "u_ref": RNG.normal(size=(2, 1))}},
    "singular covariance": {"noise": {"covariance": [[0.004, 0.004], [0.004, 0.004]]}},
    "zero covariance": {"noise": {"std": 0}},
    "R = 0": {"cost": {"R": 0}},
    "R = 0 and a singular terminal": {"cost": {"R": 0, "terminal": 0}},
    "Q = 0": {"cost": {"Q": 0}, "constraints": [BOX | {"x_max": [1.3, 0.7]}]},
    "no cost": {"cost": {"Q": 0, "R": 0}, "constraints": [BOX | {"x_max": [1.3, 0.7]}]},
    "riccati terminal": {"cost": {"terminal": "riccati"}},
    "u_limit": {"system": {"u_limit": 0.8}},
    "uniform": {"noise": {"distribution": "uniform"}},
    "laplace": {"noise": {"distribution": "laplace"}},
    "student-t": {"noise": {"distribution": "student-t", "dof": 9}},
    "recorded": {"noise": {"samples": RNG.exponential(0.05, (50, 2))}},
}


def scenario_with(changes):
    return to_its_end(cart(horizon=4, constraints=[BOX]).replace(**changes))


def agrees(plan, run):
    rows = in_plan_order(run.excess)
    spread = np.allclose(rows.std(axis=0), plan.std, rtol=0.03, atol=1e-8)
    return spread and near_mean(rows, plan.mean) and near_mean(run.costs, plan.cost)


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
def test_plan_agrees_with_simulation(feature):
    scenario = scenario_with(FEATURES[feature])
    controller = ccgym.make_controller("separation", scenario)
    plan = controller.plan(scenario.x0)
    assert plan.status == "optimal"
    assert not np.allclose(plan.d, ccgym.make_controller("lqg", scenario).plan(scenario.x0).d)
    assert agrees(plan, simulate(scenario, controller, 20_000))
    conic = ccgym.make_controller("separation", scenario, solver="conic").plan(scenario.x0)
    assert conic.cost == pytest.approx(plan.cost, rel=1e-6, abs=1e-12)


def test_a_plan_for_other_noise_does_not_agree():
    controller = ccgym.make_controller("separation", scenario_with({}))
    run = simulate(scenario_with({"noise": {"correlation": 0.3}}), controller, 20_000)
    assert not agrees(controller.plan([1, 0]), run)


@pytest.mark.parametrize("feedback", ["lqr", "none", [[-0.1, -0.3]]])
@pytest.mark.parametrize("feature", ["plain", "correlated", "output feedback"])
def test_fixed_feedback_agrees_with_simulation(feature, feedback):
    scenario = scenario_with(FEATURES[feature] | {"constraints": [{"type": "box", "u_min": -0.45, "x_max": 2}]})
    controller = ccgym.make_controller("separation", scenario, feedback=feedback)
    assert agrees(controller.plan(scenario.x0), simulate(scenario, controller, 20_000))


@pytest.mark.parametrize("measurement", [None, SENSOR])
def test_an_uncertain_start_averages_over_the_plans(measurement):
    """Without binding rows a plan's cost is quadratic in its state, so two points per axis average it."""
    loose = [{"type": "box", "x_max": 50, "u_max": 50}]
    scenario = scenario_with({"x0_covariance": [0.09, 0.04], "measurement": measurement, "constraints": loose})
    controller = ccgym.make_controller("separation", scenario)
    seen = np.diag([0.3, 0.2]) if measurement is None else np.array([[0.09 / np.sqrt(0.09 + 0.01), 0], [0, 0]])
    plans = [controller.plan(scenario.x0 + np.sqrt(2) * step) for step in (*seen, *-seen)]
    run, means = simulate(scenario, controller, 30_000), np.array([plan.mean for plan in plans])
    assert near_mean(run.costs, np.mean([plan.cost for plan in plans]))
    assert near_mean(in_plan_order(run.excess), means.mean(axis=0))
    assert in_plan_order(run.excess).std(axis=0) == pytest.approx(np.hypot(plans[0].std, means.std(axis=0)), rel=0.03)


def test_a_stacked_ellipsoid_has_its_planned_mean():
    scenario = scenario_with({"constraints": [{"type": "stacked", "Xi": ROOT @ ROOT.T / 18, "delta": 0.1}]})
    controller = ccgym.make_controller("expectation", scenario)
    run = simulate(scenario, controller, 20_000)
    assert near_mean(in_plan_order(run.excess), 0.0)
    assert near_mean(run.costs, controller.plan(scenario.x0).cost)


@pytest.mark.slow
def test_a_function_cost_agrees_with_simulation():
    fuel = {"Q": 0, "R": 0, "function": lambda x, u: cp.sum(cp.abs(u)) + 3 * cp.norm(x[-1]), "samples": 40}
    scenario = scenario_with({"cost": fuel})
    controller = ccgym.make_controller("separation", scenario)
    plan, run = controller.plan(scenario.x0), simulate(scenario, controller, 3000)
    assert near_mean(run.costs, plan.cost)
    assert near_mean(in_plan_order(run.excess), plan.mean)
    assert in_plan_order(run.excess).std(axis=0) == pytest.approx(plan.std, rel=0.06, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lqg", "separation", "icc"])
def test_a_quadratic_given_as_a_function_gives_the_same_plan(name):
    quadratic = scenario_with({})
    function = scenario_with(
        {"cost": {"Q": 0.5, "R": 0, "function": lambda x, u: cp.sum_squares(x) / 2 + cp.sum_squares(u), "samples": 20}}
    )
    options = {"beta": 0.003} if name == "icc" else {}
    one, other = (ccgym.make_controller(name, s, **options).plan(s.x0) for s in (quadratic, function))
    assert other.cost == pytest.approx(one.cost, rel=1e-6)
    assert np.allclose(other.G, one.G, atol=1e-3)
