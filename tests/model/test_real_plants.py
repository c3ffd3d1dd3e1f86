"""The keys for real plants, as the scenario reads them."""

import json
import pickle
import re

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import ccgym
from cart import A, B, cart
from ccgym import InputError
from ccgym.model.facts.describe import describe
from random_mixes import random_mix

pytestmark = pytest.mark.filterwarnings("error")

SMOOTH = {"A": [[0, 1], [0, 0]], "B": [0, 1], "continuous": True, "dt": 0.5}


def only(kind, **keys):
    return {"constraints": [{"type": kind, **keys}]}


@pytest.mark.parametrize("seed", range(20))
def test_every_key_survives_json_dotted_keys_and_a_pickle(seed):
    keys = random_mix(np.random.default_rng(seed)) | {"load": {"through": "B", "std": 0, "drift": 0}}
    scenario = ccgym.Scenario(**keys)
    plain = json.loads(json.dumps(scenario.to_dict()))
    tables = {name: table for name, table in plain.items() if isinstance(table, dict)}
    tables |= {f"constraints.{k}": table for k, table in enumerate(plain["constraints"])}
    dotted = {f"{name}.{key}": value for name, table in tables.items() for key, value in table.items()}
    for again in (ccgym.Scenario(**plain), scenario.replace(**dotted), pickle.loads(pickle.dumps(scenario))):
        assert again.to_dict() == plain
        for name in ("A", "B", "drift", "bounds", "y_ref", "u_price"):
            assert_array_equal(again.timetable.over(name, 0, 12), scenario.timetable.over(name, 0, 12))
    assert json.loads(json.dumps(describe(scenario), allow_nan=False))["period"] == scenario.period


def test_uses_tells_a_key_with_an_effect():
    idle = cart(control_horizon=3, system={"delay": 0}, cost={"R_move": 0, "preview": True}, load={"std": 0})
    busy = cart(control_horizon=2, system={"delay": 1}, cost={"R_move": 1, "preview": False}, load={"std": 1})
    busy = busy.replace(period=2, **only("rate", du_max=[0, 1], soft=2, judged=False, u_before=1))
    keys = "control_horizon system.delay cost.R_move cost.preview load period u_before constraints.soft"
    for key in [*keys.split(), "constraints.judged", "constraints.0.du_max"]:
        assert (idle.uses(key), busy.uses(key)) == (False, True), key
    with pytest.raises(InputError, match="did you mean 'delay'"):
        idle.uses("system.dealy")


@pytest.mark.parametrize(("value", "held"), [(1, [0, 1, 1]), (3, [0, 0, 0]), ([3], [0, 1, 1]), ([2, 1], [0, 1, 0])])
def test_held_stages(value, held):
    assert cart(control_horizon=value).held.tolist() == held


def test_an_unjudged_constraint_has_its_own_budget():
    boxes = [{"type": "box", "u_max": 1, **keys} for keys in ({}, {"judged": False}, {"soft": 2})]
    scenario = cart(constraints=boxes)
    assert [(budget.risk, budget.judged) for budget in scenario.budgets] == [(0.1, True), (0.1, False)]
    assert [(limit.budget, limit.soft) for limit in scenario.limits] == [(0, np.inf), (1, np.inf), (0, 2)]
    assert [budget["soft"] for budget in describe(scenario)["budgets"]] == [{"u1 <= 1 (3)": 2}, {}]


def test_labels_keep_the_digits_that_tell_bounds_apart():
    bounds = [0.1, 1 / 3, 0.1 + 0.2, 5e6, 101326.5, 5000000.4, 101326 + 1 / 3]
    limits = cart(constraints=[{"type": "box", "u_max": bound} for bound in bounds]).limits
    texts = ["0.1", "0.333333", "0.3", "5e+06", "101326.5", "5000000.4", "101326.333"]
    assert [limit.label for limit in limits] == [f"u1 <= {text}" for text in texts]


def test_noise_through_an_input_is_held_and_white_noise_is_integrated():
    held = cart(system=SMOOTH, noise={"through": "b", "std": 2, "mean": 4}).noise
    assert_allclose(held.covariance, 4 * np.outer([0.125, 0.5], [0.125, 0.5]))
    assert_allclose(held.mean, [0.5, 2])
    for noise in ({"intensity": [0, 3]}, {"intensity": 3, "through": "B"}):
        scenario = cart(system=SMOOTH, noise=noise)
        assert_allclose(scenario.noise.covariance, 3 * np.array([[0.5**3 / 3, 0.5**2 / 2], [0.5**2 / 2, 0.5]]))
    assert "x1 0.3536, x2 1.225" in describe(scenario)["in_words"]["Spread"]


def test_white_noise_on_a_stiff_plant_in_odd_units():
    rates, density = np.array([1e6, 1e-7]), np.array([1e12, 1e-12])
    noise = cart(system=SMOOTH | {"A": -np.diag(rates)}, noise={"intensity": density}).noise
    assert_allclose(noise.covariance, np.diag(density * -np.expm1(-rates) / (2 * rates)), rtol=1e-12)


def test_the_filter_follows_a_way_in_that_changes():
    noise = cart(system={"B": [B, 2 * B, 3 * B]}, noise={"through": "B", "std": 1}).noise
    assert [noise.phase(t) for t in range(5)] == [0, 1, 2, 2, 2]
    assert_allclose(noise.step(4).direct, 3 * B)


def test_a_column_of_stds_is_a_diagonal_and_says_so():
    with pytest.warns(UserWarning, match="read as a diagonal.*flat list.*noise.through"):
        assert_allclose(cart(noise={"std": 0.1 * B}).noise.covariance, np.diag(0.01 * B[:, 0] ** 2))


@pytest.mark.parametrize(
    "model",
    [control.tf([2, 1], [10, 3, 1]), signal.lti([2, 1], [10, 3, 1]), signal.lti([2, 1], [10, 3, 1]).to_zpk()],
)
def test_a_transfer_function_has_its_step_response(model):
    scenario = cart(system={"model": model, "dt": 0.5}, cost={"Qy": 1})
    x, response = np.zeros(2), []
    for _ in range(20):
        response.append(scenario.outputs.of(x, np.ones(1)).item())
        x = scenario.system.A @ x + scenario.system.B[:, 0]
    assert_allclose(response, signal.step(([2, 1], [10, 3, 1]), T=0.5 * np.arange(20))[1], atol=1e-12)


def test_a_matrix_of_transfer_functions():
    model = control.tf([[[1], [2, 0]], [[3], [4]]], [[[1, -0.5], [1, 0.2]], [[1, -0.5], [1]]], 0.1, outputs=["a", "b"])
    scenario = cart(system=model)
    system, outputs = scenario.system, scenario.outputs
    assert (system.n, system.dt, outputs.names) == (2, 0.1, ("a", "b"))
    assert_allclose(outputs.C @ np.linalg.solve(2 * np.eye(2) - system.A, system.B) + outputs.D, model(2).real)


def test_a_models_outputs_go_with_it_and_the_users_stay():
    first, second = (control.ss(A, B, C, 0, 1) for C in ([1, 0], np.eye(2)))
    assert len(cart(system=first).replace(horizon=4).replace(system=second).outputs.C) == 2
    assert cart(system=first).replace(system={"A": 1, "B": 1}, x0=0).outputs is None
    assert cart(system=first, outputs={"names": ["p"]}).outputs.names == ("p",)
    assert cart(system=first, outputs={"C": [0, 3]}).replace(system=second).outputs.C.tolist() == [[0, 3]]


@pytest.mark.parametrize("at_once", [True, False])
def test_a_new_model_brings_its_gain_and_leaves_the_users_names_and_offset(at_once):
    first, second = (signal.lti([gain], [1, 1]) for gain in (1, 2))
    outputs = {"names": ["level"], "offset": 20}
    scenario = cart(x0=0, system={"model": first, "dt": 1}, outputs=outputs if at_once else None)
    scenario = scenario if at_once else scenario.replace(outputs=outputs)
    scenario = pickle.loads(pickle.dumps(scenario)).replace(horizon=4).replace(system=second)
    at_rest = scenario.system.B[0] / (1 - scenario.system.A[0])
    assert scenario.outputs.of(at_rest, np.ones(1)) == pytest.approx([22])
    assert scenario.outputs.names == ("level",)
    assert scenario.replace(outputs={"C": 5}).replace(system=first).outputs.C.tolist() == [[5]]


@pytest.mark.parametrize("table", ["noise", "load"])
def test_a_way_in_that_repeats_is_a_schedule(table):
    facts = describe(cart(period=2, **{table: {"through": [B, 2 * B], "std": 0.1}}))
    assert facts["schedules"] == {f"{table}.through": 2}
    assert not [note for note in facts["caveats"] if "period" in note]


def test_a_cross_term_cannot_lean_on_the_outputs_weight():
    keys = {"outputs": {"C": [1, 0]}, "cost": {"Q": None, "Qy": 1, "Qxu": [0.9, 0]}}
    with pytest.raises(InputError, match=r"cost.Qxu.*indefinite.*write C' Qy C into Q"):
        cart(**keys)
    assert cart(cost={"Q": [1, 0], "Qxu": [0.9, 0]}).cost.Qxu.tolist() == [[0.9], [0]]


def test_a_load_that_the_sensor_shows_is_taken_in_any_units():
    for unit in (1e-9, 1, 1e9):
        keys = {"system": {"A": [[1, 0.5 * unit], [0, 0.9]]}, "measurement": {"C": [1 / unit, 0], "std": 1}}
        assert cart(**keys, load={"through": [0, 1], "std": 1}).noise.has_load
        with pytest.raises(InputError, match=r"load.through: measurement.C cannot tell"):
            cart(**keys, load={"std": 1})


CASES = [
    ({"period": 3, "cost": {"u_price": [1, 2]}}, "cost.u_price: expected one value for all times, or 3 rows"),
    ({"period": 3, "system": {"A": [A, A]}}, "system.A: expected one value for all times, or 3 rows"),
    ({"period": 3, **only("box", u_max=[1, 1])}, "constraints.0.u_max: expected one value"),
    ({"period": 0}, "period: expected a whole number"),
    ({"system": {"delay": -1}}, "system.delay: expected whole steps, 0 or more"),
    ({"system": {"delay": 1.5}}, "system.delay: expected whole steps"),
    ({"system": {"delay": 1999}}, "system.delay: too large: expected at most 1,998 steps"),
    ({"system": {"forecast": 1}}, "system.E: this key is required with system.forecast"),
    ({"system": {"E": [1, 2, 3]}}, "system.E: expected a matrix with 2 rows"),
    ({"control_horizon": 4}, "control_horizon: expected a whole number from 1 to the horizon, 3"),
    ({"control_horizon": [1, 1]}, "control_horizon: expected block lengths of 1 or more that sum to the horizon"),
    ({"control_horizon": 1.5}, "control_horizon: expected a whole number of moves"),
    ({"u_before": 1, **only("rate", du_max=1, u_before=2)}, "constraints.0.u_before: expected [1.0], as in u_before"),
    ({"cost": {"Qy": 1}}, "outputs: this table is required with cost.Qy"),
    (only("box", y_max=1), "outputs: this table is required with constraints.0.y_max"),
    ({"outputs": {"C": np.eye(2), "D": 1}}, "outputs.D: expected 2 rows"),
    ({"cost": {"Qxu": [2, 0]}}, "cost.Qxu, in [[Q, Qxu], [Qxu', R]]: expected a positive semidefinite"),
    ({"noise": {"intensity": 1}}, "noise.intensity: expected it only with system.continuous"),
    ({"noise": {"through": "E"}}, 'system.E: this key is required with noise.through = "E"'),
    ({"noise": {"through": "u"}}, 'noise.through: expected a matrix, "B" or "E"'),
    ({"load": {"through": "B"}}, "load.std: this key is required"),
    ({"load": {"through": [[1, 2], [2, 4]], "std": 1}}, "load.through: the states cannot tell"),
    ({"measurement": {"std": 1}, "outputs": {"D": 1}}, "measurement.C: this key is required"),
    (only("box", u_max=1, soft=True), "constraints.0.soft: expected a price above 0"),
    (only("box", u_max=[2, 1], u_min=[0, 0, 1.5]), "u_min: expected at most u_max, 1, for u1 at time 2"),
    (only("ellipsoid", Wx=1, bound=[1, 0]), "bound: expected a number above 0"),
    (only("ellipsoid", Wx=1, bound=[1, 2], over="horizon"), "bound: expected a number"),
    ({"system": {"Bd": B}}, "system.Bd: unknown key; use system.E"),
    ({"system": {"Ts": 1}}, "use system.dt"),
    ({"system": {"InputDelay": 1}}, "use system.delay"),
    ({"system": {"C": 1}}, "it belongs in [outputs] or in [measurement]"),
    ({"y_ref": 1}, "it belongs in [cost]"),
    ({"ControlHorizon": 1}, "did you mean 'control_horizon'"),
    ({"Nc": 1}, "use control_horizon"),
    ({"n_horizon": 1}, "use horizon"),
    ({"cost": {"rterm": 1}}, "use cost.R_move"),
    ({"cost": {"Weights.ManipulatedVariablesRate": 1}}, "use cost.R_move, which is the square of MATLAB's weight"),
    ({"cost": {"terminal_cost": 1}}, "use cost.terminal"),
    (only("box", MaxECR=1), "use a constraint's soft"),
    (only("obstacle"), 'use a constraint of type "keep-out"'),
    ({"system": {"binary_inputs": [0]}}, "use actuator.levels"),
]


@pytest.mark.parametrize(("changes", "message"), CASES, ids=[message[:40] for _, message in CASES])
def test_bad_input_names_its_key(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        cart(**changes)
