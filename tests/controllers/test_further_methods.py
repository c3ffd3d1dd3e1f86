import numpy as np
import pytest
from scipy import stats

import ccgym
from cart import cart
from simulation import in_plan_order, near_mean, simulate, to_its_end

PAPER = ccgym.load_scenario("spring-mass-paper")
CORNER = ccgym.load_scenario("corner")
RENDEZVOUS = ccgym.load_scenario("rendezvous")
WALK = ccgym.Scenario(
    horizon=4,
    steps=4,
    replan_every=4,
    x0=0,
    system={"A": 1, "B": 1},
    noise={"std": 1},
    cost={"Q": 1, "R": 1, "x_ref": -2},
)


def plan(spec, scenario, **options):
    return ccgym.make_controller(spec, scenario, **options).plan(scenario.x0)


def run(spec, scenario, episodes, **options):
    return simulate(scenario, ccgym.make_controller(spec, scenario, **options), episodes)


def violation(simulated):
    return np.mean((simulated.excess > 1e-7).any(axis=(1, 2)))


def boole(found):
    return np.sum(stats.norm.sf(-found.mean / np.maximum(found.std, 1e-12)))


def test_allocation_uses_its_risk():
    assert plan("allocation", PAPER).cost <= 2.3850
    assert 0.08 <= violation(run("allocation", PAPER, 20_000)) <= 0.10


def test_every_iterate_of_allocation_is_feasible_and_no_worse():
    plans = [plan("allocation", PAPER, iterations=k) for k in range(7)]
    assert plans[0].cost == plan("separation", PAPER).cost
    assert all(boole(found) <= 0.1 + 1e-6 for found in plans)
    assert np.all(np.diff([found.cost for found in plans]) <= 0)


def test_allocation_finds_the_least_total_risk_of_an_open_loop_plan():
    def status(spec, risk):
        return plan(spec, RENDEZVOUS.replace(risk=risk), feedback="none").status

    assert [status("allocation", risk) for risk in (0.14, 0.1342, 0.1340, 0.13)] == 2 * ["optimal"] + 2 * ["infeasible"]
    assert {status("separation", risk) for risk in (0.14, 0.5, 0.99)} == {"infeasible"}


def test_allocation_finds_a_feedback_where_the_even_split_has_none():
    scenario = RENDEZVOUS.replace(risk=1e-4)
    assert plan("separation", scenario).status == "infeasible"
    assert boole(plan("allocation", scenario)) <= 1e-4 * (1 + 1e-5)


def test_allocation_on_clarabel():
    scenario = cart(constraints=[{"type": "box", "x_max": 1.5, "u_min": -0.3}])
    fast, conic = (plan("allocation", scenario, solver=solver).cost for solver in ("auto", "conic"))
    assert fast == pytest.approx(conic, rel=1e-5)
    assert fast < plan("separation", scenario).cost


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "feedback"),
    [
        (PAPER, "optimal"),
        (RENDEZVOUS, "optimal"),
        (RENDEZVOUS.replace(risk=0.14), "none"),
        (WALK.replace(risk=0.06, constraints=[{"type": "box", "x_min": -4, "x_max": 4}]), "none"),  # Boole: 0.071
        (to_its_end(CORNER.replace(risk_per="horizon", noise={"correlation": 0.95})), "none"),
        (to_its_end(CORNER.replace(risk_per="horizon", constraints=2 * [{"type": "box", "x_min": 1}])), "lqr"),
    ],
)
def test_joint_delivers_the_risk(scenario, feedback):
    assert violation(run("joint", scenario, 60_000, feedback=feedback)) == pytest.approx(
        scenario.budgets[0].risk, abs=0.005
    )
    joint, allocation = (plan(spec, scenario, feedback=feedback) for spec in ("joint", "allocation"))
    assert joint.cost <= (allocation.cost or np.inf)
    assert allocation.G is None or np.allclose(joint.G, allocation.G)


@pytest.mark.slow
def test_joint_is_exact_at_a_small_risk():
    walk = WALK.replace(risk=1e-4, constraints=[{"type": "box", "x_min": 0}])
    found, covariance = plan("joint", walk, feedback="none"), np.minimum.outer(*2 * [np.arange(1.0, 5)])
    kept = stats.multivariate_normal.cdf(np.zeros(4), found.mean, covariance, abseps=1e-8, releps=1e-8)
    assert 1 - kept == pytest.approx(1e-4, rel=0.02)


@pytest.mark.slow
def test_cantelli_holds_under_heavy_tails_where_separation_breaks():
    scenario = CORNER.replace(steps=2, risk=0.002, noise={"distribution": "student-t", "dof": 3, "covariance": 0.01})
    results = ccgym.evaluate(scenario, ["separation", "cantelli"], episodes=5000, jobs=1).summary()
    assert [entry["constraints"][0]["verdict"] for entry in results["controllers"]] == ["broken", "held"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "noise", "rate"),
    [
        ("separation", {}, 0.1),
        ("nominal", {}, 0.5),
        ("scenario", {}, 0.1),
        ("scenario", {"samples": np.random.default_rng(0).exponential(0.3, (5000, 2))}, 0.1),
    ],
)
def test_share_of_steps_that_break_each_bound_of_the_corner(spec, noise, rate):
    scenario = CORNER.replace(noise=noise)
    simulated = run(spec, scenario, 80)
    broken = (simulated.excess[:, :, :2] > 0).mean(axis=1)
    assert near_mean(broken, rate, sigmas=3)
    assert not simulated.fell_back.any()
    if spec == "separation":
        stage = np.sum(simulated.observations[:, 1:-1] ** 2 + simulated.inputs[:, 1:] ** 2, axis=2)
        assert stage.mean() == pytest.approx(5.1, abs=0.1)


def test_the_sample_count_follows_from_the_risk():
    def count(scenario):
        controller = ccgym.make_controller("scenario", scenario)
        return controller.sample_count(controller.groups[0])

    assert (count(CORNER), count(CORNER.replace(risk=0.01)), count(PAPER)) == (9, 99, 149)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["corner", "dc-dc-converter", "spring-mass"])
def test_tube_stays_feasible_and_keeps_the_risk_at_every_step(name):
    scenario, episodes = ccgym.load_scenario(name).replace(steps=25, risk_per="row"), 400
    simulated = run("tube", scenario, episodes)
    assert not simulated.fell_back.any()
    rates = (simulated.excess > 1e-7).mean(axis=0)
    assert rates.max() < stats.binom.isf(0.01 / rates.size, episodes, 0.1) / episodes
    assert rates.max() > 0.05  # and the bounds matter


def test_tube_stays_feasible_where_replanning_from_the_state_does_not():
    scenario = CORNER.replace(steps=30, **{"constraints.0.u_max": 1.2})
    assert run("separation", scenario, 40).fell_back.any()
    assert not run("tube", scenario, 40).fell_back.any()


def test_saturated_inputs_never_leave_their_bounds():
    scenario = PAPER.replace(noise={"distribution": "student-t", "dof": 2.5})
    simulated = run("saturated", scenario, 10_000)
    assert np.all(np.abs(simulated.inputs) <= [0.1, 0.3, 0.15])
    assert np.any(np.abs(run("separation", scenario, 10_000).inputs) > [0.11, 0.31, 0.16])
    assert plan("saturated", scenario).cost < plan("saturated", scenario, feedback="none").cost
    assert simulated.costs.mean() < run("separation", scenario, 10_000, feedback="none").costs.mean()


@pytest.mark.slow
@pytest.mark.parametrize("distribution", ["gaussian", "uniform", "laplace"])
def test_saturated_plans_its_own_moments(distribution):
    scenario = PAPER.replace(noise={"distribution": distribution})
    found, simulated = plan("saturated", scenario), run("saturated", scenario, 30_000)
    rows = in_plan_order(simulated.excess)
    assert near_mean(simulated.costs, found.cost)
    assert near_mean(rows, found.mean)
    assert rows.std(axis=0) == pytest.approx(found.std, rel=0.03, abs=1e-7)
    w = simulated.observations[0, 1:] - simulated.observations[0, :-1] @ PAPER.system.A.T
    w -= simulated.inputs[0] @ PAPER.system.B.T
    assert simulated.inputs[0].ravel() == pytest.approx(found.G @ np.clip(w, -0.05, 0.05).ravel() + found.d)
