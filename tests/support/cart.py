"""A small scenario for tests of the model and the environments to vary."""

import numpy as np

import ccgym
from ccgym.envs.plant import Plant, stack_draws

A = np.array([[1.0, 0.5], [0.0, 0.9]])
B = np.array([[0.1], [0.5]])
KEYS = {
    "horizon": 3,
    "x0": [1, 0],
    "risk": 0.1,
    "system": {"A": A, "B": B},
    "noise": {"std": 0.1},
    "cost": {"Q": 1, "R": 1},
}


def cart(**changes):
    return ccgym.Scenario(**KEYS).replace(**changes)


def simulate(scenario, inputs, seeds):
    """States and observations under given inputs (episodes, steps, m), the way the harness steps."""
    plant = Plant(scenario)
    draws = stack_draws([plant.draw(np.random.default_rng(seed), inputs.shape[1]) for seed in seeds])
    states = [plant.start(draws.initial)]
    for t in range(inputs.shape[1]):
        states.append(plant.step(states[-1], inputs[:, t], draws.process[:, t]))
    seen = [plant.observe(state, draws.sensor[:, state.t]) for state in states]
    return np.stack([state.x for state in states], axis=1), np.stack(seen, axis=1)


def with_everything():
    """Every feature that the plant and the judge handle, over two whole windows and a partial one."""
    rng = np.random.default_rng(0)
    root = rng.normal(size=(11, 11))
    return cart(
        steps=8,
        x0_covariance=0.1,
        system={"u_limit": 1, "offset": rng.normal(size=(4, 2))},
        noise={"mean": 0.1, "correlation": 0.6},
        measurement={"C": [1, 0], "std": 0.1},
        cost={"Q": [k * np.eye(2) for k in (1, 2, 3)], "M": root @ root.T, "x_ref": rng.normal(size=(5, 2))},
        constraints=[
            {"type": "box", "x_max": 1, "u_min": -0.5},
            {"type": "polytope", "Hx": [1, 1], "Hu": 1, "b": 1, "stages": [0, -1]},
            {"type": "rate", "du_max": 0.5, "u_before": 0.3},
            {"type": "ellipsoid", "Wx": 1, "bound": 4},
            {"type": "ellipsoid", "Wx": 1, "Wu": 1, "bound": 12, "over": "horizon"},
            {"type": "stacked", "Tu": [1, 1, 0], "y": 0},
        ],
    )
