"""Dead time on outputs, and between each pair of output and input."""

import json

import numpy as np
import pytest
from scipy import signal

import ccgym
from ccgym.envs.single import ScenarioEnv
from ccgym.model.facts.describe import describe

GAINS, TIME_CONSTANTS = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
DEAD_TIMES = np.array([[1, 3], [7, 3]])
OVEN = ccgym.Scenario(
    horizon=8,
    steps=12,
    x0={"core": 500, "wall": 450},
    x0_covariance=[4, 1],
    u_before=3,
    risk=0.1,
    risk_per="row",
    system={
        "continuous": True,
        "dt": 0.5,
        "inputs": ["gas"],
        "equations": {"core": "0.4 * (wall - core) + 8 * gas", "wall": "0.1 * (core - wall) + 0.05 * (300 - wall)"},
    },
    outputs={"equations": {"probe": "core - 273 + 2 * gas", "skin": "wall"}},
    noise={"intensity": [1, 0.1], "mean": [0.1, 0]},
    load={"through": "B", "std": 0.1},
    cost={"Q": [1, 0.1], "x_ref": [520, 440], "R": 1, "x_price": 0.1, "Qxu": [0.1, 0], "terminal_price": 2},
    constraints=[
        {"type": "box", "x_max": 510},
        {"type": "polytope", "Hx": [1, -1], "b": 80},
        {"type": "ellipsoid", "Wx": 1, "x_center": [500, 450], "bound": 2000},
    ],
)


def plant(model, delay, dt=None):
    system = {"model": model, "delay": delay, "dt": dt}
    keys = {"horizon": 15, "steps": 40, "x0": 0, "noise": {"std": 0}, "cost": {"Qy": 1, "R_move": 1}}
    return ccgym.Scenario(**keys, system=system)


def simulated(scenario, inputs, **options):
    env = ScenarioEnv(scenario)
    env.reset(seed=0, options=options)
    states, steps = [], []
    for u in inputs:
        states.append(env.state)
        _, reward, _, _, info = env.step(u)
        steps.append([reward, info["extra_cost"], *info["excess"]])
    return np.array(states), scenario.outputs.of(np.array(states), inputs), np.array(steps)


def wood_berry(dt):
    import control

    column = control.tf(GAINS[..., None].tolist(), np.dstack([TIME_CONSTANTS, np.ones((2, 2))]).tolist())
    return plant(column, DEAD_TIMES / dt, dt)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [1, 0.5])
def test_the_wood_berry_column_has_its_step_responses(dt):
    scenario = wood_berry(dt)
    assert (scenario.system.delay * dt).tolist() == [1, 3]
    elapsed = np.maximum(dt * np.arange(40)[:, None, None] - DEAD_TIMES, 0)
    exact = GAINS * (1 - np.exp(-elapsed / TIME_CONSTANTS))
    for each in (scenario, ccgym.Scenario(**json.loads(json.dumps(scenario.to_dict())))):
        for j, step in enumerate(np.eye(2)):
            assert simulated(each, np.tile(step, (40, 1)))[1] == pytest.approx(exact[..., j], abs=1e-12)


@pytest.mark.slow
def test_shared_poles_plain_gains_and_absent_paths_have_their_own_dead_times():
    import control

    numerators = [[[1], [2], [3]], [[1, 0.3], [0], [-1]]]
    denominators = [[[1, -0.5], [1, -0.5], [1]], [[1, -0.5], [1], [1]]]
    delay = [[2, 4, 0], [5, 0, 3]]
    inputs = np.random.default_rng(0).normal(size=(40, 3))
    exact = np.zeros((40, 2))
    for i, j in np.ndindex(2, 3):
        lag = delay[i][j] + len(denominators[i][j]) - len(numerators[i][j])
        exact[:, i] += signal.lfilter([0] * lag + numerators[i][j], denominators[i][j], inputs[:, j])
    assert simulated(plant(control.tf(numerators, denominators, 1), delay), inputs)[1] == pytest.approx(exact)


@pytest.mark.parametrize("options", [{}, {"x0": {"core": 490, "wall": 400}}])
def test_a_delay_shifts_its_output_and_changes_nothing_else(options):
    inputs = np.random.default_rng(0).uniform(0, 6, (12, 1))
    states, outputs, steps = simulated(OVEN, inputs, **options)
    delayed = OVEN.replace(**{"outputs.delay.probe": 3})
    later_states, later_outputs, later_steps = simulated(delayed, inputs, **options)
    assert later_states[:, :2] == pytest.approx(states)
    assert later_steps == pytest.approx(steps)
    assert later_outputs[:, 1] == pytest.approx(outputs[:, 1])
    assert later_outputs[:, 0] == pytest.approx([states[0, 0] - 273 + 2 * 3] * 3 + list(outputs[:-3, 0]))
    assert delayed.replace(**{"cost.Q.wall": 5}).cost.Q[0].diagonal().tolist() == [1, 5, 0, 0, 0]
    assert "probe takes 3 steps" in describe(delayed)["in_words"]["Delay"]


@pytest.mark.slow
def test_the_column_is_controlled_up_to_its_limit_through_late_sensors():
    box = {"type": "box", "y_max": [np.inf, 0.3], "risk": 0.1, "risk_per": "row"}
    keys = {"noise": {"through": "B", "std": 0.02}, "measurement": {"std": 0.02}, "cost": {"y_ref": [1, 0.5]}}
    results = ccgym.evaluate(wood_berry(1).replace(**keys, constraints=[box]), ["separation"], 100, jobs=1)
    assert 0.05 < results["separation"].row_rates[25:].mean() < 0.15


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outputs.delay": 1.5}, "outputs.delay: expected whole steps"),
        ({"outputs.delay": 1500}, "too large"),
        ({"outputs.delay": 2, "system.delay": 1}, "probe reads gas through D"),
        ({"outputs.delay": 2, "cost.M": 1}, "cost.M: it cannot be combined with outputs.delay"),
        ({"outputs.delay": 2, "system.equations.wall": "-sqrt(wall)"}, "outputs.delay needs a linear plant"),
        ({"system.delay": [[1], [2], [3]]}, "for each of the 2 outputs"),
        ({"system.delay": [[1], [2]], "outputs": None}, "outputs: this table is required"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ccgym.InputError, match=message):
        OVEN.replace(**changes)


def test_one_state_cannot_carry_two_dead_times():
    model = signal.StateSpace(0.5, [[1, 1]], [[1], [1]], np.zeros((2, 2)), dt=1)
    assert plant(model, [[1, 2], [3, 4]]).system.delay.tolist() == [1, 2]
    with pytest.raises(ccgym.InputError, match="y2 reads x1, which is driven by inputs"):
        plant(model, [[1, 2], [3, 2]])


def test_an_update_speaks_of_the_stated_states():
    changes = {"cost.x_price": 7, "cost.x_ref": {"wall": 400}, "constraints.0.x_max": [505, 480]}
    timetable = OVEN.replace(**{"outputs.delay.skin": 1}).timetable.updated(0, changes)
    assert timetable.at("x_price", 0).tolist() == [7, 7, 0]
    assert timetable.at("x_ref", 0).tolist() == [520, 400, 0]
    assert timetable.at("bounds", 0)[:2].tolist() == [505, 480]
