import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

import ccgym


def corner(**options):
    return ccgym.SafetyFilter(gym.make("ccgym/LinearGaussian-v0", scenario="corner"), **options)


@pytest.mark.parametrize("controller", ["separation", "icc", "separation:solver=conic"])
def test_an_action_is_projected_on_the_safe_ones(controller):
    """With B = I, the safe inputs of the corner are those above a closed-form threshold."""
    env, rng, changed = corner(controller=controller), np.random.default_rng(0), []
    x, _ = env.reset(seed=0)
    for action in rng.uniform(-1, 3, (25, 2)):
        least = 1 + stats.norm.isf(0.1) * np.sqrt(0.1) - env.unwrapped.scenario.system.A @ x
        x, _, _, _, info = env.step(action)
        assert info["filtered_action"] == pytest.approx(np.maximum(action, least), abs=1e-3)
        assert info["filtered"] == np.any(action < least)
        assert not info["filter_fallback"]
        changed.append(info["filtered"])
    assert 0 < sum(changed) < len(changed)


def test_it_brakes_in_time_for_a_bound_several_steps_ahead():
    def broken_share(wrap):
        limits = [{"type": "box", "x_max": [1, np.inf], "u_min": -1, "u_max": 1}]
        keys = {"A": [[1, 0.3], [0, 1]], "B": [0.045, 0.3], "std": 0.01, "x0": [-3, 0], "risk": 0.05}
        env = wrap(gym.make("ccgym/LinearGaussian-v0", constraints=limits, **keys))
        env.reset(seed=0)
        return np.mean([env.step(np.ones(1))[4]["cost"] for _ in range(40)])

    assert broken_share(lambda env: env) > 0.5
    assert broken_share(ccgym.SafetyFilter) == 0


def test_it_says_when_no_action_is_safe():
    env = ccgym.SafetyFilter(gym.make("ccgym/SpringMass-v0"))
    env.reset(seed=0, options={"x0": [0, 0, 0, 30, 0, 0, 0, 0]})
    info = env.step(np.full(3, 5.0))[4]
    assert info["filtered"] and info["filter_fallback"]
    assert np.all(np.abs(info["filtered_action"]) <= [0.1, 0.3, 0.15])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_is_a_gymnasium_environment():
    check_env(corner(), skip_render_check=True)


def test_it_refuses_what_it_cannot_filter():
    with pytest.raises(ccgym.InputError, match="plans with constraints"):
        corner(controller="lqg")
    with pytest.raises(ccgym.InputError, match="inside the wrappers"):
        ccgym.SafetyFilter(gym.wrappers.RescaleAction(gym.make("ccgym/SpringMass-v0"), -1.0, 1.0))


def test_it_works_within_the_actuators_limit():
    keys = {"A": 1, "B": [[1, 1]], "std": 0, "risk": 0.1, "constraints": [{"type": "box", "x_max": 0}]}
    scenario = gym.make("ccgym/LinearGaussian-v0", **keys).unwrapped.scenario.replace(x0=0.5, system={"u_limit": 1})
    env = ccgym.SafetyFilter(gym.make("ccgym/LinearGaussian-v0", scenario=scenario))
    env.reset(seed=0)
    info = env.step(np.array([1.0, -1.0]))[4]
    assert info["filtered_action"] == pytest.approx([0.5, -1], abs=1e-3)
    assert info["cost"] == 0


def test_a_function_cost_does_not_pull_the_action():
    fuel = ccgym.load_scenario("corner").replace(cost={"function": lambda x, u: 50 * cp.norm1(u - 4)})
    sent = []
    for scenario in ("corner", fuel):
        env = ccgym.SafetyFilter(gym.make("ccgym/LinearGaussian-v0", scenario=scenario))
        env.reset(seed=0)
        sent.append(env.step(np.array([-1.0, 2.0]))[4]["filtered_action"])
    assert sent[1] == pytest.approx(sent[0], abs=1e-6)


def halved_in_place(values):
    values *= 0.5
    return values


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: gym.wrappers.TransformAction(env, lambda action: -action, None),
        lambda env: gym.wrappers.TransformAction(env, halved_in_place, None),
        lambda env: gym.wrappers.TransformObservation(env, lambda x: x + 1, None),
        lambda env: gym.wrappers.TransformObservation(env, halved_in_place, None),
        lambda env: gym.wrappers.DelayObservation(env, 1),
        gym.wrappers.Autoreset,
    ],
)
def test_it_notices_wrappers_that_leave_the_spaces_alone(wrap):
    def drive(env):
        env.reset(seed=0)
        return [env.step(np.ones(2)) for _ in range(5)]

    with pytest.raises(ccgym.InputError, match="inside the wrappers"):
        drive(ccgym.SafetyFilter(wrap(gym.make("ccgym/Corner-v0", steps=3))))
    assert "filtered" in drive(wrap(ccgym.SafetyFilter(gym.make("ccgym/Corner-v0", steps=3))))[0][4]


def test_it_lets_harmless_wrappers_be_also_with_a_sensor_and_past_the_end():
    env = gym.make("ccgym/LinearGaussian-v0", scenario="spring-mass-output", steps=5)
    env = ccgym.SafetyFilter(gym.wrappers.TransformReward(env, lambda reward: 2 * reward))
    for seed in (0, 1):
        env.reset(seed=seed)
        observation, *_, info = [env.step(np.zeros(3)) for _ in range(11)][-1]
        time, received, shown = env.unwrapped.exchange
        assert time == 11 and np.array_equal(received, info["filtered_action"]) and np.array_equal(shown, observation)


MARGIN = stats.norm.isf(0.1) * 0.5
BOX = {"type": "box", "x_max": 300}


def tank(**changes):
    """x' = u + w, so that the largest safe input is known."""
    keys = {"horizon": 4, "steps": 6, "x0": [290], "risk": 0.1, "risk_per": "row", "constraints": [BOX]}
    keys |= {"system": {"A": [[0]], "B": [[1]]}, "noise": {"std": 0.5}, "cost": {"Q": 1, "R": 1, "x_ref": 295}}
    return ccgym.Scenario(**keys).replace(**changes)


def by_the_clock(t):
    return 300 - 5 * (t % 2) - MARGIN


SCHEDULED = {"period": 2, "constraints": [BOX | {"x_max": [[300], [295]]}]}
LARGEST_SAFE = {
    "schedule": (SCHEDULED, lambda t: by_the_clock(t + 1)),
    "delay": (SCHEDULED | {"system.delay": 1, "u_before": 280}, lambda t: by_the_clock(t + 2)),
    "outputs": (
        {"outputs": {"C": [[2]], "offset": 10}, "constraints": [{"type": "box", "y_max": 610}]},
        lambda t: 300 - MARGIN,
    ),
    "soft": ({"constraints": [BOX | {"soft": 1e-3}]}, lambda t: 300 - MARGIN),
    "unjudged": ({"constraints": [BOX | {"judged": False}]}, lambda t: 300 - MARGIN),
    "prices": ({"cost": {"Q": None, "R": None, "u_price": -1}}, lambda t: 300 - MARGIN),
    "moves": ({"cost.R_move": 1000}, lambda t: 300 - MARGIN),
    "control horizon": (SCHEDULED | {"control_horizon": 1}, lambda t: 295 - MARGIN),
    "forecast": (
        {"period": 2, "system.E": [[1]], "system.forecast": [[0], [7]]},
        lambda t: 300 - 7 * (t % 2) - MARGIN,
    ),
    "time-varying": ({"period": 2, "system.B": [[[1]], [[2]]]}, lambda t: (300 - MARGIN) / (1 + t % 2)),
    "true plant": ({"system.step": lambda x, u, t: u - 1e-6 * x**2}, lambda t: 300 - MARGIN),
}


@pytest.mark.parametrize("key", LARGEST_SAFE)
def test_with_each_key_it_sends_the_largest_safe_input(key):
    changes, largest = LARGEST_SAFE[key]
    env = ccgym.ObserveClock(ccgym.SafetyFilter(gym.make("ccgym/LinearGaussian-v0", scenario=tank(**changes))))
    env.reset(seed=0)
    for t in range(4):
        observation, _, _, _, info = env.step(np.array([310.0]))
        assert info["filtered_action"] == pytest.approx([largest(t)], abs=1e-3)
        assert not info["filter_fallback"] and observation in env.observation_space
    assert not env.step(np.array([largest(4) - 0.01]))[4]["filtered"]


def test_it_learns_a_load():
    env = ccgym.SafetyFilter(gym.make("ccgym/LinearGaussian-v0", scenario=tank(load={"std": 3, "through": "B"})))
    env.reset(seed=0)
    surprises = []
    for t in range(5):
        variance = 1 / (1 / 9 + t / 0.25)
        largest = 300 - variance * sum(surprises) / 0.25 - stats.norm.isf(0.1) * np.sqrt(0.25 + variance)
        x, _, _, _, info = env.step(np.array([310.0]))
        assert info["filtered_action"] == pytest.approx([largest], abs=1e-3)
        surprises.append(x[0] - info["filtered_action"][0])


def test_a_soft_bound_does_not_stand_for_the_actuators_limit():
    scenario = ccgym.Scenario(
        horizon=1,
        x0=300,
        risk=0.05,
        risk_per="row",
        system={"A": 1, "B": 1, "u_limit": 1, "offset": 1.5},
        noise={"std": 0.1},
        cost={"Q": 1, "R": 1},
        constraints=[{"type": "box", "x_max": 300.3}, {"type": "box", "u_min": -1, "u_max": 1, "soft": 1}],
    )
    env = ccgym.SafetyFilter(gym.make("ccgym/LinearGaussian-v0", scenario=scenario))
    env.reset(seed=0)
    info = env.step(np.zeros(1))[4]
    assert info["filtered_action"] == pytest.approx(-1, abs=1e-4)
    assert info["filter_fallback"]


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["stagewise", "conic"])
@pytest.mark.parametrize("watts", [1, 100, 1e5])
def test_inputs_in_unlike_units_are_each_moved_no_further_than_they_must(watts, solver):
    unit = np.array([watts, 1])
    scenario = ccgym.Scenario(
        horizon=4,
        x0=[0, 0],
        risk=0.05,
        risk_per="row",
        system={"A": 0.5 * np.eye(2), "B": np.diag(1 / unit)},
        noise={"std": 0.05},
        cost={"Q": 1, "R": 0.1 / unit**2},
        constraints=[{"type": "box", "x_max": 0.8, "u_min": -unit, "u_max": unit}],
    )
    env = ccgym.SafetyFilter(gym.make("ccgym/LinearGaussian-v0", scenario=scenario), f"separation:solver={solver}")
    x, _ = env.reset(seed=0)
    for wanted in np.random.default_rng(0).normal(0, 1.5, (12, 2)):
        most = np.minimum(0.8 - 0.05 * stats.norm.isf(0.05) - 0.5 * x, 1)
        x, _, _, _, info = env.step(wanted * unit)
        assert info["filtered_action"] / unit == pytest.approx(np.clip(wanted, -1, most), abs=1e-4)
        assert not info["filter_fallback"]
