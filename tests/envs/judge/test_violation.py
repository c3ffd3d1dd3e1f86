"""What counts as broken follows units, ignores the origin, and forgives only what rounding explains."""

import gymnasium as gym
import numpy as np
import pytest

import ccgym
from ccgym.envs.judge.judge import judge_episodes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def tank(constraint, unit=1.0, origin=0.0, std=0.1, **changes):
    """x+ = x + u, with both measured in `unit` from `origin`."""
    return ccgym.Scenario(
        horizon=1,
        steps=1,
        x0=origin,
        risk=0.05,
        system={"A": 1, "B": 1, "offset": -origin},
        noise={"std": std * unit},
        cost={"Q": unit**-2, "R": unit**-2, "x_ref": origin + 3 * unit, "u_ref": origin},
        constraints=[constraint],
    ).replace(**changes)


def verdicts(scenario, x_next, u):
    """Of one step per value, which are the same alone as in a batch."""
    x_next, u = (np.array(part, dtype=float).reshape(-1, 1, 1) for part in np.broadcast_arrays(x_next, u))
    states = np.concatenate([np.full_like(x_next, scenario.x0[0]), x_next], axis=1)
    together = judge_episodes(scenario, states, u).broken.any(axis=(1, 2)).tolist()
    assert together == [judge_episodes(scenario, x[None], v[None]).broken.any() for x, v in zip(states, u)]
    return together


KINDS = {
    "state": lambda unit, origin: {"type": "box", "x_max": origin + unit},
    "input": lambda unit, origin: {"type": "box", "u_max": origin + unit},
    "schedule": lambda unit, origin: {"type": "box", "x_max": [1e15 * unit, origin + unit, np.inf]},
    "window": lambda unit, origin: {"type": "stacked", "Tx": [1], "y": origin + unit},
    "round state": lambda unit, origin: {"type": "ellipsoid", "Wx": 1, "x_center": origin, "bound": unit**2},
    "round input": lambda unit, origin: {"type": "ellipsoid", "Wu": unit**-2, "u_center": origin, "bound": 1},
}


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("origin", [0, 273.15, -5000000.3])
@pytest.mark.parametrize("std", [0, 1e-9, 0.1])
@pytest.mark.parametrize("kind", KINDS)
def test_a_real_excess_counts_at_any_origin_and_a_planners_miss_does_not(kind, std, origin, unit):
    origin *= unit
    scenario = tank(KINDS[kind](unit, origin), unit, origin, std)
    values = origin + unit * (1 + np.array([0, 2e-11, 1e-4]))
    # Off every single-precision number.
    idle = np.nextafter(origin, np.inf)
    found = verdicts(scenario, idle, values) if "input" in kind else verdicts(scenario, values, idle)
    assert found == [False, False, True]


def test_the_size_is_the_spread_where_that_is_least():
    assert verdicts(tank({"type": "box", "x_max": 1}), [1 + 0.9e-7, 1 + 1.1e-7], 0) == [False, True]


def test_an_input_that_nothing_weighs_is_sized_from_where_it_holds_the_plant():
    scenario = tank({"type": "box", "u_max": 5e7 + 1.1}, origin=5e7, cost={"R": 0, "u_ref": None})
    assert verdicts(scenario, 5e7, [5e7 + 1.1, 5e7 + 1.1001]) == [False, True]


def test_absolute_pascals_measure_the_true_risk():
    keys = {"system": {"offset": 0}, "cost": {"u_ref": 0, "x_ref": 101330}}
    scenario = tank({"type": "box", "x_max": 101326}, origin=101325, std=0.2, **keys)
    envs = gym.make_vec("ccgym/LinearGaussian-v0", num_envs=20_000, scenario=scenario)
    envs.reset(seed=0)
    info = envs.step(np.full((20_000, 1), 1 - 0.8416212 * 0.2))[-1]
    assert info["cost"].mean() == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("std", [0, 1e-9, 0.01])
def test_rows_that_pin_two_inputs_together_are_not_broken_by_a_planners_miss(std):
    scenario = ccgym.Scenario(
        horizon=5,
        x0=[1, 3],
        risk=0.1,
        system={"A": np.eye(2), "B": 0.1 * np.eye(2)},
        noise={"std": std},
        cost={"Q": 1, "R": 1},
        constraints=[{"type": "polytope", "Hu": [[1, -1], [-1, 1], [-1, -1]], "b": [0, 0, 0]}],
    )
    inputs = np.array([[[3e-8, 0], [-2e-11, -2e-11], [1e-4, 0], [-1e-4, -1e-4]]])
    broken = judge_episodes(scenario, np.ones((1, 5, 2)), inputs).broken[0]
    assert broken.tolist() == [[0, 0, 0], [0, 0, 0], [1, 0, 0], [0, 0, 1]]


@pytest.mark.parametrize("delay", [0, 2])
def test_a_float32_action_on_its_bound_passes_and_the_same_excess_in_doubles_does_not(delay):
    bound = 300.1
    limits = {"type": "box", "u_max": bound, "x_max": bound}
    scenario = tank(limits, origin=300, std=0, steps=3, u_before=300, system={"A": 0, "offset": 0, "delay": delay})
    single = np.float32(bound)
    assert float(single) > bound + 1e-6

    def broken(action):
        env = gym.make("ccgym/LinearGaussian-v0", scenario=scenario)
        env.reset(seed=0)
        return [env.step(np.array([action]))[-1]["broken"].tolist() for _ in range(3)][-1]

    assert broken(single) == [False, False]
    assert broken(float(single) + 1e-9) == [True, True]
    assert broken(np.nextafter(single, np.float32(400))) == [True, True]


PINNED, WIDE = {"type": "box", "u_min": 1, "u_max": 1}, {"type": "box", "u_min": -5, "u_max": 5}


@pytest.mark.parametrize(
    "constraints",
    [
        [PINNED],
        [PINNED, WIDE],
        [WIDE, PINNED],
        [{"type": "polytope", "Hu": np.vstack([np.eye(2), -np.eye(2)]), "b": [1, 1, -1, -1]}],
    ],
)
def test_equal_bounds_are_judged_alike_however_they_are_written(constraints):
    keys = {"system": {"A": np.eye(2), "B": np.eye(2)}, "noise": {"std": 1e-6}, "cost": {"Q": 1, "R": 1}}
    scenario = ccgym.Scenario(horizon=4, x0=1, risk=0.1, constraints=constraints, **keys)
    inputs = 1 + np.array([[[1e-8, 0], [0, -1e-8], [1e-6, 0], [0, -1e-6]]])
    broken = judge_episodes(scenario, np.ones((1, 5, 2)), inputs).broken[0]
    assert broken.any(axis=1).tolist() == [False, False, True, True]
