"""Plants as equations: against the matrices written by hand, Python's own arithmetic, and SciPy's integrator."""

import json
import math
import pickle
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ccgym
from ccgym.model.facts.describe import describe
from ccgym.model.parsing.formulas import Formula, expressions

PAGE = (Path(__file__).parents[2] / "docs" / "equations.md").read_text(encoding="utf-8")
TANK_TEXT, CORRELATION_TEXT = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)
TANK = ccgym.Scenario(**tomllib.loads(TANK_TEXT)).replace(parameters={"power": 0.9})
REACTOR = {
    "horizon": 5,
    "x0": {"c": 0.877, "T": 324.5},
    "system": {
        "continuous": True,
        "dt": 0.05,
        "inputs": ["coolant"],
        "terms": {"reaction": "rate * c", "rate": "7.2e10 * exp(-8750 / T)"},
        "equations": {"c": "1 - c - reaction", "T": "350 - T + 209.205 * reaction + 2.09205 * (coolant - T)"},
    },
    "noise": {"std": 0},
    "cost": {"Q": 1, "R": 1, "x_ref": [0.5, 350], "u_ref": 300},
}


def scalar(equation, system=None, **keys):
    system = {"inputs": ["u"], "equations": {"x": equation}, **(system or {})}
    return ccgym.Scenario(
        **{"horizon": 2, "x0": 1, "noise": {"std": 0}, "cost": {"Q": 1, "R": 1}} | keys, system=system
    )


def parsed(text):
    return expressions([Formula("key", text)], {}, ["a", "b", "lambda", "µ", "E"])


A, B = 0.3, 1.7
FORMULAS = {
    "-a^2 + 2^-b": -(A**2) + 2**-B,
    "b^a^2 - a**3": B ** (A**2) - A**3,
    "a - b - 1 + +a / b / 2 * 3": A - B - 1 + A / B / 2 * 3,
    "1e-1 * .5 + 2. * a\n + 010 \u2212 b % a": 0.05 + 2 * A + 10 - B % A,
    "sin(a) * cos(b) + tan(pi * a)": math.sin(A) * math.cos(B) + math.tan(math.pi * A),
    "asin(a) + 2 * acos(a) + arctan(b)": math.asin(A) + 2 * math.acos(A) + math.atan(B),
    "sinh(a) + cosh(b) * tanh(a)": math.sinh(A) + math.cosh(B) * math.tanh(A),
    "exp(a) * log(b) + ln(a) + log10(b) / sqrt(a)": math.exp(A) * math.log(B) + math.log(A) + math.log10(B) / A**0.5,
    "atan2(a, -b) + hypot(a, b) + pow(-a, 3)": math.atan2(A, -B) + math.hypot(A, B) - A**3,
    "abs(-a) + sign(-a) * floor(b) + ceil(b) * mod(-a, b)": A - 1 + 2 * (B - A),
    "min(b, 1, a) + 2 * max(a, b) + 4 * clip(b, 0, a) + clip(a, 0, 1)": A + 2 * B + 5 * A,
    "where(a > b, sqrt(a - b), a * b) + (a <= b) + (a >= b) + (b < a)": A * B + 1,
    "lambda * µ + E": 10.0,
}


@pytest.mark.parametrize("text", FORMULAS)
def test_values_and_slopes(text):
    formula, rest = parsed(text), {"lambda": 2.0, "µ": 3.0, "E": 4.0}
    assert formula.values({"a": A, "b": B, **rest}) == pytest.approx([FORMULAS[text]], rel=1e-14)
    a, b, h = A + np.array([[0.0, 0.01, 0.02]]), B + np.array([[0.0], [0.01]]), 1e-6

    def at(a, b):
        return formula.values({"a": a, "b": b, **rest})

    differences = np.stack([at(a + h, b) - at(a - h, b), at(a, b + h) - at(a, b - h)], axis=-1) / (2 * h)
    np.testing.assert_allclose(formula.slopes({"a": a, "b": b, **rest}, ["a", "b"]), differences, atol=1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a.real", r"found '\.'"),
        ("open('file')", 'found "\'"'),
        ("a[0]", r"found '\['"),
        ("a if b else 1", "expected a formula"),
        ("a # b", "found '#'"),
        ("a = b", "found '='"),
        ("print(a)", "unknown function 'print'"),
        ("Exp(a)", "did you mean 'exp'"),
        ("2a", r"every \* written"),
        ("a (b + 1)", r"every \* written"),
        ("2 (b + 1)", r"every \* written"),
        ("1,5 * a", "expected a formula"),
        ("a // b", "expected a formula"),
        ("max(*a)", "2 arguments"),
        ("max(a, **b)", "expected a formula"),
        ("", "expected a formula"),
        ("0 < a < 1", "one comparison"),
        ("sin(a, b)", "1 argument of sin, but found 2"),
        ("1e999", "below 1e308"),
        ("lamda", "unknown name 'lamda'; did you mean 'lambda'"),
        ("e", "did you mean 'E'"),
        pytest.param("a+" * 5000 + "a", "too long", id="long"),
        pytest.param("a+" * 4000 + "a", "too deep", id="long sum"),
        pytest.param("(" * 300 + "a" + ")" * 300, "too deep", id="brackets"),
        pytest.param("-" * 9000 + "a", "too deep", id="signs"),
    ],
)
def test_what_is_no_formula_is_refused(text, message):
    with pytest.raises(ccgym.InputError, match=f"key: in .*{message}"):
        parsed(text)


def test_an_unknown_name_gets_its_line(tmp_path):
    (tmp_path / "tank.toml").write_text(TANK_TEXT.replace("flow - loss", "flow - los"))
    with pytest.raises(ccgym.InputError, match=r"line 23: system\.equations\.shell: .* 'los'; did you mean 'loss'"):
        ccgym.load_scenario(tmp_path / "tank.toml")


def test_terms_that_double_each_other_are_worked_out_once():
    terms = {f"s{k}": f"(s{k + 1} + s{k + 1}) / 2" for k in range(1500)} | {"s1500": "0.5 * x"}
    assert scalar("s0 + u", {"terms": terms}).system.A == 0.5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"system.terms.flow": "2 * flow"}, "defined by itself"),
        ({"system.terms.spare": "nothing"}, "terms.spare: .*unknown name"),
        ({"parameters.water": 1}, "'water' as a state and as a parameter"),
        ({"parameters.2a": 1}, "names of letters"),
        ({"parameters.loss": [1, 2]}, "parameters.loss: expected a number"),
        ({"system.B": [1, 0]}, "either equations.* or B"),
        ({"system.states": ["water"]}, "a line for each of water"),
        ({"system.equations.water": ["heater"]}, "a table of lines"),
        ({"system.equations.water": "heater / (loss - 0.1)"}, "equations.water: .*not finite"),
        ({"system.equations.water": "sqrt(water)"}, "equations.water: at cost.x_ref.*not finite"),
        ({"system.inputs": None, "system.equations.water": 0}, "system.inputs: this key is required"),
        ({"outputs.equations.mean": "water^2"}, "mean: expected a slope"),
        ({"outputs.equations.mean": "shell + water * heater"}, "mean: expected a slope in an input"),
        ({"outputs.equations.mean": "water + t", "outputs.delay": 1}, "as the outputs have dead time"),
        ({"outputs.equations.mean": "log(water)"}, "mean: at cost.x_ref.*not finite"),
        ({"outputs.equations.mean": "water - room", "forecast_error.std": 1}, "mean: .*a disturbance with an error"),
        ({"outputs.equations.mean": "flow", "parameters.contact": {"std": 0.1, "per": "step"}}, "mean: .*per step"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ccgym.InputError, match=message):
        TANK.replace(**changes)


def test_affine_equations_are_their_matrices():
    matrices = {"A": [[-0.4, 0.4], [0.4, -0.5]], "B": [0.9, 0], "E": [0, 0.1], "states": ["water", "shell"]}
    by_hand = TANK.replace(system=matrices | {"terms": None}, outputs={"C": [0.5, 0.5]}, parameters=None)
    assert by_hand.system.equations is None and TANK.system.step is None
    for name in ("A", "B", "E", "offset"):
        assert np.array_equal(getattr(TANK.system, name), getattr(by_hand.system, name))
    assert np.array_equal(TANK.outputs.C, by_hand.outputs.C)
    for key in ("system.E", "system.offset", "system.step", "outputs.D", "constraints.x_max", "cost.x_ref"):
        assert TANK.uses(key) == by_hand.uses(key)


def test_matrices_for_other_values_of_the_parameters():
    found = TANK.system.equations.matrices({"loss": np.array([0.1, 0.6])})
    assert found.A[1].tolist() == [[-0.4, 0.4], [0.4, -1.0]]
    assert found.E[:, 1, 0].tolist() == [0.1, 0.6]


@pytest.mark.parametrize(
    ("equation", "is_affine"),
    [("x / 2^2 + sin(t) * u - 3", True), ("where(t > 1, x, u^1)", True), ("x * u", False), ("1 / (x + 1)", False)],
)
def test_which_equations_are_affine(equation, is_affine):
    assert (scalar(equation).system.step is None) == is_affine


def test_time():
    ramp = scalar("t * x + u + (t >= 2.1)", {"dt": 0.7})
    assert ramp.system.A[:, 0, 0] == pytest.approx(0.7 * np.arange(10))
    assert ramp.system.offset[:, 0].tolist() == [0, 0, 0, 1]
    periodic = scalar("x^2 + u + t", period=3)
    assert [periodic.system.step(np.ones((1, 1)), np.zeros((1, 1)), t).item() for t in range(5)] == [1, 2, 3, 1, 2]


def test_controllers_get_the_tangent_at_the_references():
    system = scalar(
        "x^3 * u + d^2", {"disturbances": ["d"], "forecast": 3}, cost={"Q": 1, "x_ref": 2, "R": 1, "u_ref": 5}
    ).system
    assert (system.A, system.B, system.E) == (60, 8, 6)
    assert system.A * 2 + system.B * 5 + system.offset == 49


@pytest.mark.slow
def test_a_reactor_that_ignites_is_integrated_accurately_in_any_batch():
    def rates(_, x, coolant):
        reaction = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return [1 - x[0] - reaction, 350 - x[1] + 209.205 * reaction + 2.09205 * (coolant - x[1])]

    step = ccgym.Scenario(**REACTOR).system.step
    x, u = np.array([[0.877, 324.5], [0.8, 375], [0.5, 350]]), np.array([[300.0], [340], [280]])
    after = step(x, u, 0)
    for k in range(3):
        exact = solve_ivp(rates, (0, 0.05), x[k], "Radau", args=(u[k, 0],), rtol=1e-11, atol=1e-14).y[:, -1]
        np.testing.assert_allclose(after[k], exact, rtol=1e-8)
        assert np.array_equal(step(x[k : k + 1], u[k : k + 1], 0)[0], after[k])


def test_time_runs_within_a_step_of_nonlinear_equations():
    continuous = {"continuous": True, "dt": 0.5}
    step = scalar("u^2 * cos(t)", continuous).system.step
    assert step(np.zeros((1, 1)), np.ones((1, 1)), 2) == pytest.approx(np.sin(1.5) - np.sin(1), rel=1e-8)
    step = scalar("1e9 * u^2 * (t >= 0.2)", continuous).system.step
    assert step(np.zeros((1, 1)), np.ones((1, 1)), 0) == pytest.approx(3e8, rel=1e-8)


def test_only_the_row_that_leaves_the_domain_is_lost():
    step = scalar("u - sqrt(x)", {"continuous": True, "dt": 1}, cost={"Q": 1, "R": 1, "x_ref": 1}).system.step
    after = step(np.array([[4.0], [-1.0], [np.nan]]), np.zeros((3, 1)), 0)
    np.testing.assert_allclose(after[:, 0], [2.25, np.nan, np.nan], rtol=1e-8)


@pytest.mark.slow
def test_a_step_that_cannot_be_integrated_says_so():
    step = scalar("u - sign(x)", {"continuous": True, "dt": 1}).system.step
    with pytest.warns(UserWarning, match="not integrated"):
        assert np.isnan(step(np.array([[0.1]]), np.zeros((1, 1)), 0))


def test_equations_survive_json_with_sorted_keys_and_pickling():
    reactor = ccgym.Scenario(**REACTOR)
    x, u = np.array([[0.8, 330]]), np.array([[300.0]])
    through_json = ccgym.Scenario(**json.loads(json.dumps(reactor.to_dict(), sort_keys=True)))
    for copy in (through_json, pickle.loads(pickle.dumps(reactor))):
        assert np.array_equal(copy.system.step(x, u, 0), reactor.system.step(x, u, 0))


def test_what_check_says():
    facts = describe(ccgym.Scenario(**tomllib.loads(TANK_TEXT + CORRELATION_TEXT)).replace(parameters={"spare": 1}))
    assert facts["in_words"]["Plant"] == "affine equations"
    assert facts["in_words"]["Drawn"] == "at each episode: power (std 0.05)"
    assert facts["caveats"] == ["No equation reads spare."]
