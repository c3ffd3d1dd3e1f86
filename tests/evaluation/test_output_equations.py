"""Outputs that C and D only approximate, against their formulas and closed forms."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import norm

import ccgym
from ccgym.report.figures.signals import signals_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(promise|Figures show)")

OUTDOOR = np.array([1.0, 2.0, 4.0, 8.0])


def plant(outputs, **changes):
    """The state is noise about 1."""
    return ccgym.Scenario(
        horizon=1,
        steps=3,
        x0=1,
        risk=0.05,
        risk_per="row",
        system={"A": 0, "B": 0, "offset": 1, "states": ["x"], "inputs": ["u"]},
        noise={"std": 0.3},
        cost={"Q": 0, "R": 1, "x_ref": 1, "u_ref": 1},
    ).replace(outputs={"equations": outputs}, **changes)


def test_limits_costs_sensors_and_figures_use_the_true_values():
    scenario = plant(
        {"flow": "x^3 + t - outdoor", "power": "x * u^2"},
        system={"E": 0, "disturbances": ["outdoor"], "forecast": OUTDOOR[:, None]},
        cost={"Qy": [1, 0], "y_ref": 2, "terminal": 0, "charges": [{"on": "power", "above": 3, "price": 5}]},
        constraints=[{"type": "box", "y_max": {"power": 4}, "y_min": {"flow": -2}}],
    )
    assert (scenario.outputs.C.tolist(), scenario.outputs.D.tolist()) == ([[3], [1]], [[0], [2]])
    assert scenario.outputs.of(np.ones(1), np.ones(1)).tolist() == [0, 1]
    outcome = ccgym.evaluate(scenario, {"it": lambda x: np.full(1, 2.0)}, 50, jobs=1)["it"]
    x = outcome.states[..., 0]
    flow, power = x**3 + np.arange(4) - OUTDOOR, 4 * x[:, :-1]
    costs = (flow[:, :-1] - 2) ** 2 + 5 * np.maximum(power - 3, 0) + 1
    np.testing.assert_allclose(outcome.costs, costs.sum(axis=1))
    np.testing.assert_allclose(outcome.row_rates.T, [(power > 4).mean(axis=0), (flow[:, 1:] < -2).mean(axis=0)])
    for signal, values in zip(signals_of(scenario)[2:], (flow, power)):
        np.testing.assert_allclose(signal.of(outcome.states, outcome.inputs), values, atol=1e-12)
    assert ccgym.cost_bound(scenario).status == "unsupported"


@pytest.mark.parametrize("copies", [None, 3])
def test_an_environment_s_sensor_and_limit_read_the_episode_s_own_parameter(copies):
    scenario = plant(
        {"y": "gain * exp(x)"},
        parameters={"gain": {"low": 1, "high": 2}},
        measurement={"std": 0},
        constraints=[{"type": "box", "y_max": 4}],
    )
    keys = {"scenario": scenario}
    env = (
        gym.make_vec("ccgym/LinearGaussian-v0", copies, **keys)
        if copies
        else gym.make("ccgym/LinearGaussian-v0", **keys)
    )
    gains = []
    for seed in range(10):
        gains.append(env.reset(seed=seed)[0] / np.e)
        y, *_, info = env.step(np.zeros(env.action_space.shape))
        np.testing.assert_allclose(y, gains[-1] * np.exp(env.unwrapped.plant_state.x))
        np.testing.assert_array_equal(info["cost"], y[..., 0] > 4)
    assert 1 < np.min(gains) < 1.3 and 1.7 < np.max(gains) < 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("output", "parameters", "limits", "risk"),
    [
        ("x^3", {}, {"y_max": 1.3**3}, norm.sf(1)),
        ("x + bias", {"bias": {"value": 0, "std": 0.4}}, {"y_max": 1.5}, norm.sf(1)),
        ("sqrt(x - 0.7)", {}, {"y_max": 9}, norm.sf(1)),  # outside its domain
    ],
)
def test_the_estimate_is_the_true_output_s_risk(output, parameters, limits, risk):
    scenario = plant({"y": output}, parameters=parameters, steps=1, constraints=[{"type": "box"} | limits])
    (entry,) = ccgym.evaluate(scenario, ["lqg"], 8000, jobs=1).summary()["controllers"]
    assert entry["constraints"][0]["rate"] == pytest.approx(risk, abs=0.012)
    assert not plant({"y": "2 * x"}).has_linearised_outputs and scenario.has_linearised_outputs
