"""What must hold on any plant."""

import cvxpy as cp
import numpy as np
import pytest

import ccgym
from cart import cart
from random_problems import KINDS, both_solvers, further_problem, in_other_units, random_keys, random_problem

METHODS = ["lqg", "separation", "ellipsoidal", "exponential", "lmi", "icc", "allocation", "joint", "scenario"]


class FourSigma(ccgym.ChanceController):
    def constrain(self, rows):
        return [rows.mean + 4 * rows.std <= 0]


class FastFourSigma(ccgym.TighteningController):
    def factor(self, risk, count):
        return 4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(18))
def test_units_change_no_result(seed):
    rng = np.random.default_rng(seed)
    keys = random_keys(rng, ("plain", "singular", "unstable")[seed % 3]) | {"steps": 3}
    n, m = keys["system"]["B"].shape
    x_unit, u_unit = 10.0 ** rng.choice([-6, 6], n), 10.0 ** rng.choice([-6, 6], m)
    methods = [*METHODS, FourSigma, "separation:solver=conic"] if seed < 3 else METHODS[:7]
    one, other = (
        ccgym.evaluate(ccgym.Scenario(**k), methods, episodes=3, jobs=1)
        for k in (keys, in_other_units(keys, x_unit, u_unit))
    )
    for first, second in zip(one.summary()["controllers"], other.summary()["controllers"]):
        name = first["name"]
        assert first["status"] == second["status"] == "ok", name
        assert first["fallback_steps"] == second["fallback_steps"], name
        assert first["step_violation"] == second["step_violation"], name
        assert np.allclose(other[name].inputs / u_unit, one[name].inputs, atol=1e-4), name
        assert second["cost"]["mean"] == pytest.approx(first["cost"]["mean"], rel=1e-4, abs=1e-9), name


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_zero_noise_gives_nominal_mpc_and_no_violation(seed):
    keys = random_keys(np.random.default_rng(seed)) | {"noise": {"std": 0}, "steps": 8}
    box = keys["constraints"][0]
    box |= {"u_min": box["u_min"] * (seed % 2), "x_max": 2 * box["x_max"], "x_min": 2 * box["x_min"]}
    keys.pop("measurement", None)
    scenario = ccgym.Scenario(**keys | {"constraints": [box]})
    (n, m), N, A, B = scenario.system.B.shape, scenario.horizon, scenario.system.A, scenario.system.B
    x, u = cp.Variable((N + 1, n)), cp.Variable((N, m))
    bounds = [
        x[1:] <= box["x_max"][None],
        x[1:] >= box["x_min"][None],
        u <= box["u_max"][None],
        u >= box["u_min"][None],
    ]
    cost = cp.sum_squares(x @ np.sqrt(scenario.cost.Q[0])) + cp.sum_squares(u @ np.sqrt(scenario.cost.R[0]))
    nominal = cp.Problem(cp.Minimize(cost), [x[0] == scenario.x0, x[1:] == x[:-1] @ A.T + u @ B.T, *bounds])
    nominal.solve("CLARABEL", canon_backend="SCIPY")
    methods = [*METHODS[1:], "nominal", "cvar", "cantelli", "saturated", "separation:solver=conic"]
    for entry in ccgym.evaluate(scenario, methods, episodes=1, jobs=1).summary()["controllers"]:
        plan = ccgym.make_controller(entry["name"], scenario).plan(scenario.x0)
        assert plan.cost == pytest.approx(nominal.value, rel=1e-6), entry["name"]
        assert entry["step_violation"]["mean"] == 0, entry["name"]


def test_braking_at_full_force_up_to_a_wall_never_falls_back():
    limits = [{"type": "box", "x_max": [0, np.inf], "u_min": -0.3, "u_max": 0.3}]
    scenario = cart(
        x0=[-6, 0], horizon=15, steps=25, noise={"std": 0}, cost={"Q": [50, 0], "R": 0.01}, constraints=limits
    )
    (entry,) = ccgym.evaluate(scenario, ["separation"], episodes=1, jobs=1).summary()["controllers"]
    assert entry["fallback_steps"] == entry["step_violation"]["mean"] == 0


@pytest.mark.parametrize("solver", ["auto", "conic"])
@pytest.mark.parametrize("value", [0.0, 0.2])
def test_equal_bounds_pin_an_input(value, solver):
    scenario = ccgym.load_scenario("corner").replace(
        steps=4, constraints=[{"type": "box", "u_min": [value, 0], "u_max": [value, 5]}]
    )
    (entry,) = ccgym.evaluate(scenario, [f"separation:solver={solver}"], episodes=3, jobs=1).summary()["controllers"]
    assert entry["fallback_steps"] == entry["step_violation"]["mean"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("huge", [1e12, 3e38])
@pytest.mark.parametrize(
    "spec",
    ["separation", "exponential:t=100", "exponential", "icc", "allocation", "separation:solver=conic", "saturated"],
)
def test_a_huge_bound_counts_as_a_row_and_upsets_nothing(spec, huge):
    usual = ccgym.load_scenario("spring-mass")
    wide = usual.replace(
        **{"constraints.0.x_max": 4 * [huge] + 4 * [np.inf], "constraints.0.x_min": 4 * [-huge] + 4 * [-np.inf]}
    )
    one, other = (ccgym.make_controller(spec, s).plan(s.x0) for s in (usual, wide))
    assert other.cost == pytest.approx(one.cost, rel=1e-6)


def test_the_two_depths_of_plugin_agree():
    scenario = ccgym.load_scenario("spring-mass")
    slow, fast = FourSigma(scenario, solver="conic"), FastFourSigma(scenario)
    assert slow.plan(scenario.x0).cost == pytest.approx(fast.plan(scenario.x0).cost, rel=1e-7)
    assert (+slow.solves, +fast.solves) == ({"clarabel": 1}, {"structured": 1})


def test_a_condition_is_compiled_once():
    calls = []

    class Counting(FourSigma):
        def constrain(self, rows):
            calls.append(rows.labels)
            return super().constrain(rows)

    ccgym.evaluate(ccgym.load_scenario("spring-mass").replace(steps=4), [Counting], episodes=2, jobs=1)
    assert [len(labels) for labels in calls] == [70]


@pytest.mark.parametrize(
    ("condition", "message"),
    [(lambda rows: [rows.mean <= rows.std], "convex"), (lambda rows: rows.mean <= 0, "list of cvxpy constraints")],
)
def test_a_wrong_condition_is_explained(condition, message):
    wrong = type("Wrong", (ccgym.ChanceController,), {"constrain": staticmethod(condition)})
    with pytest.raises((TypeError, ValueError), match=message):
        wrong(ccgym.load_scenario("corner")).plan([1, 1])


def test_a_margin_that_numba_cannot_compile_goes_to_clarabel():
    class Slow(ccgym.ChanceController):
        def solve(self, problem):
            return problem.smooth(lambda std, share, k: (FastFourSigma.factor(None, 0, 0) * std, 4.0, 0.0, 0.0, 0.0), 0)

    scenario = ccgym.load_scenario("corner")
    slow = Slow(scenario)
    assert slow.plan(scenario.x0).cost == pytest.approx(FastFourSigma(scenario).plan(scenario.x0).cost, rel=1e-6)
    assert +slow.solves == {"handed_over": 1, "clarabel": 1}


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["stagewise"])
@pytest.mark.parametrize("problem", [random_problem, further_problem])
@pytest.mark.parametrize("seed", range(30))  # each kind of problem with each method
def test_the_solvers_agree(seed, problem, solver):
    case = both_solvers(seed, solver, problem)
    assert case.fast.status == case.conic.status != "failed"
    assert case.cost_difference <= 1e-6


def test_a_stalled_conic_solve_does_not_cost_more():
    assert both_solvers(1742, "stagewise").cost_difference <= 1e-6


def test_the_conic_path_does_not_move_in_a_row_that_only_lacks_a_tangent():
    assert both_solvers(273, "stagewise", further_problem).cost_difference <= 1e-8


@pytest.mark.slow
def test_the_conic_path_gets_past_large_multipliers_at_the_edge_of_feasibility():
    case = both_solvers(1186, "stagewise")
    assert case.fast.status == case.conic.status == "optimal"
    assert case.cost_difference <= 1e-6


@pytest.mark.slow
def test_few_problems_are_handed_to_clarabel():
    handed_over = 0
    for seed in range(60, 460):
        if KINDS[seed % len(KINDS)] in ("barely feasible", "infeasible"):  # finding the edge is slow
            continue
        _, scenario, spec, x = random_problem(seed)
        controller = ccgym.make_controller(spec, scenario)
        controller.plan(x)
        handed_over += controller.solves["handed_over"] > 0
    assert handed_over < 3  # of 267
