"""Problems with no inside, no noise, no curvature or no width."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import ccgym
from cart import cart
from ccgym_controllers import ccgym_add_controllers
from simulation import simulate

METHODS = ["separation", "separation:solver=conic", "exponential", "icc", "allocation", "nominal", "saturated"]


def store(**changes):
    keys = {"system": {"A": 1, "B": -1}, "noise": {"std": 0}, "cost": {"Q": 0, "R": 1, "u_ref": 0.2}}
    limits = [{"type": "box", "x_min": 0, "u_min": 0}]
    return ccgym.Scenario(horizon=4, x0=0, risk=0.1, constraints=limits, **keys).replace(**changes)


@pytest.mark.slow
@pytest.mark.parametrize("x0", [0, 0.3])
@pytest.mark.parametrize("spec", METHODS)
def test_an_empty_store_is_feasible_and_not_broken(spec, x0):
    results = ccgym.evaluate(store(x0=x0, steps=80), [spec], episodes=1, jobs=1)
    (entry,) = results.summary()["controllers"]
    assert entry["fallback_steps"] == entry["step_violation"]["mean"] == 0
    assert results[spec].inputs.sum() == pytest.approx(x0, abs=1e-4)  # inputs are exact to the root of the gap


@pytest.mark.parametrize("solver", ["auto", "conic"])
def test_a_target_that_takes_all_of_the_input_is_reached(solver):
    def plan(target):
        limits = [{"type": "box", "u_min": -1}, {"type": "box", "x_min": target, "stages": [-1]}]
        return ccgym.make_controller("separation", store(constraints=limits), solver=solver).plan(0)

    assert plan(4).d == pytest.approx(-np.ones(4), abs=1e-5)
    assert plan(4.001).status == "infeasible"


def test_a_narrow_target_far_away():
    limits = [{"type": "box", "x_min": -1e-6, "x_max": 1e-6, "stages": [-1]}]
    controller = ccgym.make_controller("separation", store(x0=100, constraints=limits))
    assert controller.plan(100).d == pytest.approx(np.full(4, 25))


@pytest.mark.parametrize("spec", METHODS)
def test_a_pinned_input_under_noise(spec):
    limits = [{"type": "box", "u_min": [0.2, -5], "u_max": [0.2, 5], "x_min": [-9, 1]}]
    scenario = ccgym.load_scenario("corner").replace(constraints=limits, risk_per="horizon")
    plan = ccgym.make_controller(spec, scenario).plan(scenario.x0)
    assert plan.d[::2] == pytest.approx(0.2, abs=0.01 if spec == "icc" else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("spec", METHODS)
def test_a_linear_cost_is_bounded_by_the_rows(spec):
    cost = {"R": 0, "function": lambda x, u: cp.sum(u), "samples": 2}
    scenario = store(cost=cost, constraints=[{"type": "box", "u_min": -1, "u_max": 1}])
    assert ccgym.make_controller(spec, scenario).plan(0).cost == pytest.approx(-4, abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"penalty": cp.pos, "beta": 0.0}])
def test_icc_without_noise_is_nominal_on_an_ellipsoid(options):
    limits = [{"type": "ellipsoid", "Wx": 1, "bound": 0.1, "stages": [-1]}, {"type": "box", "u_min": -1}]
    scenario = cart(noise={"std": 0}, constraints=limits)
    nominal = ccgym.make_controller("nominal", scenario).plan(scenario.x0)
    assert ccgym.make_controller("icc", scenario, **options).plan(scenario.x0).cost == pytest.approx(nominal.cost, 1e-5)


def test_tube_keeps_its_risk_from_an_uncertain_state():
    plan = ccgym.make_controller("tube", "corner").plan([1, 1], covariance=np.eye(2))
    assert stats.norm.cdf(plan.mean[:2] / plan.std[:2]) == pytest.approx(0.1, abs=1e-6)


@pytest.mark.parametrize("distribution", [{}, {"distribution": "student-t", "dof": 5}])
def test_saturating_far_out_changes_nothing(distribution):
    scenario = cart(noise=distribution)
    costs = [ccgym.make_controller(spec, scenario).plan(scenario.x0).cost for spec in ("saturated:level=1e4", "lqg")]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


def test_estimates_of_the_past_noise_repeat_act_under_output_feedback():
    """After one step from a known state, the estimate of w(0) is what the filter added to the state."""
    scenario = cart(measurement={"C": [1, 0], "std": 0.1}, noise={"correlation": 0.8}, steps=2)
    controller = ccgym.make_controller("lqg", scenario)
    run = simulate(scenario, controller, 1)
    predicted = scenario.system.A @ scenario.x0 + scenario.system.B @ run.inputs[0, 0]
    w = np.array([0.5, 0]) * (run.observations[0, 1] - predicted[0])
    assert controller.plan(predicted + w, t=1, past_noise=[w]).u0 == pytest.approx(run.inputs[0, 1])


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["lmi:solver=conic", "icc:beta=0.01", "expectation", "nominal:solver=conic"])
def test_a_huge_ellipsoid_upsets_nothing(spec):
    def cost(bound):
        limits = [{"type": "box", "u_min": -0.2}, {"type": "ellipsoid", "Wx": 1, "bound": bound}]
        return ccgym.make_controller(spec, cart(constraints=limits)).plan([1, 0]).cost

    assert cost(3e38) == pytest.approx(cost(100), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ccgym_add_controllers())
def test_every_method_survives_an_escaping_plant(name):
    limits = [{"type": "box", "u_min": -1, "u_max": 1, "x_max": 5, "x_min": -5}]
    design = store(system={"A": 1.2}, noise={"std": 0.01}, cost={"Q": 1, "u_ref": 0}, constraints=limits, steps=24)
    plant = design.replace(system={"A": 1e9}, x0=0.1)
    with pytest.warns(UserWarning, match="plant"):
        (entry,) = ccgym.evaluate(design, [name], episodes=2, plant=plant, jobs=1).summary()["controllers"]
    assert (entry["status"], entry["diverged"]) == ("ok", 2)


def test_a_run_whose_only_cost_is_a_function_loads_again(tmp_path):
    scenario = store(cost={"Q": None, "R": None, "function": lambda x, u: cp.norm1(u - 0.1), "samples": 2}, steps=4)
    with pytest.warns(UserWarning, match="cost is tied"):
        results = ccgym.evaluate(scenario, ["lqg"], episodes=1, out=tmp_path)
    assert ccgym.load_results(tmp_path).summary() == results.summary()


@pytest.mark.parametrize("solver", ["stagewise", "conic"])
def test_a_row_that_holds_has_no_relief_whoever_solves(solver):
    class Keeping(ccgym.ChanceController):
        def solve(self, problem):
            self.solution = problem.tighten(2.0)
            return self.solution

    limits = [{"type": "box", "x_max": 301, "soft": 1e3}, {"type": "box", "u_min": -1}]
    keys = {"system": {"A": 1, "B": 1}, "noise": {"std": 0.01}, "cost": {"Q": 1, "R": 0.1, "x_ref": 300}}
    controller = Keeping(ccgym.Scenario(horizon=4, x0=302.5, risk=0.1, constraints=limits, **keys), solver=solver)
    controller.plan(302.5)
    (relief,) = controller.solution.relief
    assert relief[relief != 0] == pytest.approx([0.5 + 2 * 0.01], abs=1e-4)
