"""A risk per episode, and one plan over all of an episode's steps."""

import numpy as np
import pytest
from scipy import stats

import ccgym
from cart import cart
from ccgym_controllers import ccgym_add_controllers
from simulation import in_plan_order, near_mean, simulate

BOX = {"type": "box", "x_max": [1.3, 0.7], "x_min": [0.2, -0.9], "u_min": -0.8, "u_max": 0.8}


def first_plan(spec, scenario):
    return ccgym.make_controller(spec, scenario).plan(scenario.x0)


@pytest.mark.parametrize(("name", "cost"), [("corner", 256.896), ("dc-dc-converter", 1141.115), ("building", 15676.96)])
def test_the_reference_costs(name, cost):
    assert first_plan("separation:span=episode", ccgym.load_scenario(name)).cost == pytest.approx(cost, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "cost"), [("corner", 492.19), ("dc-dc-converter", 1157.68)])
def test_allocation_uses_an_episodes_allowance(name, cost):
    scenario = ccgym.load_scenario(name).replace(risk=0.1, risk_per="episode")
    controller = ccgym.make_controller("allocation:span=episode", scenario)
    plan = controller.plan(scenario.x0)
    assert plan.cost == pytest.approx(cost, rel=1e-4)
    assert np.sum(stats.norm.cdf(plan.mean / np.maximum(plan.std, 1e-12))) <= 0.1
    controller.solves.clear()
    run = simulate(scenario, controller, 20_000)
    measured = stats.binomtest(int((run.excess > 0).any(axis=(1, 2)).sum()), 20_000).proportion_ci(0.99)
    assert 0.085 <= measured.low <= 0.1
    assert not run.fell_back.any()
    assert sum(controller.solves.values()) < 10  # all episodes start alike, and share one plan


def test_a_receding_plan_takes_its_part_of_an_episodes_risk():
    scenario = ccgym.load_scenario("corner").replace(risk=0.1, risk_per="episode")
    plan = first_plan("separation", scenario)
    share = 0.1 / (scenario.steps * len(scenario.limits))
    assert np.max(stats.norm.cdf(plan.mean / np.maximum(plan.std, 1e-9))) == pytest.approx(share, rel=1e-4)


def test_budgets_per_horizon_keep_their_windows():
    controller = ccgym.make_controller("separation:span=episode", cart(steps=7, constraints=[BOX]))
    assert [(len(rows), rows.risk) for rows in controller.groups] == [(18, 0.1), (18, 0.1), (6, 0.1)]


ROOT = np.random.default_rng(0).normal(size=(11, 4))
TIED = {
    "plain": {},
    "stages": {"constraints": [BOX, {"type": "box", "x_min": [0.4, -9], "stages": [-1]}]},
    "stacked": {"constraints": [BOX, {"type": "stacked", "Tu": [-1, -1, -1], "y": 0.5}]},
    "weights by stage": {"cost": {"Q": [k * np.eye(2) for k in (1, 9, 3)]}},
    "M": {"cost": {"M": ROOT @ ROOT.T, "x_ref": np.linspace(0, 1, 14).reshape(7, 2)}},
    "a sensor and dead time": {"measurement": {"C": [1, 0], "std": 0.02}, "system": {"delay": 1}},
}


@pytest.mark.parametrize("feature", TIED)
def test_the_plan_is_the_closed_loop(feature):
    scenario = cart(steps=7, noise={"std": 0.02}, constraints=[BOX]).replace(**TIED[feature])
    controller = ccgym.make_controller("separation:span=episode", scenario)
    plan, run = controller.plan(scenario.x0), simulate(scenario, controller, 10_000)
    rows = in_plan_order(run.excess)
    assert near_mean(run.costs, plan.cost)
    assert near_mean(rows, plan.mean)
    assert rows.std(axis=0) == pytest.approx(plan.std, rel=0.04, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ccgym_add_controllers())
def test_every_method_takes_it_or_says_why_not(name):
    scenario = cart(steps=6, noise={"std": 0.01}, constraints=[BOX])
    if name in ("tube", "adaptive"):
        with pytest.raises(ccgym.Unsupported, match="span=episode"):
            ccgym.make_controller(name, scenario, span="episode")
        return
    assert first_plan(f"{name}:span=episode", scenario).d.shape == (6,)
    ccgym.testing.check_controller(name, scenario, span="episode")


def test_clipping_or_an_update_ends_the_plan_and_is_counted():
    scenario = cart(steps=6, system={"u_limit": 0.6}, noise={"std": 0.01})
    whole, receding = (ccgym.make_controller("lqg", scenario, span=span) for span in ("episode", "horizon"))
    assert whole.act([3, 0]) < -0.6 and not whole.fell_back
    receding.act([3, 0])
    assert whole.act([2, 0]) == receding.act([2, 0]) and whole.fell_back
    whole.reset()
    whole.act([0.1, 0])
    whole.update(**{"cost.x_ref": 0.2})
    whole.act([0.1, 0])
    assert whole.fell_back


def test_without_a_whole_plan_it_replans():
    """The drift wins in the end, which no plan of three steps sees at the start."""
    keys = {"system": {"A": 1, "B": 1, "offset": 1}, "noise": {"std": 0.01}, "cost": {"Q": 1, "R": 1}}
    limits = [{"type": "box", "x_max": 5, "u_min": -0.5}]
    scenario = ccgym.Scenario(horizon=3, steps=20, x0=0, risk=0.1, constraints=limits, **keys)
    controller = ccgym.make_controller("separation:span=episode", scenario)
    assert controller.plan(0).status == "infeasible"
    assert controller.act(0) == pytest.approx(first_plan("separation", scenario).u0) and controller.fell_back


def test_an_attribute_that_is_set_after_the_base_is_built_reaches_the_whole_plan():
    class Seeded(ccgym.ChanceController):
        def __init__(self, scenario):
            super().__init__(scenario, span="episode")
            self.uses_seed = True

        def solve(self, problem):
            return problem.tighten(0.0, [[abs(problem.sample(b, 1)[0, 0])] for b in range(len(problem))])

    controller = Seeded(ccgym.load_scenario("corner").replace(steps=3))
    controller.reset_batch([1, 2])
    one, other = controller.act_batch(np.ones((2, 2)))
    assert not controller.fell_back.any() and np.all(one != other)
