"""The lower bound with an actuator's range, charges and a terminal price. Without noise it is a plain program's."""

import numpy as np
import pytest

import ccgym

STEPS = 6
TARIFF = [1.0, 3.0, 0.5, 4.0, 2.0, 1.0]
# A store in kelvin that leaks, and a heater whose range is far from zero.
STORE = ccgym.Scenario(
    horizon=3,
    steps=STEPS,
    x0=350,
    system={"A": 0.9, "B": 0.01, "offset": 29},
    noise={"std": 0},
    actuator={"min": 200, "max": 900},
    cost={"u_price": np.multiply(TARIFF, 0.01), "terminal_price": -1.5},
)
COLD = {"on": "x1", "below": [350, 350, 351, 352, 352, 350], "price": 2}
PEAK = {"on": "u1", "above": 400, "price": [0.05, 0.05, 0.02, 0.05, 0.05, 0.05], "over": "episode"}


def least_cost(scenario, R=0.0):
    import cvxpy as cp

    x, u = cp.Variable(STEPS + 1), cp.Variable(STEPS)
    cost = 0.01 * np.array(TARIFF) @ u - 1.5 * x[-1] + R * cp.sum_squares(u)
    for charge in scenario.to_dict()["cost"].get("charges", []):
        excess = np.array(charge["below"]) - x[:-1] if "below" in charge else u - charge["above"]
        amounts = cp.multiply(np.array(charge["price"]), cp.pos(excess))
        cost += cp.max(amounts) if "over" in charge else cp.sum(amounts)
    rows = [x[0] == 350, x[1:] == 0.9 * x[:-1] + 0.01 * u + 29, u >= 200, u <= min(scenario.actuator.max[0], 1e5)]
    return cp.Problem(cp.Minimize(cost), rows).solve(solver="CLARABEL")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("charges", "changes"),
    [([COLD], {}), ([COLD, PEAK], {"actuator": {"levels": [200, 900]}}), ([], {"actuator.max": None, "cost.R": 1e-5})],
)
def test_it_is_the_plain_programs_cost(charges, changes):
    scenario = STORE.replace(**changes, **{"cost.charges": charges})
    found, least = ccgym.cost_bound(scenario), least_cost(scenario, changes.get("cost.R", 0.0))
    assert least - 0.02 <= found.bound <= least + 1e-5
    assert "stopped early" not in found.message


def test_a_charge_that_a_free_input_avoids_is_left_out_by_name():
    free = STORE.replace(actuator=None, cost={"u_price": None, "terminal_price": None, "charges": [PEAK]})
    found = ccgym.cost_bound(free)
    assert (found.bound, "cost.charges.0" in found.message) == (0, True)


@pytest.mark.slow
def test_a_limit_that_rounding_to_a_level_breaks_is_left_out():
    """A command of 600 keeps the limit and delivers 900, which the terminal price pays for."""
    box = {"type": "box", "u_max": 600, "risk": 1e-6, "risk_per": "row"}
    keys = {"constraints": [box], "cost.terminal_price": -20}
    staged = ccgym.cost_bound(STORE.replace(**keys, actuator={"levels": [200, 900]}))
    assert staged.bound == pytest.approx(ccgym.cost_bound(STORE.replace(**{"cost.terminal_price": -20})).bound)
    assert ccgym.cost_bound(STORE.replace(**keys)).bound > staged.bound + 100
