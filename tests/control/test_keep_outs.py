"""Plans round obstacles on a linear plant, where a method's promise carries over."""

import numpy as np
import pytest

import ccgym
from simulation import simulate, to_its_end

EAST = 500_000.0  # a map's coordinate
ROUND = {"radius": 1}
SQUARE = {"Hx": [[1, 0], [-1, 0], [0, 1], [0, -1]], "b": 1}


def boat(shape, distance=3.0, **changes):
    """The straight way to its goal runs through the obstacle's centre."""
    return ccgym.Scenario(
        horizon=8,
        steps=24,
        x0=[EAST, 0],
        risk=0.1,
        risk_per="row",
        system={"A": np.eye(2), "B": np.eye(2), "states": ["east", "north"]},
        actuator={"min": -0.8, "max": 0.8},
        noise={"std": 0.03},
        cost={"Q": 1, "R": 1, "x_ref": [EAST + distance + 3, 0]},
        constraints=[{"type": "keep-out", "on": ["east", "north"], "center": [EAST + distance, 0]} | shape],
    ).replace(**changes)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "order"), [(ROUND, 2), (SQUARE, np.inf)])
@pytest.mark.parametrize("distance", [3, 11])  # within the first plan's reach, and beyond it
def test_it_goes_round_an_obstacle_that_is_dead_ahead(shape, order, distance):
    outcome = ccgym.evaluate(boat(shape, distance, noise={"std": 0}), ["nominal"], 1, jobs=1)["nominal"]
    (path,) = outcome.states - [EAST + distance, 0]
    assert np.linalg.norm(path, order, axis=1).min() == pytest.approx(1, abs=1e-4)
    assert path[-1] == pytest.approx([3, 0], abs=0.02) and not outcome.row_rates.any() and not outcome.fell_back.any()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "conic"])
def test_a_plan_keeps_its_risk_of_the_true_shape_round_an_obstacle_that_moves_at_random(solver):
    system = {"A": np.eye(3), "B": np.eye(3, 2), "states": ["east", "north", "buoy"]}
    keys = {"system": system, "x0": [EAST, 0, 0.2], "noise": {"std": [0.03, 0.03, 0.05]}}
    keys |= {"cost": {"Q": [1, 1, 0], "x_ref": [EAST + 6, 0, 0]}}
    keys |= {"constraints.0.center": [EAST + 3, "buoy"]}
    scenario = to_its_end(boat({"radius": [1.5, 1]}, **keys))
    paths = simulate(scenario, ccgym.make_controller("separation", scenario, solver=solver), 4000).observations
    inside = np.hypot((paths[..., 0] - EAST - 3) / 1.5, paths[..., 1] - paths[..., 2]) < 1
    assert 0.08 < inside.mean(axis=0).max() < 0.11


def test_it_leaves_an_obstacle_that_it_starts_in_and_follows_an_updated_centre():
    controller = ccgym.make_controller("separation", boat(ROUND))
    assert controller.act([EAST + 3, 0.5]) == pytest.approx([0.8, 0.8], abs=0.8) and not controller.fell_back
    assert np.linalg.norm(controller.last_plan.states[1] - [EAST + 3, 0]) > 1
    controller.update(**{"constraints.0.center": [EAST + 6, 0.1]})
    controller.act([EAST + 4, 0])
    assert np.linalg.norm(controller.last_plan.states - [EAST + 6, 0.1], axis=1).min() == pytest.approx(1.04, abs=0.01)
