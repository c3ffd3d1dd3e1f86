"""On/off and staged inputs, against linear programs that are written out by hand."""

from itertools import groupby, product

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import linprog

import ccgym
from kiln import kiln

PRICES = np.array([[3.0, 1.0, 1.5], [1.0, 4.0, 2.0], [2.0, 1.2, 5.0], [0.5, 3.0, 1.0]])
GAINS, LEVELS = np.array([0.02, 0.05, 0.01]), ([0, 40, 100], [0, 30])


def basin(min_run, **changes):
    """Two staged pumps and one that modulates, against a steady draw."""
    return ccgym.Scenario(
        horizon=4,
        period=4,
        x0=501,
        risk=0.1,
        system={"A": 1, "B": [GAINS], "offset": -1.2, "inputs": ["a", "b", "c"]},
        actuator={"levels": dict(zip("ab", LEVELS)), "min": {"c": 0}, "max": {"c": 20}, "min_run": {"a": min_run}},
        noise={"std": 0},
        cost={"u_price": PRICES},
        constraints=[{"type": "box", "x_min": 500, "x_max": 503}],
    ).replace(**changes)


def cheapest(x, min_run, last, hold):
    costs, reach = {}, np.kron(np.tril(np.ones((4, 4))), GAINS)
    drawn = x - 1.2 * np.arange(1, 5)
    for a, b in product([last] if hold else LEVELS[0], LEVELS[1]):
        bounds = np.tile([(0.0, 100), (0, 30), (0, 20)], (4, 1, 1))
        bounds[: hold or (1 if a == last else min_run), 0], bounds[0, 1] = a, b
        rows, room = np.vstack([reach, -reach]), np.concatenate([503 - drawn, drawn - 500])
        costs[a, b] = linprog(PRICES.ravel(), rows, room, bounds=bounds.reshape(-1, 2)).fun or np.inf
    return min(costs.items(), key=lambda item: item[1])


@pytest.mark.parametrize("solver", ["stagewise", "conic"])
@pytest.mark.parametrize(("min_run", "past", "hold"), [(1, [0], 0), (3, [0], 0), (3, [40], 0), (3, [0, 40], 2)])
def test_a_plan_is_the_cheapest_over_the_first_levels(solver, min_run, past, hold):
    controller = ccgym.make_controller("separation", basin(min_run), solver=solver)
    for x in (500.1, 500.9, 502.4):
        plan = controller.plan(x, previous_input=[[a, 0, 0] for a in past])
        first, cost = cheapest(x, min_run, past[-1], hold)
        assert plan.cost == pytest.approx(cost, rel=1e-5) and plan.u0[:2] == pytest.approx(first, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["separation", "nominal", "allocation", "adaptive"])
def test_inputs_are_on_their_levels_and_stay_for_min_run_even_in_fallbacks(spec):
    scenario = basin(3, steps=16, noise={"std": 0.6}, risk_per="step")
    outcome = ccgym.evaluate(scenario, [spec], 6, jobs=1)[spec]
    assert outcome.fell_back.any() or spec == "nominal"
    assert np.count_nonzero(np.diff(outcome.inputs[..., 0])) >= 4
    for inputs in outcome.inputs:
        assert set(inputs[:, 0]) <= set(LEVELS[0]) and set(inputs[:, 1]) <= set(LEVELS[1])
        runs = [len(list(run)) for _, run in groupby([0, 0, 0, *inputs[:, 0]])]
        assert min(runs[:-1], default=3) >= 3
        assert inputs[:, 2].min() >= 0 and inputs[:, 2].max() <= 20


def test_a_reported_trip_starts_a_run_of_its_own():
    controller = ccgym.make_controller("separation", basin(3, u_before=[100, 0, 0]))
    controller.act(500.0)
    assert controller.act(500.0, applied=[0.3, np.nan, np.nan])[0] == 0
    assert controller.act(499.0)[0] == 0
    assert controller.act(498.0)[0] == 100


@pytest.mark.parametrize(
    ("spec", "changes"), [("separation", {"replan_every": 2}), ("separation:span=episode", {}), ("lqg", {})]
)
def test_levels_are_refused_where_a_later_input_would_be_applied(spec, changes):
    with pytest.raises(ccgym.Unsupported, match=r"actuator\.levels"):
        ccgym.make_controller(spec, basin(1, **changes))


def test_the_safety_filter_refuses_levels():
    with pytest.raises(ccgym.Unsupported, match=r"actuator\.levels"):
        ccgym.SafetyFilter(gym.make("ccgym/LinearGaussian-v0", scenario=basin(1)))


QUADRATIC = {"u_price": None, "R_move": None, "Q": [1, 0], "R": 1e-7, "x_ref": [899, 700], "u_ref": 10_000}


def test_act_never_leaves_the_range_and_results_say_that_it_was_cut():
    keys = {"cost": QUADRATIC, "actuator": {"min": 9900, "max": 10_300}, "constraints": [], "steps": 6, "period": None}
    results = ccgym.evaluate(kiln(**keys, replan_every=6), ["lqg", "separation:risk=0.4"], 20, jobs=1)
    for outcome in results.values():
        assert outcome.inputs.min() == 9900 and outcome.inputs.max() <= 10_300
    assert any("clipped" in note for note in results["separation:risk=0.4"].notes)
    assert not results.summary()["controllers"][1]["closed_loop"]


@pytest.mark.slow
def test_a_tube_keeps_the_actuator_as_it_does_the_same_box():
    floor, box = {"type": "box", "x_min": {"gas": 900}}, {"type": "box", "u_min": 9000, "u_max": 11_500}
    keys = {"cost": QUADRATIC, "period": None}
    scenarios = (
        kiln(**keys, constraints=[floor, box]),
        kiln(**keys, constraints=[floor], actuator={"min": 9000, "max": 11_500}),
    )
    boxed, limited = (ccgym.make_controller("tube", scenario).plan([912, 703]) for scenario in scenarios)
    assert limited.inputs == pytest.approx(boxed.inputs, rel=1e-5) and boxed.inputs.min() < 9500
