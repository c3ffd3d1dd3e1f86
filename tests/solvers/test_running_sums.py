"""Stacked rows on our solver, against Clarabel on their dense form and against simulation."""

import numpy as np
import pytest

import ccgym
from cart import cart
from ccgym.control.chance import planner_of
from simulation import in_plan_order, simulate, to_its_end

KEYS = {
    "plain": {},
    "sensor": {"measurement": {"C": [1, 0], "std": 0.05}, "x0_covariance": 0.002},
    "memory": {"noise": {"correlation": 0.7}, "load": {"through": "B", "std": 0.03}},
    "prices": {"cost": {"u_price": 0.5}, "control_horizon": 4},
}


def stacked(changes):
    """Three random rows, each moved in from where LQG leaves it."""
    rng, scenario = np.random.default_rng(0), to_its_end(cart(horizon=6, noise={"std": 0.03}).replace(**changes))
    Tx, Tu = rng.normal(size=(3, 14)), rng.normal(size=(3, 6))
    Tx[1, 8:], Tu[1, 3:], Tx[2, :8], Tu[2, :4] = 0, 0, 0, 0  # the second ends before the third begins
    rows = {"type": "stacked", "Tx": Tx, "Tu": Tu, "y": np.zeros(3)}
    means = ccgym.make_controller("lqg", scenario.replace(constraints=[rows])).plan(scenario.x0).mean
    return scenario.replace(constraints=[rows | {"y": np.array([means[2], means[0], means[1]]) - 0.1}])


@pytest.mark.parametrize("key", KEYS)
def test_stacked_rows_are_solved_as_clarabel_solves_them(key):
    scenario = stacked(KEYS[key])
    ours, conic = (ccgym.make_controller("separation", scenario, solver=solver) for solver in ("stagewise", "conic"))
    plan, expected = ours.plan(scenario.x0), conic.plan(scenario.x0)
    assert +ours.solves == {"structured": 1} and planner_of(ours).first.horizon.sum_count == 2
    assert plan.cost == pytest.approx(expected.cost, rel=1e-6)
    assert plan.std == pytest.approx(expected.std, rel=1e-3)
    assert pytest.approx(expected.G, abs=1e-3) == plan.G
    excess = in_plan_order(simulate(scenario, ours, 4000).excess)
    assert excess.std(axis=0) == pytest.approx(plan.std, rel=0.05)


def test_a_stacked_row_that_reads_one_stage_is_an_ordinary_row():
    rows = {"type": "stacked", "Tu": -np.eye(3), "y": np.full(3, 0.3)}
    box = {"type": "box", "u_min": -0.3}
    one, other = (ccgym.make_controller("separation", cart(constraints=[limit])) for limit in (rows, box))
    assert planner_of(one).first.horizon.is_staged
    assert one.plan([1, 0]).cost == pytest.approx(other.plan([1, 0]).cost, rel=1e-9)
