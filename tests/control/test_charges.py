"""`[[cost.charges]]`: against HiGHS on the plain linear program, closed forms and simulation."""

import json

import numpy as np
import pytest

import ccgym
from bills import CHARGES, OFFSET, A, B, linear_program, site
from cart import cart
from ccgym.control.chance import planner_of
from linear_programs import by_highs, by_nominal, cost_error, optimum, random_linear_program
from simulation import near_mean, simulate, to_its_end

EACH = [[kind] for kind in CHARGES] + [list(CHARGES)]
SOLVERS = ["stagewise", "conic"]
FUEL = [{"on": "u1", "above": 0, "price": 3}, {"on": "u1", "below": 0, "price": 3}]


def one_step(x0, **changes):
    """The cost is u^2 + (x0 + u)^2 + 3 |u|, with no limits."""
    return cart(horizon=1, x0=x0, system={"A": 1, "B": 1}, noise={"std": 0}, cost={"charges": FUEL}).replace(**changes)


@pytest.mark.parametrize(
    ("kinds", "horizon", "delay", "solver"),
    [
        *((kinds, 96, delay, "stagewise") for kinds in EACH for delay in (0, 3)),
        *(pytest.param(kinds, 40, 3, "conic", marks=pytest.mark.slow) for kinds in EACH),
        *(pytest.param(EACH[-1], 1000, delay, "stagewise", marks=pytest.mark.slow) for delay in (0, 3)),
    ],
)
def test_a_plan_costs_what_the_linear_program_does(kinds, horizon, delay, solver):
    scenario = site(kinds, horizon, delay)
    controller = ccgym.make_controller("separation", scenario, solver=solver)
    least = by_highs(linear_program(kinds, horizon, delay, t=50))[1]
    assert controller.plan(scenario.x0, 50).cost == pytest.approx(least, rel=1e-6)
    assert not controller.solves["handed_over"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_charges_match_the_linear_program_in_any_units(seed):
    keys, scenario, shift = random_linear_program(seed, (3, 24), charged=True)
    status, least, gross = by_highs(keys)
    ours, cost, _ = by_nominal(scenario)
    assert ours == status
    assert status != "optimal" or cost_error(cost - shift, least, gross) < 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("reached", [0, 20, 1000])
def test_a_plan_pays_only_for_raising_the_peak(solver, reached):
    scenario, keys = site(["buying", "demand"], 24), linear_program(["buying", "demand"], 24, t=60)
    keys["charges"][1]["reached"] = reached
    planner = planner_of(ccgym.make_controller("nominal", scenario, solver=solver))
    error, starts = planner.translation.estimator.first_error, np.tile(scenario.x0, (2, 1))
    problem = planner.problem(
        scenario.timetable, 60, error, starts, np.zeros(2), np.zeros((2, 0)), np.array([[0, 0], [0, reached]])
    )
    policies = planner.solve(problem[np.array([1])]).policies
    assert policies.expected_cost(0, 0, 0) == pytest.approx(by_highs(keys)[1], rel=1e-6)


def metered():
    """It would draw 3, but the peak costs 4 a unit. Over 2 steps, 2 (u - 3)^2 + 4 u is least at 2."""
    cost = {"Q": 0, "R": 1, "u_ref": 3, "charges": [{"on": "u1", "above": 0, "price": 4, "over": "episode"}]}
    return ccgym.make_controller("nominal", one_step(0, horizon=2, cost=cost))


@pytest.mark.parametrize(("applied", "then"), [(None, 2), (2.5, 2.5), (7, 3), (0, 2)])
def test_the_peak_is_of_what_was_applied_and_lasts_until_a_reset(applied, then):
    controller, restored = metered(), metered()
    assert controller.act(0) == pytest.approx([2], abs=1e-3)
    assert controller.act(0, applied=applied) == pytest.approx([then], abs=1e-3)
    restored.restore(json.loads(json.dumps(controller.snapshot())))
    assert restored.last_plan.cost == controller.last_plan.cost
    assert restored.act(0, applied=0) == pytest.approx([2 if applied is None else then], abs=1e-3)
    controller.reset()
    assert controller.act(0) == pytest.approx([2], abs=1e-3)


def test_an_update_leaves_the_last_step_at_its_old_price():
    """That step came to 4 * 2, which at the new price covers an input of 2.5."""
    controller = metered()
    controller.act(0)
    controller.update(**{"cost.charges.0.price": 3.2})
    assert controller.act(0) == pytest.approx([2.5], abs=1e-3)


def test_episodes_at_one_state_keep_their_own_peaks():
    charge = {"on": "x1", "above": 0, "price": 100, "over": "episode"}
    cost = {"Q": 0, "R": 1, "u_ref": 3, "charges": [charge]}
    controller = ccgym.make_controller("nominal", one_step(0, horizon=2, cost=cost))
    controller.reset_batch([0, 1])
    controller.act_batch(np.array([[1.0], [2.0]]))
    assert controller.act_batch(np.zeros((2, 1)))[:, 0] == pytest.approx([1, 2], abs=1e-5)


def test_prices_that_come_by_an_update_are_paid():
    free = [charge | {"price": 0} for charge in FUEL]
    controller = ccgym.make_controller("nominal", one_step(-5, cost={"terminal": 1, "charges": free}))
    assert controller.act(-5) == pytest.approx([2.5])
    controller.update(**{"cost.charges.0.price": 3})
    assert controller.act(-5) == pytest.approx([1.75], abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("x0", "u", "cost"), [(0, 0, 0), (1, 0, 2), (-5, 1.75, 43.875)])
def test_fuel_beside_a_quadratic_cost_needs_no_limits(solver, x0, u, cost):
    scenario = one_step(x0, cost={"terminal": 1})
    for name in ("separation", "icc"):
        controller = ccgym.make_controller(name, scenario, solver=solver)
        plan = controller.plan(x0)
        assert (*plan.u0, plan.cost) == pytest.approx([u, cost], abs=1e-6)
        assert plan.labels == [] and not controller.solves["handed_over"]


def test_a_charge_is_no_limit():
    scenario = site(list(CHARGES), 8, noise={"std": 0.02})
    charged, plain = (ccgym.make_controller("allocation", each) for each in (scenario, site([], 8)))
    assert charged.plan(scenario.x0).labels == plain.plan(scenario.x0).labels
    assert [rows.labels for rows in charged.groups] == [rows.labels for rows in plain.groups]
    charged.act(scenario.x0)
    assert not (charged.paid or charged.fell_back or charged.dropped_rows)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exponential", "icc", "allocation"])
def test_a_curved_margin_is_not_put_on_a_charge(name):
    scenario = site(list(CHARGES), 6, noise={"std": 0.05}, x0=[1, 293], risk_per="step")
    ours, conic = (planner_of(ccgym.make_controller(name, scenario, solver=solver)) for solver in SOLVERS)
    error, nothing = ours.translation.estimator.first_error, np.zeros((1, 0))
    objectives = [
        planner.solve(planner.problem(scenario.timetable, 70, error, scenario.x0[None], np.zeros(1), nothing)).objective
        for planner in (ours, conic)
    ]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-4)
    assert not ours.log.solves["handed_over"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"system": {"delay": 2}},
        {"noise": {"distribution": "uniform"}},
        {"measurement": {"C": np.eye(2), "std": 0.3}, "noise": {"correlation": 0.5}},
    ],
    ids=["gaussian", "dead time", "uniform", "output feedback"],
)
@pytest.mark.parametrize("kinds", [["buying", "fuel", "degree-hours"], ["demand", "coldest"]], ids=["steps", "peaks"])
def test_a_plan_expects_what_its_episodes_pay(kinds, changes):
    scenario = to_its_end(site(kinds, 30, noise={"std": 0.2}).replace(**changes))
    controller = ccgym.make_controller("separation", scenario)
    costs, plan = simulate(scenario, controller, 1500).costs, controller.plan(scenario.x0)
    assert near_mean(costs, plan.cost)
    assert not near_mean(costs, by_highs(linear_program(kinds, 30, scenario.system.delay[0]))[1])


def test_a_peak_that_is_too_long_to_sample_says_so(monkeypatch):
    monkeypatch.setattr("ccgym.solvers.lqr.regulator.MAX_PLAN_SIDE", 10)
    scenario = site(["coldest"], 8, noise={"std": 0.02})
    controller = ccgym.make_controller("separation", scenario)
    assert controller.plan(scenario.x0).cost > by_highs(linear_program(["coldest"], 8))[1]
    assert "too long to sample" in controller.notes[0]


def test_a_charge_that_joins_a_state_and_an_input_keeps_them_at_one_step_under_dead_time():
    outputs, charge = {"C": [[0, 0.1]], "D": [[0, 1]], "names": ["sum"]}, {"on": "sum", "below": 31, "price": 0.4}
    scenario = site([], 12, 2, outputs=outputs, cost={"charges": [charge]})
    keys = linear_program([], 12, 2)
    row = {"row": np.array([0, 0.1, 0, 1]), "sign": -1, "threshold": np.full(12, 31), "price": np.full(12, 0.4)}
    least = by_highs(keys | {"charges": [row | {"over": "step"}]})[1]
    assert ccgym.make_controller("nominal", scenario).plan(scenario.x0).cost == pytest.approx(least, rel=1e-6)


def test_lqg_refuses_charges():
    with pytest.raises(ccgym.Unsupported, match=r"cost\.charges"):
        ccgym.make_controller("lqg", one_step(1))


def closed_loop_by_highs(kinds, horizon, delay, inputs):
    """At each step of an episode with these inputs: the least cost, and the least with that input first."""
    x, reached, sent = np.array([12.0, 293.0]), np.zeros(len(kinds) + 1), np.vstack([np.zeros((delay, 2)), inputs])
    for t, u in enumerate(inputs):
        keys = linear_program(kinds, horizon, delay, t, x)
        keys["offset"][:delay] += sent[t : t + delay] @ B.T
        for charge, peak in zip(keys["charges"], reached):
            charge["reached"] = peak * (charge["over"] == "episode")
        yield optimum(keys)[0].fun, optimum(keys, first_input=u)[0].fun
        for k, charge in enumerate(keys["charges"]):
            amount = charge["sign"] * charge["price"][0] * (charge["row"] @ np.append(x, u) - charge["threshold"][0])
            reached[k] = max(reached[k], amount)
        x = A @ x + B @ sent[t] + OFFSET[t % 96]


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 3])
@pytest.mark.parametrize(
    "kinds", [["buying", "fuel", "degree-hours"], ["buying", "demand", "coldest"]], ids=["steps", "peaks"]
)
def test_each_input_of_a_closed_loop_starts_an_optimum_of_the_linear_program(kinds, delay):
    """Such a program has many optima, so two closed loops need not agree."""
    scenario = site(kinds, 24, delay, steps=40)
    run = simulate(scenario, ccgym.make_controller("nominal", scenario), 1)
    least, with_ours = np.transpose(list(closed_loop_by_highs(kinds, 24, delay, run.inputs[0])))
    assert with_ours == pytest.approx(least, abs=1e-6)
    assert not run.fell_back.any()


def test_each_episode_of_an_unbroken_loop_has_a_peak_of_its_own():
    """Once a peak of 5 is paid for, it is free to use until the bill ends."""
    charge = {"on": "u", "above": 0, "price": 100, "over": "episode"}
    keys = {"system": {"A": 0, "B": 1, "inputs": ["u"]}, "noise": {"std": 0}, "actuator": {"min": 0, "max": 9}}
    scenario = ccgym.Scenario(horizon=1, steps=3, x0=0, cost={"u_price": -1, "charges": [charge]}, **keys)
    controller = ccgym.make_controller("nominal", scenario)
    inputs = [controller.act(0, applied=5 if t == 1 else None)[0] for t in range(5)]
    assert inputs == pytest.approx([0, 5, 5, 0, 0], abs=1e-5)
