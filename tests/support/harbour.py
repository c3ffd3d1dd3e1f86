"""A point in a plane, a ship that drifts, and one keep-out."""

import numpy as np

from ccgym import Controller, Scenario

# Its corners are (0, 0), (4, 0) and (0, 3).
TRIANGLE = {"Hx": [[-1, 0], [0, -2], [3, 4]], "b": [0, 0, 12], "radius": None}


class Still(Controller):
    def act(self, observation):
        return np.zeros(2)

    def act_batch(self, observations):
        return np.zeros((len(observations), 2))


def harbour(outputs=None, x0=(0, 0, 8, 6), **keys):
    return Scenario(
        horizon=3,
        x0=x0,
        risk=0.1,
        system={"A": np.eye(4), "B": np.eye(4, 2), "states": ["east", "north", "ship_east", "ship_north"]},
        outputs=outputs,
        noise={"std": 0.1},
        cost={"Q": 1, "R": 1},
        constraints=[{"type": "keep-out", "on": ["east", "north"], "center": [3, 4], "radius": 1, **keys}],
    )
