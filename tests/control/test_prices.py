"""Costs with prices, against exact optima and against HiGHS."""

from pathlib import Path

import numpy as np
import pytest

import ccgym
from linear_programs import by_highs, by_nominal, cost_error, random_linear_program


def fault(name, **changes):
    return ccgym.load_scenario(Path(__file__).parents[1] / "faults" / f"{name}.toml").replace(**changes)


def cost(spec, scenario):
    return ccgym.make_controller(spec, scenario).plan(scenario.x0).cost


@pytest.mark.slow
@pytest.mark.parametrize(("days", "power"), [(7, 20), (7, 1e3), (7, 1e6), (365, 1e3)])
def test_a_store_earns_exactly_two_a_day_whatever_its_power(days, power):
    scenario = fault(
        "store-for-a-year", steps=24 * days, **{"constraints.0.u_min": -power, "constraints.0.u_max": power}
    )
    assert cost("nominal:span=episode", scenario) == pytest.approx(-2 * days, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["stagewise", "conic"])
@pytest.mark.parametrize(("name", "optimum"), [("harvest", -338.437), ("inverse-response", 7.81644)])
def test_a_bounded_problem_has_its_optimum(name, optimum, solver):
    assert cost(f"nominal:solver={solver}", fault(name)) == pytest.approx(optimum, rel=2e-6)


@pytest.mark.parametrize("spec", ["lqg", "nominal"])
@pytest.mark.parametrize(
    ("system", "steps_moved"), [({"B": [[1, 1]]}, 9), ({"B": [[0.1, 0.3]]}, 9), ({"B": 0.3, "delay": 3}, 6)]
)
@pytest.mark.parametrize("feedback", ["optimal", "zero gain"])
def test_a_priced_state_under_inputs_that_cost_nothing(spec, system, steps_moved, feedback):
    """x^2 + 0.7 x is least at -0.35, where the inputs can hold x from the first step that they reach."""
    m = np.shape(np.atleast_2d(system["B"]))[1]
    scenario = ccgym.Scenario(
        horizon=10,
        x0=0,
        risk=0.1,
        system={"A": 0.9, **system},
        noise={"std": 0},
        cost={"Q": 1, "R": 0, "x_price": 0.7, "terminal": 0},
        constraints=[{"type": "box", "x_max": 5}],
    )
    controller = ccgym.make_controller(spec, scenario, feedback=feedback if feedback == "optimal" else np.zeros((m, 1)))
    assert controller.plan(0).cost == pytest.approx(-(0.35**2) * steps_moved, rel=1e-7)


@pytest.mark.parametrize(
    ("system", "optimum"), [({"B": [[1, 1]]}, 0.7), ({"B": 1, "delay": 2}, 0.7 * (1 + 1.1 + 1.21))]
)
def test_a_priced_stock_that_grows_is_emptied_as_soon_as_an_input_acts(system, optimum):
    limits = [{"type": "box", "x_min": 0, "x_max": 10, "u_min": -1e3, "u_max": 1e3}]
    keys = {"system": {"A": 1.1, **system}, "noise": {"std": 0.01}, "cost": {"x_price": 0.7}, "constraints": limits}
    assert cost("nominal", ccgym.Scenario(horizon=100, x0=1, risk=0.1, **keys)) == pytest.approx(optimum, rel=1e-5)


def assert_agrees(seed, horizons):
    keys, scenario, shift = random_linear_program(seed, horizons)
    (status, optimum, gross), (ours, our_cost, _) = by_highs(keys), by_nominal(scenario)
    assert ours == status, seed
    assert status != "optimal" or cost_error(our_cost - shift, optimum, gross) <= 1e-5, seed
    return status


@pytest.mark.slow
def test_short_linear_programs_agree_with_highs():
    assert {assert_agrees(seed, (3, 24)) for seed in range(60)} == {"optimal", "infeasible", "unbounded"}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_long_linear_programs_agree_with_highs(seed):
    assert_agrees(seed, (1000,))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [169, 188, 246, 506])
def test_linear_programs_whose_variables_end_far_from_their_ranges_or_on_many_bounds(seed):
    assert assert_agrees(seed, (3, 24, 168, 1000) if seed < 500 else (3, 24, 168)) == "optimal"


def test_a_back_off_that_an_inverse_response_amplifies_is_given_up():
    """The plant starts on three bounds. Staying just inside them takes inputs that grow with every step."""
    assert assert_agrees(297, (3, 24, 168)) == "optimal"


@pytest.mark.parametrize("solver", ["stagewise", "conic"])
def test_a_plan_that_an_update_makes_unbounded_says_so(solver):
    limits = [{"type": "box", "u_min": 0}]
    scenario = fault("store-for-a-year", horizon=4, cost={"u_price": 1}, constraints=limits)
    controller = ccgym.make_controller("nominal", scenario, solver=solver)
    controller.update(**{"cost.u_price": -1})
    plan = controller.plan(0)
    assert plan.status == "failed" and "fall without end" in plan.message
    assert controller.act(0) >= 0 and controller.fell_back
    assert any("no optimum" in note for note in controller.notes)


def test_the_scale_of_a_row_under_prices_does_not_grow_with_the_horizon():
    scenario = fault("harvest", horizon=200)
    assert max(rows.scale.max() for rows in ccgym.make_controller("nominal", scenario).groups) < 0.1
