"""Plans along the last plan, against SciPy's optimiser, closed forms, a textbook filter and the dense solver."""

import json

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import brentq, minimize
from scipy.stats import norm

import ccgym
from ccgym.control import settling
from ccgym_controllers import ccgym_add_controllers
from kiln import kiln, readings, run

pytestmark = pytest.mark.filterwarnings("ignore:The true plant is")

Z = norm.isf(0.05)


def tanks(litres=1.0, sea=0.0, **changes):
    """Two tanks with square-root outflows, whose levels are counted from `sea` below their floor, in any unit."""
    upper, lower = (f"sqrt(({name} - {sea}) / {litres})" for name in ("upper", "lower"))
    equations = {
        "upper": f"upper + {litres} * (gain * pump - 0.4 * {upper})",
        "lower": f"lower + {litres} * (0.4 * {upper} - 0.3 * {lower})",
    }
    return ccgym.Scenario(
        horizon=5,
        steps=6,
        x0=sea + litres * np.array([1.0, 0.5]),
        u_before=0.5,
        risk=0.05,
        risk_per="row",
        parameters={"gain": 1.0},
        system={"inputs": ["pump"], "equations": equations},
        actuator={"min": 0, "max": 2},
        noise={"std": litres * np.array([0.03, 0.01])},
        cost={"Q": [0, 1 / litres**2], "R": 0.02, "x_ref": [sea + litres, sea + 2 * litres]},
        constraints=[{"type": "box", "x_max": {"upper": sea + 2.5 * litres}}],
    ).replace(**changes)


def next_levels(x, u, gain=1.0):
    upper, lower = np.sqrt(x)
    return x + np.array([gain * u - 0.4 * upper, 0.4 * upper - 0.3 * lower])


def levels_under(inputs):
    path = [np.array([1.0, 0.5])]
    for u in inputs:
        path.append(next_levels(path[-1], u))
    return np.array(path)


SQUARED = {"outputs": {"equations": {"head": "upper^2", "flow": "0.3 * sqrt(lower)"}}}
FUNCTION = {"equations": None, "step": lambda x, u, t: next_levels(x.T, u[:, 0]).T, "states": ["upper", "lower"]}


@pytest.mark.parametrize(
    ("options", "changes"),
    [
        ({}, {}),
        ({"linearise": "plan"}, {"system": FUNCTION, "parameters": None}),
        ({}, SQUARED | {"constraints": [{"type": "box", "y_max": {"head": 6.25}}]}),
    ],
)
def test_a_plan_without_noise_is_the_nonlinear_optimum(options, changes):
    def cost(inputs):
        return np.sum((levels_under(inputs)[:, 1] - 2) ** 2) + 0.02 * inputs @ inputs

    room = {"type": "ineq", "fun": lambda inputs: 2.5 - levels_under(inputs)[1:, 0]}
    best = minimize(cost, np.full(5, 0.5), bounds=[(0, 2)] * 5, constraints=room, tol=1e-12)
    plan = ccgym.make_controller("nominal", tanks(noise={"std": 0}, **changes), **options).plan([1, 0.5])
    assert plan.cost == pytest.approx(best.fun, rel=1e-5) and plan.d == pytest.approx(best.x, abs=2e-3)
    assert plan.states == pytest.approx(levels_under(plan.d), abs=1e-4) and plan.states[:, 0].max() > 2.499


SENSOR = SQUARED | {"measurement": {"std": [0.1, 0.01]}, "x0_covariance": 1e-3}
UNCERTAIN = {"parameters": {"gain": {"value": 1.0, "std": 0.05}}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("feedback", "changes"),
    [
        ("optimal", {}),
        ("none", {}),
        ("optimal", SENSOR | {"cost": {"Qy": [0, 30], "y_ref": [0, 0.42]}}),
        ("optimal", UNCERTAIN | {"system": {"delay": 1}, "cost": {"R_move": 0.1}}),
        ("optimal", {"parameters": {"gain": {"low": 0.9, "high": 1.1, "per": "step"}}, "noise": {"correlation": 0.5}}),
    ],
)
def test_a_batch_and_the_dense_solver_give_the_same_plan(feedback, changes):
    scenario = tanks(**changes)
    ours, dense = (
        ccgym.make_controller("separation", scenario, feedback=feedback, solver=solver).plan([1, 0.5])
        for solver in ("auto", "conic")
    )
    assert ours.cost == pytest.approx(dense.cost, rel=1e-4) and ours.d == pytest.approx(dense.d, abs=5e-3)
    assert ours.covariances == pytest.approx(dense.covariances, abs=0.02 * dense.covariances.max())
    limited = np.array([label.startswith("upper") for label in ours.labels])
    assert ours.std[limited] == pytest.approx(np.sqrt(ours.covariances[1:, 0, 0]), rel=1e-5)
    assert (ours.mean + Z * ours.std)[limited].max() == pytest.approx(0, abs=1e-6)


def test_sensors_and_parameters_get_the_textbook_extended_filter():
    controller, rng = ccgym.make_controller("separation", tanks(**SENSOR, **UNCERTAIN)), np.random.default_rng(0)
    true, x, P = np.array([1.02, 0.48]), np.array([1, 0.5, 1]), np.diag([1e-3, 1e-3, 0.05**2])
    for t in range(5):
        y = np.array([true[0] ** 2, 0.3 * np.sqrt(true[1])]) + rng.normal(0, [0.1, 0.01])
        came = np.array([t != 2, True])
        (u,) = controller.act(np.where(came, y, np.nan))
        C = np.array([[2 * x[0], 0, 0], [0, 0.15 / np.sqrt(x[1]), 0]])[came]
        gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + np.diag(np.array([0.1, 0.01])[came] ** 2))
        x, P = x + gain @ (y - [x[0] ** 2, 0.3 * np.sqrt(x[1])])[came], P - gain @ C @ P
        assert controller.last_plan.states[0] == pytest.approx(x[:2], abs=1e-8)
        assert controller.last_plan.covariances[0] == pytest.approx(P[:2, :2], abs=1e-9)
        upper, lower = np.array([0.2, 0.15]) / np.sqrt(x[:2])
        A = np.array([[1 - upper, 0, u], [upper, 1 - lower, 0], [0, 0, 1]])
        x, P = np.append(next_levels(x[:2], u, x[2]), x[2]), A @ P @ A.T + np.diag([0.03, 0.01, 0]) ** 2
        true = next_levels(true, u, 1.05)


def filling(gain):
    return ccgym.load_scenario("unknown-gain").replace(**{"parameters.gain": gain, "horizon": 1, "cost.R": 0})


def largest_input(level, gain, std):
    return brentq(lambda u: 0.9 * level + gain * u + Z * np.hypot(0.02, std * u) - 2, 0, 20)


@pytest.mark.parametrize("linearise", ["plan", "reference"])
@pytest.mark.parametrize("std", [0.04, 0.2])  # under the second, undamped plans would swing for ever
def test_a_parameter_per_episode_is_learned_by_bayes_rule(linearise, std):
    controller = ccgym.make_controller("separation", filling({"std": std}), linearise=linearise)
    (u,) = controller.act(1.5)
    assert u == pytest.approx(largest_input(1.5, 0.2, std), rel=1e-3)
    precision = 1 / std**2 + u**2 / 0.02**2
    gain, level = (0.2 / std**2 + 0.17 * u**2 / 0.02**2) / precision, 1.35 + 0.17 * u
    assert controller.act(level) == pytest.approx(largest_input(level, gain, precision**-0.5), rel=5e-3)


def test_a_parameter_per_step_is_noise_that_grows_with_the_input():
    controller = ccgym.make_controller("separation", filling({"low": 0.1, "high": 0.3, "per": "step"}))
    for level in (1.5, 1.9):
        assert controller.act(level) == pytest.approx(largest_input(level, 0.2, 0.2 / 12**0.5), rel=0.01)
    ignoring = ccgym.make_controller("separation", filling({"std": 0.04}), parameters="nominal")
    assert ignoring.act(1.5) == pytest.approx(largest_input(1.5, 0.2, 0), rel=1e-6)


def test_affine_equations_give_the_same_numbers_under_both_linearisations():
    equations = {"gas": "0.9 * gas + 0.05 * brick + k * burner + 15", "brick": "0.1 * gas + 0.85 * brick + 15"}
    for k in (0.004, {"value": 0.004, "std": 1e-4}):
        scenario = kiln(parameters={"k": k}, system={"equations": equations})
        inputs = [
            run(ccgym.make_controller(f"separation:linearise={way}", scenario), readings(3))
            for way in ("plan", "reference")
        ]
        np.testing.assert_array_equal(*inputs)


def noisy_readings(controller, litres=1.0, sea=0.0):
    x, inputs = np.array([1.0, 0.5]), []
    for w in np.random.default_rng(0).normal(0, [0.03, 0.01], (6, 2)):
        inputs.append(controller.act(sea + litres * x)[0])
        x = next_levels(x, inputs[-1]) + w
    return inputs


def test_plans_depend_on_no_unit_or_origin():
    usual = noisy_readings(ccgym.make_controller("separation", tanks(**UNCERTAIN)))
    for litres, sea in ((1e4, 0.0), (1e-3, 0.0), (1.0, 4000.0)):
        controller = ccgym.make_controller("separation", tanks(litres, sea, **UNCERTAIN))
        assert noisy_readings(controller, litres, sea) == pytest.approx(usual, abs=1e-4)


@pytest.mark.parametrize("changes", [{}, UNCERTAIN | {"replan_every": 2}])
def test_an_episode_is_the_same_in_any_batch_and_after_a_snapshot(changes):
    seen = np.array([1, 0.5]) + np.arange(4)[:, None, None] * np.random.default_rng(0).uniform(0, 0.4, (3, 2))
    seen[2, 1, 0] = np.nan
    controller = ccgym.make_controller("adaptive", tanks(**changes))
    controller.reset_batch(range(3))
    together = np.array([controller.act_batch(y) for y in seen])
    for episode in range(3):
        controller.reset()
        for y, expected in zip(seen[:, episode], together[:, episode]):
            snapshot = json.dumps(controller.snapshot(), allow_nan=False)
            controller.reset()
            controller.restore(json.loads(snapshot))
            assert controller.act(y) == expected


def test_a_plan_that_does_not_settle_is_counted_and_named(monkeypatch):
    monkeypatch.setattr(settling, "MOST_ROUNDS", 1)
    controller = ccgym.make_controller("separation", tanks())
    controller.act([1, 0.5])
    assert controller.solves["unsettled"] == 1 and "did not settle" in controller.last_plan.message


def test_a_plan_stays_where_the_equations_hold():
    """Its first linearisation would empty the lower tank."""
    scenario = tanks(x0=[0.05, 0.12], cost={"x_ref": [1, 0.02], "Q": [0, 100]}, noise={"std": 0})
    plan = ccgym.make_controller("nominal", scenario, feedback="none").plan(scenario.x0)
    assert plan.status == "optimal" and np.isfinite(plan.states).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ccgym_add_controllers())
def test_each_method_plans_along_its_last_plan_or_says_why_not(name):
    if name == "tube":
        with pytest.raises(ccgym.Unsupported, match="linearise=reference"):
            ccgym.make_controller(name, tanks())
        return
    controller = ccgym.make_controller(name, tanks(horizon=3))
    controller.reset(seed=0)
    controller.act([1, 0.5])
    controller.act(next_levels(np.array([1, 0.5]), 1.5))
    plan = controller.last_plan
    assert plan.states[1:] == pytest.approx(np.array(list(map(next_levels, plan.states, plan.d))), abs=2e-3)
    assert not controller.fell_back and (plan.states[:, 0].max() <= 2.5) == (name != "lqg")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "cost"), [("reactor", 1133.754), ("robot", 148.494), ("pendulum", 96.36)])
def test_an_episode_without_noise_costs_what_ipopt_s_does(name, cost):
    scenario = ccgym.load_scenario(name).replace(noise={"std": 0})
    assert ccgym.evaluate(scenario, ["nominal"], 1, jobs=1)["nominal"].costs[0] == pytest.approx(cost, abs=1e-3)


@pytest.mark.slow
def test_the_safety_filter_passes_what_is_safe_and_stops_the_rest():
    env = ccgym.SafetyFilter(gym.make("ccgym/LinearGaussian-v0", scenario=tanks(noise={"std": 0.001})))
    env.reset(seed=0)
    steps = [env.step(np.array([1.0])) for _ in range(5)]
    assert [info["filtered"] for *_, info in steps] == [False, False, True, True, True]
    assert 2.49 < max(x[0] for x, *_ in steps) < 2.502


@pytest.mark.slow
def test_a_pendulum_is_not_let_fall_at_the_top_of_its_swing():
    outcome = ccgym.evaluate(ccgym.load_scenario("pendulum").replace(steps=26), ["separation"], 3, jobs=1)["separation"]
    assert np.abs(outcome.states[:, -1, 0]).max() < 0.2


@pytest.mark.slow
def test_the_safety_filter_needs_no_plan_that_reaches_the_reference():
    env = ccgym.SafetyFilter(gym.make("ccgym/Pendulum-v0"))
    env.reset(seed=0)
    assert not env.step(np.array([1.0]))[4]["filtered"]


@pytest.mark.parametrize("gains", [({"std": 0.04}, 0.25), (0.2, {"std": 0.02}), ({"std": 0.04}, {"value": 0.3})])
def test_updated_parameters_replace_what_was_learned(gains):
    scenario = filling(gains[0]).replace(
        u_before=1, constraints=[{"type": "box", "x_max": 2}, {"type": "rate", "du_max": 9}]
    )
    controller, restored = (ccgym.make_controller("separation", scenario) for _ in range(2))
    controller.act(1.5)
    controller.act(1.7)
    controller.update(parameters={"gain": gains[1]})
    restored.restore(controller.snapshot())
    fresh = ccgym.make_controller("separation", scenario.replace(parameters={"gain": gains[1]}))
    # Without a reading, nothing is learned before the next plan.
    (u,) = controller.act(np.nan)
    plan = controller.last_plan
    assert u == restored.act(np.nan)
    if isinstance(gains[1], float):
        assert u == pytest.approx(fresh.plan(plan.states[0], covariance=plan.covariances[0]).u0[0], rel=1e-5)
    assert plan.states[1, 0] == pytest.approx(0.9 * plan.states[0, 0] + fresh.scenario.parameters.values["gain"] * u)
