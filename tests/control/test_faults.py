"""Ordinary plants that once gave wrong numbers. Each file in tests/faults states its right value."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import ccgym
from ccgym_controllers import ccgym_add_controllers

CONSTRAINED = [name for name in ccgym_add_controllers() if name != "lqg"]


def fault(name, **changes):
    return ccgym.load_scenario(Path(__file__).parents[1] / "faults" / f"{name}.toml").replace(**changes)


def plan(spec, scenario):
    return ccgym.make_controller(spec, scenario).plan(scenario.x0)


def run(spec, scenario, episodes):
    return ccgym.evaluate(scenario, [spec], episodes, jobs=1).summary()["controllers"][0]


def test_a_bound_in_pascals_is_broken_as_often_as_planned():
    budget = run("separation:risk=0.2", fault("pascals"), 4000)["constraints"][0]
    assert budget["rate"] == pytest.approx(0.2, abs=0.02)
    assert budget["verdict"] == "broken"


@pytest.mark.parametrize("solver", ["auto", "conic", "stagewise"])
@pytest.mark.parametrize("x0", [4999999.8, 0.0])
def test_a_bound_in_map_metres_keeps_its_margin_from_near_and_far(solver, x0):
    scenario = fault("map-metres", x0=x0, cost={"x_ref": 5000000.4 + (4999999.8 - x0)})
    found = plan(f"separation:solver={solver}", scenario)
    assert x0 + found.u0[0] - 5e6 == pytest.approx(-stats.norm.isf(0.05) * 0.02, abs=1e-6 if x0 else 1e-4)


def test_a_tube_in_celsius_costs_what_separation_does():
    tube, separation = (run(spec, fault("celsius"), 200)["cost"]["mean"] for spec in ("tube", "separation"))
    assert tube == pytest.approx(3.955, abs=1e-3)
    assert tube == pytest.approx(separation, abs=1e-3)


@pytest.mark.parametrize("solver", ["condensed", "conic", "stagewise"])
def test_an_unweighted_state_in_kelvin_is_not_pulled_to_zero(solver):
    assert plan(f"separation:solver={solver}", fault("kelvin")).cost == pytest.approx(0.007254, abs=1e-6)


@pytest.mark.parametrize("terminal", [1e6, 1e11, 1e14])
def test_a_heavy_terminal_weight(terminal):
    scenario = fault("heavy-terminal", cost={"terminal": terminal})
    assert plan("lqg", scenario).u0 == pytest.approx(1.3035, abs=1e-4)
    assert run("lqg", scenario, 1)["cost"]["mean"] == pytest.approx(21.304, abs=1e-3)


@pytest.mark.parametrize("solver", ["stagewise"])
@pytest.mark.parametrize("terminal", [1e8, 1e11, 1e14])
@pytest.mark.parametrize("u_max", [0.5, 0.05])
def test_a_heavy_terminal_weight_beside_bounds_that_bind(u_max, terminal, solver):
    """At 0.5 the origin is in reach and the weight acts as an equality. At 0.05 it is all that counts."""
    limits = [{"type": "box", "u_min": -u_max, "u_max": u_max}]
    scenario = fault("heavy-terminal", cost={"terminal": terminal}, risk=0.1, constraints=limits)
    x, u = cp.Variable((11, 2)), cp.Variable((10, 1))
    rows = [x[0] == [-3, 0], x[1:] == x[:-1] @ scenario.system.A.T + u @ scenario.system.B.T, cp.abs(u) <= u_max]
    if u_max == 0.5:
        expected = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), [*rows, x[10] == 0])
    else:
        expected = cp.Problem(cp.Minimize(cp.sum_squares(x[10])), rows)
    cost = expected.solve("CLARABEL", canon_backend="SCIPY") * (1 if u_max == 0.5 else terminal)
    assert plan(f"separation:solver={solver}", scenario).cost == pytest.approx(cost, rel=1e-5)


def test_tiny_stage_weights():
    assert plan("lqg", fault("tiny-weights")).u0 == pytest.approx(4.7921, abs=1e-4)


@pytest.mark.slow
def test_rows_out_of_reach_cause_no_fallback():
    entry = run("separation", fault("out-of-reach"), 300)
    assert entry["fallback_steps"] == 0
    assert entry["cost"]["low"] < 110.0 < entry["cost"]["high"]
    assert 0.03 < entry["constraints"][0]["rows"][0]["rate"] <= 0.05


@pytest.mark.parametrize("spec", [*CONSTRAINED, "separation:solver=conic"])
def test_every_method_plans_on_past_a_row_out_of_reach(spec):
    scenario = fault("out-of-reach", horizon=6, risk_per="horizon", noise={"std": [0.005, 0, 0]})
    controller = ccgym.make_controller(spec, scenario)
    controller.act([5.2, 2.5, 2.5])
    assert not controller.fell_back


def test_the_other_rows_keep_their_shares():
    """The level is the only noisy state, so the first row in reach binds at its even share of the risk."""
    scenario = fault("out-of-reach", risk_per="horizon", horizon=3, cost={"x_ref": [9, 0, 0], "R": 1e-6})
    (u,) = ccgym.make_controller("separation", scenario).act([5.2, 2.5, 2.5])
    mean = 0.9 * (0.9 * (0.9 * 5.2 + 0.5) + 0.5) + 0.2 * u
    std = 0.05 * np.sqrt(1 + 0.9**2 + 0.9**4)
    assert mean + stats.norm.isf(0.05 / 9) * std == pytest.approx(5.05, abs=1e-5)


def test_a_plan_says_that_no_input_reaches_a_row():
    controller = ccgym.make_controller("separation", fault("out-of-reach"))
    assert controller.out_of_reach == ["level <= 5.05 at step 0", "level <= 5.05 at step 1"]
    found = controller.plan([5.6, 2.5, 2.5])
    assert found.status == "infeasible"
    assert "No input reaches level <= 5.05 at step" in found.message


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["lmi", "nominal", "icc", "expectation"])
def test_an_ellipsoid_out_of_reach_is_left_out_too(spec):
    ball = {"type": "ellipsoid", "Wx": [1, 0, 0], "x_center": [5, 0, 0], "bound": 1}
    controller = ccgym.make_controller(spec, fault("out-of-reach", horizon=4, constraints=[ball]))
    assert controller.plan([7, 2.5, 2.5]).status == "infeasible"
    controller.act([7, 2.5, 2.5])
    assert not controller.fell_back


def test_a_horizon_that_ends_before_the_input_acts_is_warned_of():
    with pytest.warns(UserWarning, match="horizon of 2 steps ends before u1 can affect"):
        notes = ccgym.evaluate(fault("out-of-reach", horizon=2, steps=4), ["lqg"], 1).notes
    assert "at least 3" in notes[0]
    assert not ccgym.evaluate(fault("out-of-reach", horizon=3, steps=3), ["lqg"], 1).notes


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("spec", ["separation", "separation:solver=conic", "separation:solver=stagewise", "nominal"])
def test_a_planners_tolerance_breaks_no_row(spec, unit):
    scenario = fault("zero-bound", x0=[unit, 3 * unit], noise={"std": 0.01 * unit}, steps=5)
    entry = run(spec, scenario.replace(replan_every=1 if spec == "nominal" else 2), 5)
    assert entry["step_violation"]["mean"] == entry["fallback_steps"] == 0


def test_a_condition_holds_inside_its_domain_only():
    class Reciprocal(ccgym.ChanceController):
        def constrain(self, rows):
            return [cp.inv_pos(-rows.mean) <= 10]

    scenario = ccgym.load_scenario("corner")
    assert Reciprocal(scenario).plan(scenario.x0).cost == pytest.approx(21.230, abs=1e-3)


def test_a_pinned_input_costs_allocation_no_further_solves():
    def solves(**bounds):
        controller = ccgym.make_controller("allocation", fault("pinned-input", **bounds))
        found = controller.plan([-2, 0])
        return sum(controller.solves.values()), found.cost

    pinned, cost = solves()
    assert pinned <= solves(**{"constraints.0.u_min": [-1, 0.1], "constraints.0.u_max": [1, 0.3]})[0]
    assert cost < plan("separation", fault("pinned-input")).cost - 1e-3
