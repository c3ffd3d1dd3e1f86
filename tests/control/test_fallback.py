import json
from pathlib import Path

import numpy as np
import pytest

import ccgym
from cart import cart
from ccgym.solvers.conic import clarabel
from simulation import in_plan_order, near_mean, simulate, to_its_end

FAR = ccgym.load_scenario("spring-mass").replace(x0=[0, 0, 0, 30, 0, 0, 0, 0])
UNSTABLE = ccgym.Scenario(
    horizon=50,
    x0=0.3,
    risk=0.1,
    system={"A": 2, "B": 1},
    noise={"std": 0.01},
    cost={"Q": 1, "R": 1},
    constraints=[{"type": "box", "u_min": -1, "u_max": 1}],
)
PAPERS = ["separation", "ellipsoidal", "exponential", "lmi", "icc"]


@pytest.mark.slow
@pytest.mark.parametrize("spec", [*PAPERS, "separation:solver=conic", "allocation", "joint", "saturated"])
def test_an_infeasible_plan_names_the_rows_at_fault(spec):
    plan = ccgym.make_controller(spec, FAR).plan(FAR.x0)
    assert plan.status == "infeasible"
    assert all(shortfall.label.startswith("d") for shortfall in plan.shortfalls)
    assert plan.shortfalls[0].label in plan.message
    # No allowed input moves a mass by more than 0.2 in the first step, so that miss is known.
    (first,) = [s.amount for s in plan.shortfalls if (s.label, s.step) == ("d4 <= 10", 0)]
    assert first == pytest.approx((FAR.system.A @ FAR.x0)[3] - 10, abs=3 if spec == "saturated" else 0.6)


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["separation", "separation:solver=conic", "separation:feedback=lqr", "exponential"])
def test_the_fallback_keeps_inputs_inside_and_is_counted(spec):
    results = ccgym.evaluate(FAR.replace(steps=6), [spec], episodes=3, jobs=1)
    assert results.summary()["controllers"][0]["fallback_steps"] == 18
    assert np.all(np.abs(results[spec].inputs) <= np.array([0.1, 0.3, 0.15]) * (1 + 1e-6))
    assert np.abs(results[spec].inputs).max() > 0.29  # and it is no silent zero


def test_the_last_good_plan_goes_on_while_it_has_steps():
    scenario = cart(constraints=[{"type": "box", "x_max": [1.5, np.inf], "u_min": -0.5, "u_max": 0.5}])
    controller, A, B = ccgym.make_controller("separation", scenario), scenario.system.A, scenario.system.B
    plan, w = controller.plan(scenario.x0), np.array([[3.0, 0], [0.1, 0], [0, 0], [-9, 0], [0, 0]])
    controller.reset()
    x, inputs, flags = scenario.x0, [], []
    for kick in w:
        inputs.append(controller.act(x)[0])
        flags.append(controller.fell_back)
        x = A @ x + B[:, 0] * inputs[-1] + kick
    assert flags == [False, True, True, True, False]
    # Its second input is clipped to its bound, which its feedback then answers as it would a disturbance.
    wanted = plan.G @ w[:3].ravel() + plan.d
    assert wanted[1] < inputs[1] == -0.5
    w[1] += B[:, 0] * (inputs[1] - wanted[1])
    assert inputs[:3] == pytest.approx(np.clip(plan.G @ w[:3].ravel() + plan.d, -0.5, 0.5))
    assert inputs[3] == pytest.approx(-0.5, abs=1e-5)  # the relaxed plan pushes back as hard as it may


def test_a_relaxed_plan_runs_to_the_next_scheduled_one():
    scenario = to_its_end(FAR)
    controller = ccgym.make_controller("separation", scenario)
    assert simulate(scenario, controller, 5).fell_back.all()
    assert controller.solves["structured"] == 3  # with and without back-off, then relaxed


def test_a_stalled_solver_is_reported_and_falls_back(monkeypatch):
    monkeypatch.setitem(clarabel.SETTINGS, "max_iter", 1)
    scenario = ccgym.load_scenario("corner").replace(steps=2)
    controller = ccgym.make_controller("separation", scenario, solver="conic")
    plan = controller.plan(scenario.x0)
    assert (plan.status, plan.cost) == ("failed", None)
    assert "MaxIterations" in plan.message
    assert any("MaxIterations" in note for note in controller.notes)
    assert simulate(scenario, controller, 1).fell_back.all()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"x0": 0.9},
        {"cost": {"Q": 0}, "constraints": [{"type": "box", "u_min": -1, "u_max": 1, "x_min": -2, "x_max": 2}]},
    ],
)
def test_an_unstable_plant_over_a_long_horizon(changes):
    scenario = to_its_end(UNSTABLE.replace(**changes))
    controller = ccgym.make_controller("separation", scenario)
    plan, run = controller.plan(scenario.x0), simulate(scenario, controller, 2000)
    assert near_mean(run.costs, plan.cost)
    assert near_mean(in_plan_order(run.excess), plan.mean, sigmas=4.5)
    assert np.abs(run.observations).max() < 3
    if not changes:  # no bound binds, and the Riccati equation has the root 2 + sqrt(5)
        assert plan.u0 == pytest.approx(-0.3 * (1 + np.sqrt(5)) / 2)
        assert plan.cost == pytest.approx((2 + np.sqrt(5)) * (0.3**2 + 50 * 0.01**2), rel=2e-3)


@pytest.mark.slow
def test_a_state_that_no_input_can_hold_diverges():
    scenario = UNSTABLE.replace(x0=1.5, steps=2000)
    assert ccgym.make_controller("separation", scenario).plan(1.5).status == "failed"
    results = ccgym.evaluate(scenario, ["separation"], episodes=2, jobs=1)
    (entry,) = results.summary()["controllers"]
    assert (entry["status"], entry["diverged"]) == ("ok", 2)
    json.dumps(results.summary(), allow_nan=False)
    inputs = results["separation"].inputs[:, :400]
    assert inputs.min() >= -1 and inputs.max() < -0.98  # near 1e7 a plan backs off by its round-off


def test_the_last_resort_keeps_a_polytope_of_inputs():
    diamond = {"type": "polytope", "Hu": [[1, 1], [1, -1], [-1, 1], [-1, -1]], "b": 1}
    scenario = UNSTABLE.replace(horizon=3, system={"B": [[1, 0.5]]}, constraints=[diamond])
    controller = ccgym.make_controller("separation", scenario)
    assert np.abs(controller.act([1e30])).sum() == pytest.approx(1, abs=1e-6)
    assert controller.fell_back


def test_growth_beyond_double_precision_is_refused():
    with pytest.raises(ccgym.Unsupported, match="shorten the horizon"):
        ccgym.make_controller("lqg", UNSTABLE.replace(horizon=400, system={"A": 20}), feedback="none")


@pytest.mark.slow
def test_the_relaxed_plan_brings_a_cart_back():
    """To slow a pendulum's cart at its speed limit, the cart must first go faster. Put off, it runs away."""
    A = [[0, 1, 0, 0], [0, -0.1818, 2.6727, 0], [0, 0, 0, 1], [0, -0.4545, 31.1818, 0]]
    bounds = np.array([0.5, 0.45, 0.12, np.inf])
    pendulum = ccgym.Scenario(
        horizon=15,
        steps=150,
        x0=[-0.255, 0.45, -0.02, 0.1],
        risk=0.05,
        risk_per="step",
        system={"A": A, "B": [0, 1.8182, 0, 4.5455], "continuous": True, "dt": 0.05},
        noise={"std": [0.0005, 0.005, 0.0005, 0.01]},
        measurement={"C": [[1, 0, 0, 0], [0, 0, 1, 0]], "std": 0.002},
        cost={"Q": [100, 1, 10, 1], "R": 0.1, "terminal": "riccati"},
        constraints=[{"type": "box", "x_max": bounds, "x_min": -bounds, "u_max": 10, "u_min": -10}],
    )
    outcome = ccgym.evaluate(pendulum, ["separation"], episodes=2, jobs=1)["separation"]
    assert outcome.fell_back[:, 0].all() and not outcome.fell_back[:, -10:].any()
    assert np.abs(outcome.states[:, :, 0]).max() < 0.55  # the track ends at 0.5


WEAK_PUMP = ccgym.load_scenario(Path(__file__).parents[1] / "faults" / "weak-pump.toml")


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"system": {"delay": 1}}, {"replan_every": 3}])
def test_a_fallback_keeps_the_pump_in_its_range(changes):
    outcome = ccgym.evaluate(WEAK_PUMP.replace(**changes), ["separation"], 40, jobs=1)["separation"]
    assert outcome.fell_back.sum() > 10
    assert np.abs(outcome.inputs[outcome.fell_back]).max() == 0.5


@pytest.mark.slow
def test_an_old_plan_keeps_a_polytope_and_a_rate_of_inputs():
    """Two pumps in litres a second share a pipe, on a level in millimetres above the sea."""
    limits = [
        {"type": "box", "x_max": 251_000},
        {"type": "polytope", "Hu": [[1, 1], [-1, -1]], "b": 50},
        {"type": "rate", "du_min": -40, "du_max": 40},
    ]
    cost = {"Q": 1, "R": [10, 20], "x_ref": 252_000}
    scenario = WEAK_PUMP.replace(
        x0=250_000, system={"B": [[10, 10]]}, noise={"std": 300}, cost=cost, constraints=limits
    )
    outcome = ccgym.evaluate(scenario, ["separation"], 20, jobs=1)["separation"]
    assert outcome.fell_back.sum() > 10
    assert 49.999 < np.abs(outcome.inputs.sum(axis=2)).max() <= 50
    assert 39.999 < np.abs(np.diff(outcome.inputs, axis=1)).max() <= 40 + 1e-12
