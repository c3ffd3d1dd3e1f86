import numpy as np
import pytest

import ccgym
from ccgym.envs.plant import Plant
from simulation import in_plan_order, near_mean, simulate, to_its_end

STD = np.array([[1.0, 0.0], [2.0, 1.0], [0.5, 3.0]])
RHO = np.array([0.8, 0.5])
HOME = ccgym.Scenario(
    horizon=3,
    steps=6,
    period=3,
    x0=0,
    system={"inputs": ["u"], "disturbances": ["a", "b"], "equations": {"x": "u + a - 2 * b", "y": "b"}},
    noise={"std": {"x": 0.3}},
    forecast_error={"std": {"a": STD[:, 0], "b": STD[:, 1]}, "correlation": RHO, "cross_correlation": 0.4},
    cost={"Q": 1, "R": 1},
)


def responses(scenario):
    """Of x(1), ..., x(steps) to each white draw, a row each."""
    plant, steps = Plant(scenario), scenario.steps
    count = plant.initial_width + steps * plant.process_width
    initial, process = np.hsplit(np.eye(count), [plant.initial_width])
    state, path = plant.start(initial), []
    for draws in np.hsplit(process, steps):
        state = plant.step(state, np.zeros((count, 1)), draws)
        path.append(state.x)
    return np.hstack(path)


@pytest.mark.parametrize(
    "own",
    [
        {},
        {"noise": {"correlation": -0.6}},
        {"noise": {"stacked_covariance": np.eye(4) + 1}},
        {"load": {"std": 1, "drift": 2}},
    ],
)
@pytest.mark.parametrize("rho", [RHO, np.array([0.0, 0.5]), np.zeros(2)])
def test_its_covariance_adds_to_that_of_the_plants_own_noise(own, rho):
    both = HOME.replace(**own, forecast_error={"correlation": rho})
    E, between = np.array([[1, -2], [0, 1]]), np.array([[1, 0.4], [0.4, 1]])

    def block(t, s):
        if t < s:
            return block(s, t).T
        return (E * STD[t % 3]) @ (rho[:, None] ** (t - s) * between) @ (E * STD[s % 3]).T

    found, alone = responses(both), responses(both.replace(forecast_error=None))
    expected = alone.T @ alone + np.block([[block(t, s) for s in range(6)] for t in range(6)])
    np.testing.assert_allclose(found.T @ found, expected, atol=1e-12)
    assert all(
        np.array_equal(both.noise.step(t).direct, both.noise.step(both.noise.phase(t)).direct) for t in range(14)
    )


def test_it_acts_inside_nonlinear_equations():
    linear = responses(HOME)
    squared = responses(HOME.replace(system={"equations": {"y": "b^2 + b"}}))
    np.testing.assert_allclose(squared[:, 1::2], linear[:, 1::2] ** 2 + linear[:, 1::2], atol=1e-12)
    np.testing.assert_allclose(squared[:, ::2], linear[:, ::2], atol=1e-12)


@pytest.mark.slow
def test_plans_and_the_floor_allow_for_it():
    plant = HOME.replace(**{"system.equations.x": "0.9 * x + u + a - 2 * b", "risk": 0.1, "risk_per": "row"})
    limited = to_its_end(plant.replace(constraints=[{"type": "box", "x_max": {"x": 3}}]))
    controller = ccgym.make_controller("separation", limited)
    plan, run = controller.plan(limited.x0), simulate(limited, controller, 6000)
    assert near_mean(run.costs, plan.cost)
    assert in_plan_order(run.excess).std(axis=0) == pytest.approx(plan.std, rel=0.05)
    free = to_its_end(plant)
    assert near_mean(simulate(free, ccgym.make_controller("lqg", free), 6000).costs, ccgym.cost_bound(free).bound)


def test_beside_recorded_noise():
    noise = HOME.replace(noise={"samples": [[1, 0], [-1, 0]]}, forecast_error={"correlation": 0}).noise
    draws = noise.white(np.random.default_rng(0), (4000,))
    assert set(draws[:, 0].round(9)) == {-1, 1}
    np.testing.assert_allclose(np.cov(draws.T), np.eye(3), atol=0.08)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"std": -1}, "0 or more"),
        ({"correlation": 1}, "below 1"),
        ({"cross_correlation": [[2, 0], [0, 1]]}, "ones on the diagonal"),
        ({"cross_correlation": 0.99}, "such different correlations"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(ccgym.InputError, match=message):
        HOME.replace(forecast_error=keys)
