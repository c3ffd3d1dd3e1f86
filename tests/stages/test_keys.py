"""The keys of real plants, through the stage form: against a plain program, reference values and simulation."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import ccgym
from cart import cart
from ccgym.model.facts.describe import describe
from ccgym_controllers import ccgym_add_controllers
from plain_program import first_plan
from random_mixes import random_mix
from simulation import in_plan_order, near_mean, simulate, to_its_end

REFERENCE = json.loads((Path(__file__).parents[1] / "scenarios" / "plant-reference.json").read_text())
SOLVERS = ["stagewise", "conic"]
BOX = {"type": "box", "x_max": [1.25, 0.7], "u_min": -0.6, "u_max": 0.6}
OUTPUTS = {"C": [[1, 0.5]], "offset": 0.1}
PEAK = {"on": "x2", "below": -0.1, "price": 2, "over": "episode"}
# Each changes the best plan, and has the name that a refusal must give.
KEYS = {
    "delay": {"system": {"delay": 1}, "constraints": [BOX | {"x_max": 2}]},
    "system.A": {"system": {"A": [[[1, 0.5], [0, 0.9]], [[0.8, 0.4], [0, 0.6]]]}},
    "system.B": {"system": {"B": [[[0.1], [0.5]], [[0.2], [0.2]]]}},
    "forecast": {"system": {"E": [[0.1], [0]], "forecast": [[0], [-1], [0.5]]}},
    "period": {"period": 2, "cost": {"x_ref": [[1, 0], [-1, 0]]}},
    "u_before": {"u_before": 0.5, "cost": {"R_move": 2}},
    "control_horizon": {"control_horizon": 2},
    "through": {"noise": {"through": "B", "std": 0.1}},
    "load": {"load": {"through": "B", "std": 0.05, "drift": 0.01}},
    "forecast_error": {"system": {"E": [[0.1], [0.1]]}, "forecast_error": {"std": [0.03, 0.1], "correlation": 0.7}},
    "Qy": {"outputs": OUTPUTS, "cost": {"Qy": 2, "y_ref": -1}},
    "R_move": {"cost": {"R_move": 2, "terminal": "riccati"}},
    "Qxu": {"cost": {"Qxu": [[0.5], [0]]}},
    "x_price": {"cost": {"x_price": [[1, 0], [-2, 0]]}},
    "u_price": {"cost": {"u_price": [[1], [-2]]}},
    "preview": {"cost": {"x_ref": [[0, 0], [0, 0], [2, 0]], "preview": False}},
    "y_max": {"outputs": OUTPUTS, "constraints": [BOX, {"type": "box", "y_max": 1.25}]},
    "schedule": {"constraints": [BOX | {"u_min": [[-0.1], [-np.inf], [-0.6]]}]},
    "soft": {"constraints": [BOX, {"type": "box", "x_max": [0.5, np.inf], "soft": 1}]},
    "actuator": {"actuator": {"min": -0.5}},
    "terminal_price": {"cost": {"terminal_price": [-3, 1]}},
    "charges": {"cost": {"charges": [{"on": "u1", "below": [[-0.2], [0]], "price": 0.7}, PEAK]}},
    "judged": {"constraints": [BOX, {"type": "box", "u_min": -0.5, "judged": False}]},
}
ALSO_NAMED = {"u_before": "R_move"}


def keyed(key):
    return cart(horizon=4, noise={"std": 0.02}, constraints=[BOX]).replace(**KEYS[key])


def judged_rows(plan, scenario):
    """The means and stds of the rows that the environment measures."""
    unjudged = {limit.label for limit in scenario.planned_limits if not scenario.planned_budgets[limit.budget].judged}
    kept = np.array([label.rpartition(" at step ")[0] not in unjudged for label in plan.labels], dtype=bool)
    return plan.mean[kept], plan.std[kept]


def mixes(seeds):
    for seed in seeds:
        keys = random_mix(np.random.default_rng(seed))
        try:
            yield seed, keys, ccgym.Scenario(**keys)
        except ccgym.InputError as error:
            assert "riccati" in str(error)


@pytest.mark.parametrize("solver", ["auto", *SOLVERS])
@pytest.mark.parametrize("line", REFERENCE, ids=lambda line: line["scenario"])
def test_the_reference_plans(line, solver):
    scenario = ccgym.load_scenario(line["scenario"])
    controller = ccgym.make_controller(line["controller"], scenario, solver=solver)
    plan = controller.plan(scenario.x0)
    assert plan.cost == pytest.approx(line["cost"], rel=1e-5)
    assert plan.u0 == pytest.approx(line["u0"], abs=1e-4)
    assert not controller.solves["handed_over"]


@pytest.mark.slow
@pytest.mark.parametrize("line", REFERENCE, ids=lambda line: line["scenario"])
def test_the_reference_episodes(line):
    scenario = ccgym.load_scenario(line["scenario"]).replace(**line["without_noise"]["set"])
    (cost,) = ccgym.evaluate(scenario, [line["controller"]], 1, jobs=1)[line["controller"]].costs
    assert cost == pytest.approx(line["without_noise"]["episode_cost"], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 60, 15))
def test_random_mixes_match_a_plain_program(first):
    compared = 0
    for seed, keys, scenario in mixes(range(first, first + 15)):
        t, past = seed % 5, np.random.default_rng(seed).normal(0, 0.1, (3, scenario.system.m))
        expected = first_plan(keys, t, past=past)
        for solver in SOLVERS if expected.status != "failed" else ():
            controller = ccgym.make_controller("separation", scenario, solver=solver)
            plan = controller.plan(scenario.x0, t, previous_input=past[::-1])
            assert plan.status == expected.status, (seed, solver)
            if plan.status == "optimal":
                compared += 1
                assert plan.cost == pytest.approx(expected.cost, rel=1e-5, abs=1e-5), (seed, solver)
                assert plan.d == pytest.approx(expected.inputs.ravel(), abs=1e-3), (seed, solver)
                assert plan.std == pytest.approx(expected.std, abs=1e-3), (seed, solver)
    assert compared >= 24


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["stagewise"])
def test_random_mixes_simulate_as_planned(solver):
    """Also under output feedback, correlated noise and a load, which the plain program does not know."""
    compared = 0
    for seed, _, scenario in mixes(range(100, 130)):
        n, rng = scenario.system.n, np.random.default_rng(seed)
        if seed % 3 == 0:
            scenario = scenario.replace(measurement={"C": rng.normal(size=(n, n)), "std": 0.03, "offset": 20})
        if seed % 4 == 0:
            scenario = scenario.replace(load={"through": rng.normal(size=(n, 1)), "std": 0.03, "drift": 0.01})
        if seed % 5 == 0 and not scenario.uses("noise.intensity"):
            scenario = scenario.replace(noise={"correlation": 0.6})
        scenario = to_its_end(scenario.replace(cost={"preview": True}))
        controller = ccgym.make_controller("separation", scenario, solver=solver)
        if (plan := controller.plan(scenario.x0)).status != "optimal":
            continue
        run, compared = simulate(scenario, controller, 6000), compared + 1
        assert near_mean(run.costs, plan.cost), seed
        rows, (mean, std) = in_plan_order(run.excess), judged_rows(plan, scenario)
        assert np.all(np.abs(rows.mean(axis=0) - mean) <= 4.5 * std / np.sqrt(len(rows)) + 1e-6), seed
        assert rows.std(axis=0) == pytest.approx(std, rel=0.05, abs=1e-6), seed
    assert compared >= 18


@pytest.mark.slow
@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize("name", ccgym_add_controllers())
def test_each_method_handles_each_key_or_names_it(name, key):
    scenario = to_its_end(keyed(key))
    try:
        controller = ccgym.make_controller(name, scenario)
    except ccgym.Unsupported as refusal:
        assert ALSO_NAMED.get(key, key) in str(refusal)
        return
    if name in ("scenario", "tube") or key == "preview":  # these plan anew for each seed, or on other rows or aims
        scenario = scenario.replace(noise={"std": 0}, load=None)
        controller = ccgym.make_controller(name, scenario)
    plan = controller.plan(scenario.x0)
    if (name, key) == ("lqg", "actuator"):  # it plans without the box, and is clipped to it
        assert plan.u0 < controller.act(scenario.x0) == -0.5
        return
    run = simulate(scenario, controller, 2000 if scenario.noise.covariance.any() else 2)
    assert near_mean(run.inputs[..., 0], plan.d)
    if key != "preview":
        assert near_mean(run.costs, plan.cost)
    if name not in ("lqg", "tube"):
        assert near_mean(in_plan_order(run.excess), judged_rows(plan, scenario)[0])
        assert key == "soft" or np.all(plan.mean <= 0.01)
    if key == "control_horizon":
        assert np.ptp(plan.d[1:]) < 1e-9


@pytest.mark.slow
def test_an_output_settles_on_its_reference_under_a_load_that_nobody_measures():
    """An oven in kelvin, seen through a noisy sensor, with an unknown constant loss of heat."""
    oven = ccgym.Scenario(
        horizon=12,
        steps=120,
        x0=[440],
        u_before=1500,
        risk=0.05,
        risk_per="row",
        system={"A": 0.9, "B": 0.01, "offset": 29, "delay": 2},
        outputs={"C": 1},
        measurement={"std": 0.2},
        noise={"std": 0.1},
        load={"through": "B", "std": 100},
        cost={"Qy": 1, "y_ref": 450, "R_move": 1e-4},
        constraints=[{"type": "box", "y_max": 450.6}, {"type": "box", "u_min": 0, "u_max": 4000}],
    )
    aware = ccgym.evaluate(oven, ["separation"], 300, jobs=1)["separation"]
    assert np.abs(aware.states[:, -40:].mean(axis=1) - 450).max() < 0.3
    assert np.nanmean(aware.row_rates[:, 0]) <= 0.05
    with pytest.warns(UserWarning, match="plant"):
        blind = ccgym.evaluate(oven.replace(load=None), ["separation"], 20, plant=oven, jobs=1)["separation"]
    assert np.abs(blind.states[:, -40:].mean(axis=1) - 450).max() > 2


@pytest.mark.slow
def test_dead_time_runs_without_a_fallback_and_within_its_risk():
    (entry,) = ccgym.evaluate("dead-time", ["separation"], 40, jobs=1).summary()["controllers"]
    assert entry["fallback_steps"] == 0
    assert 0.01 < entry["constraints"][0]["rows"][-1]["rate"] <= 0.05


def store(**changes):
    keys = {"system": {"A": 1, "B": 1}, "noise": {"std": 0}, "cost": {"u_price": [[1], [5], [2], [4]]}}
    limits = [{"type": "box", "x_min": 1e5, "x_max": 1e5 + 3, "u_min": -2, "u_max": 2}]
    return ccgym.Scenario(horizon=4, x0=1e5, risk=0.1, constraints=limits, **keys).replace(**changes)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_cost_of_prices_alone_buys_low_and_sells_high(solver, unit):
    scenario = store(cost={"u_price": unit * np.array([[1], [5], [2], [4]])})
    plan = ccgym.make_controller("separation", scenario, solver=solver).plan(1e5)
    assert plan.d == pytest.approx([2, -2, 2, -2], abs=1e-5)
    assert plan.cost == pytest.approx(-12 * unit, rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("delay", [0, 1])
def test_a_terminal_price_keeps_what_sells_for_less(solver, delay):
    """What is left is worth 4.5. An input that arrives after the last step only earns its price."""
    scenario = store(system={"delay": delay}, cost={"terminal_price": -4.5})
    plan = ccgym.make_controller("separation", scenario, solver=solver).plan(1e5)
    inputs, left = ([2, -2, 2, -2], 2) if delay else ([2, -2, 2, 1], 3)
    assert plan.d == pytest.approx(inputs, abs=1e-5)
    assert plan.cost + 4.5 * (1e5 + left) == pytest.approx(np.dot(inputs, [1, 5, 2, 4]), abs=1e-5)


@pytest.mark.parametrize("M", [None, np.diag([0, 0, 1.0])])
def test_lqg_minds_a_terminal_price(M):
    """u^2, from R or from M, plus 3 (5 + u)."""
    cost = {"Q": 0, "R": float(M is None), "M": M, "terminal_price": 3}
    plan = ccgym.make_controller("lqg", cart(horizon=1, x0=5, system={"A": 1, "B": 1}, cost=cost)).plan(5)
    assert (*plan.u0, plan.cost) == pytest.approx([-1.5, 12.75])


@pytest.mark.parametrize(
    ("spec", "changes"),
    [
        ("lqg", {}),
        ("separation", {"constraints": None}),
        ("separation", {"constraints": [{"type": "box", "u_max": 2}]}),
    ],
)
def test_prices_without_a_finite_optimum_are_unsupported(spec, changes):
    with pytest.raises(ccgym.Unsupported, match=r"no finite optimum.*u_price"):
        ccgym.make_controller(spec, store(**changes))


def test_a_soft_limit_is_paid_for_only_where_that_is_cheaper():
    def first_step(price):
        limits = [{"type": "box", "x_min": 2, "soft": price}]
        scenario = store(horizon=1, x0=0, cost={"u_price": 0, "R": 1, "Q": 0}, constraints=limits)
        controller = ccgym.make_controller("separation", scenario)
        return controller.act(0)[0], controller.paid, controller.fell_back

    assert first_step(3) == (pytest.approx(1.5, abs=1e-4), True, False)  # u^2 + price (2 - u)
    assert first_step(5) == (pytest.approx(2, abs=1e-4), False, False)


def test_a_riccati_terminal_aims_at_the_steady_state_under_the_load():
    """With a horizon of 2, only a terminal cost that knows of the load leaves no offset."""
    keys = {"system": {"A": 0.95, "B": 0.1}, "outputs": {"C": 1}, "noise": {"std": 0}}
    cost = {"Qy": 1, "y_ref": 3, "R_move": 1, "terminal": "riccati"}
    scenario = ccgym.Scenario(horizon=2, steps=80, x0=0, load={"through": "B", "std": 2}, cost=cost, **keys)
    assert ccgym.evaluate(scenario, ["lqg"], 5)["lqg"].states[:, -1] == pytest.approx(3, abs=1e-6)
    controller = ccgym.make_controller("lqg", to_its_end(scenario))
    assert near_mean(simulate(to_its_end(scenario), controller, 20_000).costs, controller.plan(0).cost)


ACROSS = np.random.default_rng(0).normal(size=(14, 3))
DENSE_TERMS = {
    "M": {"cost": {"M": ACROSS @ ACROSS.T}},
    "M alone": {"cost": {"M": ACROSS @ ACROSS.T, "Q": 0, "R": 0, "terminal": None}},
    "stacked": {"constraints": [BOX | {"x_max": 2}, {"type": "stacked", "Tu": -np.ones(4), "y": 0.3}]},
    "function": {"cost": {"function": lambda x, u: cp.sum_squares(x[1:] - 0.3), "samples": 40}},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "key", ["delay", "system.A", "control_horizon", "load", "R_move", "u_price", "soft", "charges"]
)
@pytest.mark.parametrize("term", DENSE_TERMS)
def test_keys_beside_terms_across_stages(term, key):
    scenario = to_its_end(keyed(key).replace(**DENSE_TERMS[term]))
    controller = ccgym.make_controller("separation", scenario)
    plan, run = controller.plan(scenario.x0), simulate(scenario, controller, 1500)
    assert near_mean(run.costs, plan.cost)
    assert near_mean(in_plan_order(run.excess), plan.mean)
    assert ccgym.make_controller("separation", scenario, solver="conic").plan(scenario.x0).cost == pytest.approx(
        plan.cost, rel=1e-5
    )
    if term == "function":  # the same cost as stage weights, since x(0) is the same in both
        Q = [np.eye(2), *4 * [2 * np.eye(2)]]
        if key != "R_move":
            shifted = keyed(key).replace(cost={"Q": Q, "x_ref": [[0, 0], [0.15, 0.15]]})
            assert ccgym.make_controller("separation", shifted).plan(scenario.x0).d == pytest.approx(plan.d, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lmi", "nominal", "expectation", "icc"])
@pytest.mark.parametrize("key", ["delay", "control_horizon", "u_price", "charges"])
def test_an_ellipsoid_binds_alike_at_any_origin(name, key):
    def plan(origin):
        ball = {"type": "ellipsoid", "Wx": 1, "x_center": origin, "bound": 0.6, "stages": [-1]}
        shift = {"x0": np.add([1, 0], origin), "system": {"offset": (np.eye(2) - cart().system.A) @ origin}}
        if key == "charges":
            shift["cost.charges.1.below"] = PEAK["below"] + origin[1]
        scenario = keyed(key).replace(**shift, cost={"x_ref": np.add([3, 0], origin)}, constraints=[ball])
        return ccgym.make_controller(name, scenario).plan(scenario.x0), scenario.replace(constraints=None)

    (near, free), (far, _) = plan(np.zeros(2)), plan(np.array([5e6, 300]))
    assert far.cost == pytest.approx(near.cost, rel=1e-6)
    assert near.cost > ccgym.make_controller("nominal", free).plan([1, 0]).cost + 1


def test_a_riccati_terminal_asks_nothing_of_the_plant_before_the_horizons_end():
    """x+ = x + u with the actuator off at time 0. From time 1 the cost to go is the golden ratio."""
    scenario = cart(x0=1, system={"A": 1, "B": [[[0]], [[1]]]}, noise={"std": 0}, cost={"terminal": "riccati"})
    assert ccgym.make_controller("lqg", scenario).plan([1]).cost == pytest.approx(1 + (1 + np.sqrt(5)) / 2)
    assert describe(scenario)["schedules"] == {"system.B": 2}


def test_past_noise_at_its_moving_mean_tells_a_plan_nothing():
    noise = {"through": [[[1]], [[2]]], "mean": 1, "correlation": 0.5}
    controller = ccgym.make_controller("lqg", cart(horizon=1, x0=0, system={"A": 1, "B": 1}, noise=noise))
    # u minimises u^2 + (u + 2)^2.
    assert controller.plan([0], 2, past_noise=[[1], [2]]).u0 == pytest.approx([-1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ccgym_add_controllers())
def test_each_method_runs_real_equipment_or_names_what_it_cannot(name):
    keys = {"outputs": {"C": [[1, 0]], "delay": 1}, "risk_per": "average", "steps": 3}
    keys |= {"actuator": {"levels": [[-0.6, 0, 0.6]], "min_run": 2}}
    if name != "saturated":  # which needs the state in view
        keys |= {"measurement": {"C": np.eye(2), "std": 0.01, "dropout": 0.3}}
    scenario = cart(noise={"std": 0.02}, constraints=[{"type": "box", "x_max": [1.25, 0.7]}], **keys)
    outcome = ccgym.evaluate(scenario, [name], 1, jobs=1)[name]
    if name in ("lqg", "tube"):
        assert "actuator.levels" in outcome.reason
    else:
        assert set(outcome.inputs.ravel()) <= {-0.6, 0, 0.6} and not outcome.fell_back.any()
