"""A plugin's `constrain`: linear conditions reach our solvers however they are spelt, and no others do."""

import cvxpy as cp
import numpy as np
import pytest

import ccgym
from ccgym.solvers.conic import program, responses

SCENARIO = ccgym.load_scenario("spring-mass").replace(horizon=4, risk_per="step")


def through_a_variable(rows):
    spread = cp.Variable(len(rows))
    return [rows.std <= spread, rows.mean + 2 * spread <= 0]


def through_an_equality(rows):
    room = cp.Variable(len(rows), nonneg=True)
    return [rows.mean + room == 0, 2 * rows.std <= room]


TWO_SIGMA = [
    lambda rows: [rows.mean + 2 * rows.std <= 0],
    lambda rows: [-rows.mean / 2 >= rows.std],
    lambda rows: [cp.NonNeg(-cp.multiply(rows.mean + rows.std + rows.std, 1 / rows.scale))],
    lambda rows: [rows.mean[i] + 2 * rows.std[i] <= 0 for i in range(len(rows))],
    lambda rows: [cp.max(rows.mean + 2 * rows.std) <= 0],
    lambda rows: [cp.sum(cp.pos(rows.mean + 2 * rows.std)) <= 0],
    lambda rows: [np.eye(len(rows))[::-1] @ (rows.mean + 2 * rows.std) <= 0, rows.mean + rows.std <= 1],
    through_a_variable,
    through_an_equality,
]
OTHER_LINES = [
    lambda rows: [rows.mean[rows.on_input] + 3 * rows.std[rows.on_input] + 0.01 <= 0],
    lambda rows: [rows.mean + cp.maximum(3 * rows.std, 0.05) <= 0],
    lambda rows: [rows.mean <= 0, rows.std[rows.on_input] <= 0.01],
    lambda rows: [cp.abs(rows.mean[-1] + 0.2) + rows.std[-1] <= 0.05],
]
NOT_LINES = [
    lambda rows: [rows.mean + 40 * cp.square(rows.std) <= 0],
    lambda rows: [rows.mean + cp.sum(rows.std) / 20 <= 0],
    lambda rows: [rows.mean + 2 * cp.norm(rows.noise, axis=1) <= 0],
    lambda rows: [cp.sum(cp.pos(rows.mean + 2 * rows.std)) <= 0.01],
    lambda rows: [rows.mean + cp.Parameter(nonneg=True, value=2) * rows.std <= 0],
]


def planned(condition, scenario=SCENARIO, **options):
    method = type("Method", (ccgym.ChanceController,), {"constrain": staticmethod(condition)})(scenario, **options)
    return method.plan(scenario.x0), set(+method.solves)


@pytest.mark.parametrize("condition", TWO_SIGMA)
def test_each_spelling_is_the_same_factor(condition):
    factor = type("Factor", (ccgym.TighteningController,), {"factor": lambda *_: 2})(SCENARIO)
    plan, solvers = planned(condition)
    assert solvers == {"structured"}
    assert plan.cost == pytest.approx(factor.plan(SCENARIO.x0).cost, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["stagewise"])
@pytest.mark.parametrize("condition", OTHER_LINES)
def test_other_linear_conditions_agree_with_clarabel(condition, solver):
    plan, solvers = planned(condition, solver=solver)
    assert solvers == {"structured"}
    assert plan.cost == pytest.approx(planned(condition, solver="conic")[0].cost, rel=1e-6)
    assert plan.cost > 1.0001 * planned(lambda rows: [])[0].cost


@pytest.mark.slow
@pytest.mark.parametrize("condition", NOT_LINES)
def test_other_conditions_go_to_clarabel_and_every_form_agrees(condition, monkeypatch):
    plan, solvers = planned(condition)
    assert solvers == {"clarabel"}
    monkeypatch.setattr(program, "LEAST_SCREENED", 0)
    assert planned(condition)[0].cost == pytest.approx(plan.cost, rel=1e-6)
    monkeypatch.setattr(responses, "INPUTS_PER_VARIABLE", 0)
    assert planned(condition)[0].cost == pytest.approx(plan.cost, rel=1e-6)


def test_a_cone_that_matters_only_after_the_first_solve_is_added(monkeypatch):
    """Under LQG the state's bound is slack. It binds once the input's bound has slowed the plant."""
    limits = [{"type": "box", "x_max": 0.1, "stages": [-1]}, {"type": "box", "u_min": -0.3}]
    keys = {"system": {"A": 1, "B": 1}, "noise": {"std": 0.03}, "cost": {"Q": 1, "R": 3}, "constraints": limits}
    scenario = ccgym.Scenario(horizon=8, x0=1, risk=0.1, **keys)

    def condition(rows):
        return [rows.mean + 60 * cp.square(rows.std) <= 0]

    whole = planned(condition, scenario)[0]
    monkeypatch.setattr(program, "LEAST_SCREENED", 0)
    screened = planned(condition, scenario)[0]
    assert screened.cost == pytest.approx(whole.cost, rel=1e-7)
    assert np.max(screened.mean + 60 * screened.std**2) == pytest.approx(0, abs=1e-6)
