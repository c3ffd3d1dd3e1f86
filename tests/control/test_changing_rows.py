"""Plans whose rows are not the first plan's, and rows that no input reaches."""

import numpy as np
import pytest
from scipy import stats

import ccgym
from simulation import simulate

LATE = [[np.inf]] * 6
DELAYED = {"A": 1, "B": 1, "delay": 1}


def oven(**changes):
    keys = {"system": {"A": 1, "B": 1}, "noise": {"std": 0.1}, "cost": {"Q": 1, "R": 0.1, "x_ref": 302}}
    return ccgym.Scenario(**{"horizon": 3, "steps": 9, "x0": 300, "risk": 0.05, "risk_per": "row", **keys} | changes)


def summary(spec, scenario):
    return ccgym.evaluate(scenario, [spec], 2, jobs=1).summary()["controllers"][0]


def test_icc_keeps_a_row_that_the_first_plan_does_not_have():
    scenario = oven(constraints=[{"type": "box", "x_max": [*LATE, [301]]}])
    assert ccgym.make_controller("icc", scenario).plan(301, 7).u0 == pytest.approx(-0.1 * stats.norm.isf(0.05))


@pytest.mark.slow
@pytest.mark.parametrize("others", [[], [{"type": "box", "u_max": 50}]])
def test_icc_keeps_an_ellipsoid_that_the_first_plan_does_not_have(others):
    ball = {"type": "ellipsoid", "Wx": 1, "x_center": 300}
    late, always = (
        ccgym.make_controller("icc", oven(constraints=[ball | {"bound": bound}, *others])).plan(301, 7).u0
        for bound in ([*LATE, [1]], 1)
    )
    assert late == pytest.approx(always, abs=1e-4)
    assert late < -0.1


def test_an_option_per_row_stays_with_its_limit():
    scenario = oven(
        horizon=2,
        period=2,
        x0=[300, 1e5],
        system={"A": np.zeros((2, 2)), "B": np.eye(2)},
        noise={"std": [0.1, 100]},
        cost={"Q": 1, "R": 0, "x_ref": [302, 2e5]},
        constraints=[{"type": "box", "x_max": [[np.inf, 1e5], [301, np.inf]]}],
    )
    controller = ccgym.make_controller("expectation", scenario, beta=[-0.1, -100])
    assert controller.plan(scenario.x0, 1).mean == pytest.approx(controller.plan(scenario.x0).mean[::-1], rel=1e-4)


def test_a_split_over_the_episode_survives_a_fallback():
    scenario = oven(risk_per="episode", steps=6, constraints=[{"type": "box", "x_max": 301}])
    controller = ccgym.make_controller("separation", scenario, span="episode", split=[0.01] * 4 + [0.005] * 2)
    assert controller.act([300]) == pytest.approx(1 - 0.1 * stats.norm.isf(0.01))
    controller.update(**{"cost.x_ref": 303})
    assert controller.act([301]) == pytest.approx(-0.1 * stats.norm.isf(0.005), abs=1e-6)


def test_a_list_says_nothing_of_a_limit_that_the_first_plan_lacks():
    scenario = oven(constraints=[{"type": "box", "u_max": 5, "x_max": [*LATE, [301]]}])
    with pytest.raises(ccgym.InputError, match="has no row in the first plan"):
        ccgym.make_controller("expectation", scenario, beta=[0, 0, -1]).plan(300, 7)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "x0"), [("allocation", 300.81), ("joint", 300.81), ("exponential", 300.73)])
def test_a_row_out_of_reach_gets_more_than_its_even_share_before_it_is_left_out(name, x0):
    limits = [{"type": "box", "x_max": 301}]
    scenario = oven(horizon=6, steps=6, x0=x0, risk_per="episode", system=DELAYED, constraints=limits)
    controller = ccgym.make_controller(name, scenario, span="episode")
    plan = controller.plan(x0)
    assert controller.act([x0]) == pytest.approx(plan.u0, abs=1e-9)
    controller.reset()
    controller.act([301.5])
    assert not controller.fell_back


def test_a_soft_row_out_of_reach_is_paid_for():
    scenario = oven(x0=301, steps=3, system=DELAYED, constraints=[{"type": "box", "x_max": 301, "soft": 100}])
    entry = summary("separation:span=episode", scenario)
    assert entry["paid_steps"] == 6
    assert not entry["closed_loop"]


def test_a_whole_plan_that_leaves_out_a_late_row_promises_nothing_of_the_closed_loop():
    scenario = oven(
        x0=[300, 20],
        system={"A": np.eye(2), "B": [1, 0]},
        cost={"Q": 1, "R": 0.1, "x_ref": [302, 20]},
        constraints=[{"type": "box", "x_max": [[301, np.inf]] * 6 + [[301, 20]]}],
    )
    assert len(ccgym.make_controller("separation:span=episode", scenario).out_of_reach) == 4
    assert not summary("separation:span=episode", scenario)["closed_loop"]


class Remembering(ccgym.TighteningController):
    carried_size = 3

    def factor(self, risk, count):
        return 1.0

    def carry(self, carried, disturbances):
        self.landed = disturbances
        return disturbances


@pytest.mark.parametrize("seen", [1, 2, 3])
def test_carry_is_given_states_whatever_the_sensor(seen):
    scenario = oven(
        steps=2,
        x0=[0, 0, 0],
        system={"A": np.zeros((3, 3)), "B": np.eye(3)},
        measurement={"C": 100 * np.eye(seen, 3), "std": 10},
        cost={"Q": 1, "R": 1},
    )
    controller = Remembering(scenario)
    readings = simulate(scenario, controller, 1).observations[0, 1]
    assert controller.landed[0] == pytest.approx(np.pad(readings / 200, (0, 3 - seen)))
