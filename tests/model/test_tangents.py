"""The next state and its slopes, against closed forms and SciPy's solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from ccgym import Scenario
from ccgym.model.tangents import next_states, step_tangent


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


def test_an_uncertain_rate_has_the_slope_of_the_sampled_step():
    scenario = of_equations({"x": "-a * x + u"}, 0.5, {"a": {"value": 2, "std": 0.1}})

    def exact(point):
        x, u, a = point
        return np.array([np.exp(-a / 2) * x + (1 - np.exp(-a / 2)) * u / a])

    point = np.array([3.0, 1.0, 2.5])
    tangent = step_tangent(scenario, point[:1], point[1:2], 0, {"a": 2.5})
    assert_allclose(tangent.value, exact(point), rtol=1e-7)
    assert_allclose(joined(tangent), differences(exact, point), rtol=1e-6)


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
