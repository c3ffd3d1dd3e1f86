"""Actuators, missing readings and bills, in the plant and the judge."""

import gymnasium as gym
import numpy as np
import pytest

import ccgym
from ccgym.envs.actuator import is_clipped
from ccgym.envs.judge.judge import judge_episodes
from ccgym.envs.single import ScenarioEnv

# x sums the applied inputs.
STORE = ccgym.Scenario(
    horizon=2, steps=8, x0=1000, system={"A": 1, "B": 1}, noise={"std": 0}, cost={"Q": 0, "R": 0}, u_before=0
)
SENSED = STORE.replace(
    x0=[0, 0], system={"A": np.eye(2), "B": [1, 1]}, noise={"std": 1}, measurement={"C": np.eye(2), "std": 0.1}
)


def run(scenario, commands):
    """The states and each step's cost, after checking that all three ways to simulate agree."""
    env, envs = ScenarioEnv(scenario), gym.make_vec("ccgym/LinearGaussian-v0", 2, scenario=scenario)
    envs.reset(seed=0)
    for _ in range(2):  # nothing is left of the first episode
        states, costs = [env.reset(seed=0)[0]], []
        for command in commands:
            x, reward, _, _, info = env.step([command])
            xs, rewards, _, _, infos = envs.step([[command]] * 2)
            assert (xs[1, 0], rewards[1], infos["extra_cost"][1]) == pytest.approx((x[0], reward, info["extra_cost"]))
            states.append(x)
            costs.append(info["extra_cost"] - reward)
        envs.step([[0], [0]])
    whole = judge_episodes(scenario, np.array([states]), np.array(commands, dtype=float)[None, :, None])
    assert whole.cost[0] == pytest.approx(sum(costs))
    return np.ravel(states), costs


@pytest.mark.parametrize(
    ("changes", "applied"),
    [
        ({"actuator": {"min": 1, "max": 9}}, [1, 9, 1, 4, 4, 7, 1, 9]),
        ({"actuator": {"min": 1, "max": 9}, "system.u_limit": 5}, [1, 5, 1, 4, 4, 5, 1, 5]),
        ({"actuator": {"levels": [0, 4, 10]}}, [0, 10, 0, 4, 4, 4, 0, 10]),
        ({"actuator": {"levels": [0, 4, 10], "min_run": 3}}, [0, 10, 10, 10, 4, 4, 4, 10]),
        ({"actuator": {"levels": [0, 4, 10], "min_run": 3}, "u_before": 4}, [0, 0, 0, 4, 4, 4, 0, 0]),
    ],
)
def test_the_actuator_delivers_what_it_can_and_that_is_paid_and_counted(changes, applied):
    commands = [0, 12, -3, 4, 4, 7, 1, 10]
    scenario = STORE.replace(**changes, cost={"u_price": 1})
    states, costs = run(scenario, commands)
    assert np.diff(states).tolist() == costs == applied
    clipped = is_clipped(scenario, np.array([[*commands, np.nan]])[..., None])
    assert clipped[0].tolist() == [*np.not_equal(commands, applied), False]


def test_min_run_beside_dead_time_and_a_riccati_terminal():
    cost = {"Q": 1, "R": 1, "terminal": "riccati"}
    scenario = STORE.replace(system={"delay": 1}, cost=cost, actuator={"levels": [0, 1], "min_run": 3})
    states, costs = run(scenario, [1, 0, 0, 0, 1, 1, 1, 0])
    plain_states, plain_costs = run(scenario.replace(actuator=None), [1, 1, 1, 0, 0, 0, 1, 1])
    assert (states.tolist(), costs) == (plain_states.tolist(), plain_costs)


def test_a_plugin_that_ignores_the_levels_is_seen_to():
    scenario = STORE.replace(actuator={"levels": [0, 1]})
    results = ccgym.evaluate(scenario, {"half": lambda x: 0.6, "on": lambda x: 1.0}, episodes=2, jobs=1)
    assert results["half"].notes == ["At 16 of 16 steps the actuator could not deliver what it commanded."]
    assert not results["on"].notes


@pytest.mark.parametrize(
    ("changes", "ends"),
    [
        ({"actuator": {"levels": [2, 14]}}, (2, 14)),
        ({"actuator": {"min": 30}}, (30, 60)),
        ({"actuator": {"min": 0}, "risk": 0.1, "constraints": [{"type": "box", "u_min": -1, "u_max": 3}]}, (0, 3)),
    ],
)
def test_the_action_space_follows_the_range(changes, ends):
    space = ScenarioEnv(STORE.replace(**changes)).action_space
    assert (space.low[0], space.high[0]) == ends


def test_charges_by_step_and_on_the_peak_and_the_last_states_price():
    commands = [1, 5, 2, 4, -6, 7, 0, 0]  # x is 1000 plus 0, 1, 6, 8, 12, 6, 13, 13, 13
    outputs = {"C": 1, "D": 2, "offset": -1000, "names": ["y"]}

    def costs(**cost):
        return run(STORE.replace(cost=cost, outputs=outputs), commands)[1]

    assert costs(charges=[{"on": "u1", "above": 3, "price": 2}]) == [0, 4, 0, 2, 0, 8, 0, 0]
    assert costs(charges=[{"on": "x1", "below": [1002, 1002, 1009], "price": 1}]) == [2, 1, 3, 1, 0, 3, 0, 0]
    assert costs(charges=[{"on": "y", "above": 12, "price": 1}]) == [0, 0, 0, 4, 0, 8, 1, 1]
    peak = {"on": "u1", "above": 3, "price": [1, 1, 1, 5, 1, 2], "over": "episode"}
    assert costs(charges=[peak]) == [0, 2, 0, 3, 0, 3, 0, 0]
    assert costs(terminal_price=-2) == [0] * 7 + [-2026]


def test_an_agent_sees_the_charges_to_come_and_how_long_a_level_has_been_held():
    charges = [{"on": "u1", "above": 0, "price": [1, 2, 3]}]
    scenario = STORE.replace(actuator={"levels": [0, 1], "min_run": 2}, cost={"charges": charges})
    env = ccgym.ObserveClock(ScenarioEnv(scenario))
    env.reset(seed=0)
    assert env.step([0.9])[0].tolist() == [1001, 1 / 8, 2, 3, 1, 0]


@pytest.mark.filterwarnings("error:.*not within the observation space")
@pytest.mark.parametrize("copies", [None, 2])
def test_dropout_blanks_readings_at_its_rate_and_changes_no_other_noise(copies):
    def readings(dropout):
        scenario = SENSED.replace(steps=50, measurement={"dropout": dropout})
        make = gym.make if copies is None else lambda name, **keys: gym.make_vec(name, copies, **keys)
        env = ccgym.ObserveClock(make("ccgym/LinearGaussian-v0", scenario=scenario))
        seen = []
        for episode in range(8):
            seen.append(env.reset(seed=None if episode else 1)[0])
            seen += [env.step(0 * env.action_space.low)[0] for _ in range(50)]
        assert all(map(env.observation_space.contains, seen))
        return np.array(seen)[..., :2].reshape(-1, 2)

    whole, with_gaps = readings(0), readings([0.3, 0.9])
    assert np.isnan(with_gaps).mean(axis=0) == pytest.approx([0.3, 0.9], abs=0.05)
    assert np.array_equal(np.where(np.isnan(with_gaps), whole, with_gaps), whole)


def test_in_a_run_the_gaps_belong_to_the_episode():
    def seen(dropout, episodes):
        readings = []
        scenario = SENSED.replace(measurement={"dropout": dropout})
        ccgym.evaluate(scenario, [lambda y: readings.append(y) or 0.0], episodes, jobs=1)
        return np.array(readings)

    whole, with_gaps = seen(0, 5), seen(0.5, 5)
    assert 0.3 < np.isnan(with_gaps).mean() < 0.7
    assert np.array_equal(np.where(np.isnan(with_gaps), whole, with_gaps), whole)
    assert np.array_equal(seen(0.5, 2), with_gaps[:16], equal_nan=True)


@pytest.mark.parametrize(
    ("changes", "part"),
    [
        ({"actuator.max": 3}, "actuator limits"),
        ({"actuator.levels": [0, 1]}, "levels"),
        ({"measurement.dropout": 0.1}, "sensor"),
    ],
)
def test_a_plant_with_other_equipment_is_not_the_design(changes, part):
    class Promising(ccgym.Controller):
        promise = "risk"

        def act(self, observation):
            return 0.0

    with pytest.warns(UserWarning, match=f"differs from the design.*{part}|The start"):
        results = ccgym.evaluate(SENSED, [Promising], 2, plant=SENSED.replace(**changes), jobs=1)
    assert part in results.notes[0]
    assert not results.summary()["controllers"][0]["promise_applies"]
