"""The next state and its slopes, against closed forms and SciPy's solvers."""

import subprocess
import sys
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from ccgym import Scenario
from ccgym.model.expressions import OPERATIONS, Expressions, Operation
from ccgym.model.tangents import next_states, output_tangent, step_tangent


def plant(system, **keys):
    usual = {"horizon": 3, "x0": 1, "noise": {"std": 0.1}, "cost": {"Q": 1, "R": 1, "x_ref": 1}}
    return Scenario(system=system, **usual | keys)


def of_equations(equations, dt=None, parameters=None, **system):
    timing = {"continuous": True, "dt": dt} if dt else {}
    return plant({"equations": equations, "inputs": ["u"], **timing, **system}, parameters=parameters)


def swinging():
    equations = {"angle": "speed", "speed": "g * sin(angle) + u + wind * t"}
    return of_equations(equations, 0.1, {"g": 15}, disturbances=["wind"], forecast=[[1], [2], [3]])


def joined(tangent):
    return np.concatenate(tangent[1:], axis=-1)


def differences(function, point, step=1e-4):
    return (
        np.array([function(point + move) - function(point - move) for move in step * np.eye(len(point))]).T / step / 2
    )


def test_a_continuous_plant_has_the_slopes_of_its_integrated_step():
    def exact(point):
        u, wind, g = point[2:]

        def rates(t, x):
            return [x[1], g * np.sin(x[0]) + u + wind * t]

        return solve_ivp(rates, (0.1, 0.2), point[:2], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]

    point = np.array([2.0, -3.0, 0.5, 2.0, 14.0])
    tangent = step_tangent(swinging(), point[:2], point[2:3], 1, {"g": 14.0})
    assert_allclose(tangent.value, exact(point), rtol=1e-7)
    assert_allclose(joined(tangent), differences(exact, point), atol=3e-7)
    assert_allclose(next_states(swinging(), point[:2], point[2:3], 1, {"g": 14.0}), exact(point), rtol=1e-7)


def test_a_point_has_the_same_bits_in_any_batch():
    rng, scenario = np.random.default_rng(0), swinging()
    x, u, g = rng.normal(size=(2, 3, 2)) * 5, rng.normal(size=(2, 3, 1)), np.array([[10.0], [20.0]])
    x[0, 1] = np.nan
    whole = step_tangent(scenario, x, u, np.arange(3), {"g": g})
    for episode, stage in np.ndindex(2, 3):
        alone = step_tangent(scenario, x[episode, stage], u[episode, stage], stage, {"g": g[episode, 0]})
        for part, own in zip(whole, alone):
            assert_array_equal(part[episode, stage], own)
    assert np.isnan(whole.value).sum() == 2


@pytest.mark.parametrize("rate", [2.5, 4e6])
def test_an_uncertain_rate_has_the_slope_of_the_sampled_step(rate):
    scenario = of_equations({"x": "-a * x + u + b"}, 0.5, {"a": {"value": 2, "std": 0.1}, "b": 1})
    decay, rest = np.exp(-rate / 2), 1e3 / rate
    tangent = step_tangent(
        scenario, np.full((2, 3, 1), 3.0), np.ones(1), np.arange(3), {"b": 999, "a": np.c_[[1, rate]]}
    )
    assert_allclose(tangent.value[1], decay * 3 + (1 - decay) * rest, rtol=1e-11)
    gain, of_rate = (1 - decay) / rate, decay * (rest - 3) / 2 - (1 - decay) * rest / rate
    assert_allclose(joined(tangent)[1, 2, 0], [decay, gain, gain, of_rate], rtol=1e-9, atol=1e-15)


def test_coupled_affine_equations_have_the_slopes_of_their_values():
    scenario = of_equations({"x": "a * y + t * x", "y": "u - b * x - a * y"}, 0.5, {"a": 1, "b": 1})

    def step(function, point):
        return function(scenario, point[:2], point[2:3], 3, {"a": point[3], "b": point[4]})

    point = np.array([1.0, -2.0, 0.5, 0.7, 3.0])
    expected = differences(lambda moved: step(next_states, moved), point)
    assert_allclose(joined(step(step_tangent, point)), expected, atol=1e-8)


def test_every_operation_is_compiled_to_what_it_is_on_arrays():
    from ccgym.model.integration import step_points

    points = np.array(list(product([-2.0, -0.5, 0.0, 0.5, 1.0, 3.0, np.nan], repeat=3)))
    known = dict(zip("abc", points.T))
    for name, function in OPERATIONS.items():
        formula = Expressions((*"abc", Operation(name, tuple(range(function.arguments)))), (3,))
        found = step_points(*formula.program("abc"), points, np.arange(3), 0.0, 0.0, np.ones(1))[0][:, 0]
        expected = np.hstack([formula.values(known), formula.slopes(known, "abc")[:, 0]])
        expected[~np.isfinite(expected[:, 0])] = np.nan
        assert_allclose(found, expected, rtol=1e-14, err_msg=name)


@pytest.mark.parametrize("lag", [1e-2, 5e-5, 1e-9])
@pytest.mark.parametrize("valve", [0.2, 0.9])
def test_a_quick_valve_beside_a_slow_tank(lag, valve):
    scenario = of_equations({"valve": f"(u - valve) / {lag}", "level": "-valve * level^2"}, 1.0)
    # 1 / level grows by the integral of the valve's position.
    level = 1 / (1 / 2 + 0.9 + (valve - 0.9) * lag)
    x, u = np.array([[valve, 2.0]]), np.array([[0.9]])
    assert_allclose(scenario.system.step(x, u, 0)[0], [0.9, level], rtol=1e-9)
    tangent = step_tangent(scenario, x[0], u[0], 0, {})
    assert_allclose(tangent.value, [0.9, level], rtol=1e-7)
    assert_allclose(joined(tangent)[0], [0, 0, 1], atol=1e-7)
    assert_allclose(joined(tangent)[1], np.array([-lag, 1 / 4, lag - 1]) * level**2, rtol=1e-6)


def test_a_stiff_plant_sees_a_jump_in_time():
    scenario = of_equations({"valve": "(u * (t > 0.51) - valve) * 1e7", "level": "valve^2"}, 1.0)
    after = scenario.system.step(np.array([[1.0, 0.0]]), np.ones((1, 1)), 0)
    assert_allclose(after, [[1, 0.49 - 1e-7]], rtol=1e-8)


def test_a_tank_that_is_empty_has_slopes():
    scenario = of_equations({"level": "u - sqrt(max(level, 0))"}, 1.0)
    tangent = step_tangent(scenario, np.array([[0.0], [-2.0], [0.1]]), np.array([[1.0], [1.0], [0.0]]), 0, {})
    root = np.sqrt(tangent.value[0, 0])
    assert -2 * (root + np.log(1 - root)) == pytest.approx(1, rel=1e-7)  # the time that it takes to fill so far
    assert_allclose(tangent.A[:, 0, 0], [1 - root, 1, 0], atol=1e-5)


@pytest.mark.parametrize(("unit", "origin"), [(1e-12, 0), (1e9, 0), (1, 1e5)])
def test_no_unit_or_origin_changes_the_accuracy(unit, origin):
    def step(unit, origin):
        equations = {"angle": "speed", "speed": f"{unit} * (15 * sin((angle - {origin}) / {unit}) + u)"}
        system = {"equations": equations, "inputs": ["u"], "continuous": True, "dt": 0.5}
        scenario = plant(system, x0=[origin + unit, 0], cost={"Q": 1, "R": 1, "x_ref": [origin, 0]})
        tangent = step_tangent(scenario, np.array([origin + unit, 0]), np.ones(1), 0, {})
        return np.column_stack([(tangent.value - [origin, 0]) / unit, tangent.A, tangent.B / unit])

    assert_allclose(step(unit, origin), step(1, 0), atol=2e-8)


def test_outputs():
    system = {"equations": {"x": "x / 2 + u"}, "inputs": ["u"]}
    x, u = np.array([[4.0], [-1.0]]), np.array([3.0])
    curved = plant(system, outputs={"equations": {"flow": "k * sqrt(x) * u + t", "same": "x"}}, parameters={"k": 1})
    tangent = output_tangent(curved, x, u, 5, {"k": 2.0})
    assert_array_equal(tangent.value, [[17, 4], [np.nan, -1]])
    assert_array_equal(joined(tangent)[0], [[1.5, 4, 6], [1, 0, 0]])
    tangent = output_tangent(plant(system, outputs={"C": 2, "D": 5, "offset": 1}), x, u, 0, {})
    assert_array_equal(tangent.value, [[24], [14]])
    assert_array_equal(joined(tangent), [[[2, 5]]] * 2)


@pytest.mark.slow
def test_only_the_step_of_nonlinear_equations_needs_the_compiler():
    script = """
import sys, numpy, ccgym
from ccgym.model.tangents import step_tangent
for rate in ("u - a * x^2", "u - a * x"):
    system = {"equations": {"x": rate}, "inputs": ["u"], "continuous": True, "dt": 1}
    keys = {"noise": {"std": 1}, "cost": {"Q": 1, "R": 1}, "parameters": {"a": {"value": 1, "std": 0.1}}}
    scenario = ccgym.Scenario(horizon=2, x0=1, system=system, **keys)
step_tangent(scenario, numpy.ones(1), numpy.ones(1), 0, {"a": 2})
print("numba" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"


def test_a_point_outside_the_domain_is_lost_alone():
    scenario = of_equations({"x": "sqrt(x) * u", "y": "y"})
    tangent = step_tangent(scenario, np.array([[4.0, 1.0], [-1.0, 1.0]]), np.array([3.0]), 0, {})
    assert_array_equal(tangent.value, [[6, 1], [np.nan, np.nan]])
    assert_array_equal(joined(tangent)[0], [[0.75, 0, 2], [0, 1, 0]])


@pytest.mark.parametrize("system", [{"A": 0.5, "B": 2, "E": 3}, {"equations": {"x": "x / 2 + 2 * u + 3 * d"}}])
def test_matrices_are_their_own_tangent_under_any_forecast(system):
    scenario = plant(system | {"inputs": ["u"], "disturbances": ["d"], "forecast": [[1], [2]]})
    x, u = np.array([4.0]), np.array([1.0])
    assert_array_equal(next_states(scenario, x, u, np.array([1, 0, 7]), {}), [[10], [7], [10]])
    tangent = step_tangent(scenario, x, u, 0, {}, forecast=np.array([5.0]))
    assert_array_equal(tangent.value, [19])
    assert_array_equal(joined(tangent), [[0.5, 2, 3]])


def test_a_function_is_called_once_for_each_time():
    calls = []

    def step(x, u, t):
        calls.append(t)
        return np.where(x < 0, np.nan, x**2 + x) + t * np.abs(u)

    scenario = plant({"step": step, "A": 1, "B": 1})
    calls.clear()
    x, u = np.array([[[3.0], [0.0]], [[np.nan], [2.0]]]), np.array([[-1.0], [0.0]])
    tangent = step_tangent(scenario, x, u, np.array([4, 5]), {}, sizes=np.ones(2))
    assert calls == [4, 5]
    assert_allclose(tangent.value[..., 0], [[16, 0], [np.nan, 6]])
    assert_allclose(joined(tangent)[..., 0, :], [[[7, -4], [1, 0]], [[np.nan, np.nan], [5, 0]]], atol=1e-5)
