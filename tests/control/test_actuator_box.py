"""Plans keep the actuator's box as they keep a box that is not judged."""

import numpy as np
import pytest

import ccgym
from cart import cart

STATES = {"type": "box", "x_max": [1.25, 0.7]}


@pytest.mark.parametrize("solver", ["stagewise", "conic"])
@pytest.mark.parametrize("delay", [0, 1])
def test_a_plan_is_the_one_under_such_a_box(solver, delay):
    scenario = cart(horizon=5, system={"delay": delay}, noise={"std": 0.02}, constraints=[STATES])
    box = {"type": "box", "u_min": -0.2, "u_max": 0.1, "judged": False, "risk_per": "row"}
    free, stated, clipped = (
        ccgym.make_controller("separation", scenario.replace(**changes), solver=solver).plan(scenario.x0)
        for changes in ({}, {"constraints": [STATES, box]}, {"actuator": {"min": -0.2, "max": 0.1}})
    )
    assert clipped.cost == pytest.approx(stated.cost, rel=1e-7)
    assert clipped.cost > free.cost + 0.01
    assert "actuator: u1 >= -0.2 at step 0" in clipped.labels


def test_a_fallback_gives_up_the_states_and_not_the_actuator():
    controller = ccgym.make_controller("separation", cart(actuator={"min": -0.2}, constraints=[STATES]))
    assert controller.act([1, 5]) == pytest.approx([-0.2], abs=1e-5)
    assert controller.fell_back
    assert not any("actuator" in shortfall.label for shortfall in controller.plan([1, 5]).shortfalls)


def test_the_box_alone_bounds_a_cost_of_prices():
    scenario = cart(cost={"Q": 0, "R": 0, "u_price": [[1], [-1], [2]]}, actuator={"min": 100, "max": 300}, risk=None)
    plan = ccgym.make_controller("nominal", scenario).plan(scenario.x0)
    np.testing.assert_allclose(plan.d, [100, 300, 100], rtol=1e-7)
