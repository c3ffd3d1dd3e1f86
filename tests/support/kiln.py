"""A plant in engineering units, far from the origin and with a tariff, for tests of the live loop."""

import numpy as np

import ccgym

A = np.array([[0.9, 0.05], [0.1, 0.85]])
B = np.array([[0.004], [0.0]])
OFFSET = np.array([15.0, 15.0])
NOISE = np.diag([0.8, 0.3]) ** 2


def kiln(**changes):
    return ccgym.Scenario(
        name="kiln",
        horizon=6,
        steps=24,
        period=4,
        x0=[905, 703],
        u_before=10_000,
        risk=0.1,
        risk_per="row",
        system={"A": A, "B": B, "offset": OFFSET, "states": ["gas", "brick"], "inputs": ["burner"]},
        noise={"covariance": NOISE},
        cost={"u_price": [[1e-4], [3e-4], [2e-4], [1e-4]], "R_move": 1e-9},
        constraints=[{"type": "box", "x_min": {"gas": 900}}, {"type": "box", "u_min": 0, "u_max": 20_000}],
    ).replace(**changes)


def run(controller, observations):
    return np.array([controller.act(y) for y in observations])


def readings(count, size=2, seed=0):
    """Near the bound, as a closed loop's are."""
    return (np.array([902, 703]) + np.random.default_rng(seed).normal(0, 0.7, (count, 2)))[:, :size]
