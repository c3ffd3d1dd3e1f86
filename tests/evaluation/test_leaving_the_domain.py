"""An equation that leaves its domain ends its episode, and not the run."""

import numpy as np
import pytest

import ccgym


@pytest.mark.filterwarnings("ignore:The true plant is nonlinear")
@pytest.mark.parametrize("timing", [{}, {"continuous": True, "dt": 0.1}])
def test_a_note_names_the_equation(timing):
    equations = {"valve": "u - valve / 2", "level": "valve - sqrt(level) / 100 + " + ("0" if timing else "level")}
    tank = ccgym.Scenario(
        horizon=2,
        steps=3,
        x0=[0, 0.1],
        system={"equations": equations, "inputs": ["u"], **timing},
        noise={"std": {"level": 0.1}},
        cost={"Q": 1, "R": 1e6, "x_ref": {"level": 0.1}},
    )
    found = ccgym.evaluate(tank, ["lqg"], 40, jobs=1)
    entry, states = found.summary()["controllers"][0], found["lqg"].states
    assert 0 < entry["diverged"] == np.any(states[:, :-1, 1] < 0, axis=1).sum() < 40
    assert [note.split(",")[0] for note in entry["notes"] if "domain" in note] == [
        "system.equations.level left its domain"
    ]
