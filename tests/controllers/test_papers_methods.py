import cvxpy as cp
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import logsumexp

import ccgym
from cart import cart
from ccgym_controllers import allocation, exponential, icc
from paper_program import PaperProgram
from simulation import in_plan_order, near_mean, simulate, to_its_end

SPRING_MASS = ccgym.load_scenario("spring-mass")
ROUND = {"type": "ellipsoid", "Wx": 1, "bound": 1.0}


def plan(spec, scenario=SPRING_MASS, **options):
    return ccgym.make_controller(spec, scenario, **options).plan(scenario.x0)


def test_lqg_is_the_riccati_law():
    A, B, Q, R = SPRING_MASS.system.A, SPRING_MASS.system.B, SPRING_MASS.cost.Q[0], np.eye(3)
    P, gains = Q, []
    for _ in range(5):
        gains.insert(0, -np.linalg.solve(B.T @ P @ B + R, B.T @ P @ A))
        P = Q + A.T @ P @ (A + B @ gains[0])
    scenario = to_its_end(SPRING_MASS)
    run = simulate(scenario, ccgym.make_controller("lqg", scenario), 3)
    assert np.allclose(run.inputs, np.einsum("tij,etj->eti", gains, run.observations[:, :-1]))


def test_separation_matches_the_papers_program_away_from_x0():
    baseline, controller = PaperProgram(SPRING_MASS).separation(), ccgym.make_controller("separation", SPRING_MASS)
    for x in np.random.default_rng(0).normal(0, 0.3, (3, 8)):
        assert controller.plan(x).cost == pytest.approx(baseline.cost(x), rel=1e-6)


def test_separation_keeps_a_users_split():
    split = np.random.default_rng(0).dirichlet(np.ones(70)) * 0.1
    found = plan("separation", split=split)
    slack = found.mean + stats.norm.isf(split) * found.std
    assert -1e-7 < slack.max() <= 1e-9


def test_rows_come_by_step_then_in_the_files_order():
    labels = plan("separation").labels
    assert [labels[i] for i in (0, 4, 8, 11, 14)] == [
        "d1 <= 10 at step 0",
        "d1 >= -10 at step 0",
        "u1 <= 0.1 at step 0",
        "u1 >= -0.1 at step 0",
        "d1 <= 10 at step 1",
    ]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("separation:split=0.6", "not convex"),
        ("separation:split=0.01", "sum to the risk"),
        ("separation:split=0", "above 0"),
        ("separation:split=[0.01,0.02]", "or 70"),
        ("separation:feedback=best", "optimal, lqr, none"),
        ("separation:feedback=[1,2]", r"shape \(3, 8\)"),
        ("separation:solver=fast", "auto or conic"),
        ("separation:risk=10", "between 0 and 1"),
        ("exponential:t=-1", "above 0"),
        ("exponential:t=big", "a number"),
        ("icc:beta=0", "above 0"),
        ("icc:beta=nan", "NaN"),
        ("icc:penalty=square", "function"),
        ("allocation:iterations=-1", "whole number"),
        ("joint:samples=1000", "power of 2"),
        ("scenario:samples=0", "whole number"),
        ("saturated:level=0", "above 0"),
        ("expectation:beta=inf", "finite"),
    ],
)
def test_bad_options_are_named(spec, message):
    with pytest.raises(ccgym.InputError, match=message):
        ccgym.make_controller(spec, SPRING_MASS)


def test_an_even_share_above_a_half_is_not_convex():
    with pytest.raises(ccgym.Unsupported, match="not convex"):
        ccgym.make_controller("separation", ccgym.load_scenario("corner").replace(risk=0.6))


def test_the_default_exponential_is_cheap_and_within_the_risk():
    found = plan("exponential")
    assert found.cost <= 2.405
    noisy = found.std > 1e-9
    assert np.sum(np.exp(-((found.mean[noisy] / found.std[noisy]) ** 2) / 2)) <= 0.1  # the bound at the best t
    assert found.mean.max() <= 0


def test_exponential_with_a_t_per_row_is_the_papers_condition():
    t = np.random.default_rng(0).uniform(80, 300, 70)

    class Papers(ccgym.ChanceController):
        def constrain(self, rows):
            exponents = cp.multiply(t, rows.mean) + cp.multiply(t**2 / 2, cp.square(rows.std))
            return [cp.log_sum_exp(exponents) <= np.log(rows.risk)]

    found = plan("exponential", t=t)
    assert logsumexp(t * found.mean + (t * found.std) ** 2 / 2) == pytest.approx(np.log(0.1), abs=1e-5)
    assert found.cost == pytest.approx(Papers(SPRING_MASS).plan(SPRING_MASS.x0).cost, rel=1e-6)


def test_icc_meets_the_integral_that_defines_it():
    beta = np.linspace(0.0005, 0.002, 70)
    found = plan("icc", beta=beta)
    excess = [
        integrate.quad(stats.norm(mean, std).sf, 0, 0.5, points=[abs(mean)])[0] if std > 1e-6 else max(mean, 0)
        for mean, std in zip(found.mean[-28:], found.std[-28:])
    ]
    assert np.max(excess / beta[-28:]) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("x", [-7.5, -2.0, -0.01, 0.0, 0.3, 3.1, 9.0, 25.0])
def test_the_icc_margin_inverts_the_expected_excess(x):
    excess = integrate.quad(stats.norm.sf, x, x + 20, epsabs=0, epsrel=1e-13)[0]
    value, slope, *_ = icc.margin(40.0, 0.0, 40.0 * excess)
    assert value / 40 == pytest.approx(x, abs=1e-11)
    assert slope == pytest.approx(stats.norm.pdf(x) / stats.norm.sf(x), rel=1e-9, abs=1e-10)


def test_the_default_icc_breaks_a_row_of_lqgs_spread_at_its_share():
    found = plan("icc", ccgym.load_scenario("corner"))
    assert stats.norm.cdf(found.mean[:2] / found.std[:2]) == pytest.approx(0.1, abs=1e-6)


@pytest.mark.parametrize("margin", [exponential.margin, icc.margin, allocation.bounding_margin])
@pytest.mark.parametrize("point", [(0.3, 0.02, 0.01), (0.05, 1e-6, 0.2), (2.0, 0.3, 1e-5)])
def test_margins_give_their_true_derivatives(margin, point):
    values = margin(*point)
    for axis in (0, 1):
        step = 1e-5 * point[axis] * np.eye(3)[axis]
        change = (np.array(margin(*(point + step))) - margin(*(point - step))) / (2 * step[axis])
        noise = 1e-9 * abs(values[0]) / point[axis]
        assert change[0] == pytest.approx(values[1 + axis], rel=1e-4, abs=noise)
        assert change[1 + axis] == pytest.approx(values[3 + axis], rel=1e-4, abs=1e-9)


def test_icc_bounds_the_mean_excess_of_an_ellipsoid():
    scenario = to_its_end(cart(constraints=[ROUND | {"stages": [-1], "bound": 0.1}]))
    run = simulate(scenario, ccgym.make_controller("icc", scenario, beta=0.01, samples=1000), 50_000)
    assert np.maximum(run.excess[:, -1], 0).mean() == pytest.approx(0.01, rel=0.2)
    assert np.maximum(simulate(scenario, ccgym.make_controller("lqg", scenario), 2000).excess[:, -1], 0).mean() > 0.05


def test_icc_with_a_users_penalty():
    scenario = to_its_end(cart(constraints=[{"type": "box", "x_max": [0.4, np.inf], "stages": [-1]}]))
    squared = ccgym.make_controller(
        "icc", scenario, beta=0.002, penalty=lambda eta: cp.square(cp.pos(eta)), samples=2000
    )
    found = squared.plan(scenario.x0)
    exact = stats.norm(found.mean[0], found.std[0]).expect(np.square, lb=0)
    assert exact == pytest.approx(0.002, rel=0.15)
    ramp = plan("icc", scenario, beta=0.01, penalty=cp.pos, samples=2000)
    assert ramp.cost == pytest.approx(plan("icc", scenario, beta=0.01).cost, rel=0.01)


def test_icc_keeps_rows_exact_beside_an_ellipsoid():
    box = {"type": "box", "u_min": -0.3}
    mixed = plan("icc", cart(constraints=[box, ROUND | {"bound": 50}]), beta=0.01)
    assert mixed.cost == pytest.approx(plan("icc", cart(constraints=[box]), beta=0.01).cost, rel=1e-6)


@pytest.mark.parametrize("extra", [[], [{"type": "box", "u_min": -1.6}], [{"type": "box", "u_min": -50}]])
def test_lmi_holds_on_the_whole_ball_and_no_further(extra):
    scenario = cart(
        noise={"std": 0.03}, constraints=[ROUND | {"stages": [1, 2], "bound": 1.0, "Wx": [1.2, 0.1]}, *extra]
    )
    found, (A, B) = plan("lmi", scenario), (scenario.system.A, scenario.system.B)
    assert found.cost == pytest.approx(plan("lmi", scenario, solver="conic").cost, rel=1e-6)
    assert found.cost > 1.0001 * plan("lqg", scenario).cost
    w = np.random.default_rng(0).normal(size=(100_000, 6))
    w *= 0.03 * np.sqrt(stats.chi2.isf(0.1, 6)) / np.linalg.norm(w, axis=1, keepdims=True)
    u, x, worst = w @ found.G.T + found.d, scenario.x0, 0.0
    for t in range(3):
        x = x @ A.T + u[:, [t]] @ B.T + w[:, 2 * t : 2 * t + 2]
        worst = max(worst, np.max(x**2 @ [1.2, 0.1]) * (t > 0))
    assert 0.99 < worst <= 1 + 1e-6


@pytest.mark.parametrize(("u_max", "solver"), [(15, "structured"), (0.6, "clarabel")])
def test_lmi_on_large_ellipsoids_beside_rows(u_max, solver):
    budget = {"type": "ellipsoid", "over": "horizon", "Wx": 1}
    limits = [budget | {"bound": 3.2}, budget | {"Wu": 1, "bound": 4.2}, {"type": "box", "u_min": -u_max}]
    scenario = cart(horizon=5, noise={"std": 0.02}, cost={"R": 3}, constraints=limits)
    controller = ccgym.make_controller("lmi", scenario)
    found = controller.plan(scenario.x0)
    assert found.cost == pytest.approx(plan("lmi", scenario, solver="conic").cost, rel=1e-6)
    assert found.cost > 1.001 * plan("lqg", scenario).cost
    assert set(+controller.solves) - {"unconstrained"} == {solver}


def test_lmi_solves_nothing_where_the_budget_is_slack():
    controller = ccgym.make_controller("lmi", ccgym.load_scenario("spring-mass-budget"))
    controller.plan(controller.scenario.x0)
    assert +controller.solves == {"unconstrained": 1}


@pytest.mark.parametrize("solver", ["auto", "conic"])
@pytest.mark.parametrize("bound", [0.5, 1.3])
def test_an_ellipsoid_that_cannot_be_kept_is_named(bound, solver):
    found = plan(
        "lmi", cart(constraints=[{"type": "ellipsoid", "Wx": 1, "bound": bound, "name": "ball"}]), solver=solver
    )
    assert found.status == "infeasible"
    assert "ball" in found.shortfalls[0].label


@pytest.mark.slow
def test_the_budget_on_the_edge_of_feasibility_gets_a_status():
    scenario = ccgym.load_scenario("spring-mass-budget-tight").replace(**{"constraints.0.bound": 3.0})
    assert plan("lmi", scenario).status == "infeasible"


def test_expectation_agrees_with_simulation():
    limits = [{"type": "box", "u_min": -0.4, "stages": [0]}, ROUND | {"stages": [-1], "bound": 0.3}]
    scenario = to_its_end(cart(constraints=limits))
    run = simulate(scenario, ccgym.make_controller("expectation", scenario, beta=[0.02, -0.05]), 50_000)
    assert near_mean(in_plan_order(run.excess)[:, 1], -0.05)
    assert in_plan_order(run.excess)[0, 0] == pytest.approx(0.02, abs=1e-6)
    rows_only = plan("expectation", ccgym.load_scenario("corner"), beta=-0.1)
    assert rows_only.mean.max() == pytest.approx(-0.1, abs=1e-6)
