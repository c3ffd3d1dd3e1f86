"""What an agent is shown of time: the clock wrapper, the episode's length, its action space and frames."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal

import ccgym
from cart import cart
from ccgym.envs.clock import ClockView
from ccgym.envs.rendering.traces import traces

ID = "ccgym/LinearGaussian-v0"
INF, NAN = np.inf, np.nan


def timed():
    return cart(
        period=4,
        u_before=0.5,
        system={"delay": 2, "u_limit": 2},
        outputs={"C": [2, 0], "offset": 1},
        cost={"u_price": [1, 2, 3, 4], "x_ref": [7, 7]},
        constraints=[{"type": "box", "y_max": [11, 13, INF, 15]}],
    )


def test_the_wrapper_appends_the_phase_the_schedules_and_the_inputs_in_transit():
    env = ccgym.ObserveClock(gym.make(ID, scenario=timed()), ahead=2)
    env.reset(seed=0)
    seen = env.step([3])[0]
    assert seen in env.observation_space
    assert_array_equal(seen[:2], env.unwrapped.state)
    # The phase; the price, the bound and whether there is one, for two steps; the inputs as applied.
    assert_allclose(seen[2:], [1, 0, 2, 14, 0, 3, 14, 1, 2, 0.5], atol=1e-15)


def test_the_view_alone_and_the_vector_wrapper_show_the_same():
    scenario = timed().replace(noise={"std": 0})
    view, env = ClockView(scenario), ccgym.ObserveClock(gym.make(ID, scenario=scenario))
    envs = ccgym.ObserveClock(gym.make_vec(ID, num_envs=3, scenario=scenario))
    first, past = env.reset(seed=0)[0], view.start((3,))
    envs.reset(seed=0)
    for t, action in enumerate(3 * np.sin(np.arange(12)), start=1):
        seen, many = env.step([action])[0], envs.step(np.full((3, 1), action))[0]
        past = view.remember(past, np.full((3, 1), action))
        assert_allclose(many, [seen] * 3)
        assert_array_equal(view.extend(t, past, many[:, :2]), many)
    assert many in envs.observation_space
    assert_array_equal(envs.step(np.zeros((3, 1)))[0][0], first)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["House", "DeadTime", "Corner"])
def test_the_wrapper_conforms_and_can_be_made_again(name):
    env = ccgym.ObserveClock(gym.make(f"ccgym/{name}-v0"))
    check_env(env, skip_render_check=True)
    for again in (gym.make(env.spec), copy.deepcopy(env)):
        assert_array_equal(again.reset(seed=1)[0], env.reset(seed=1)[0])


def test_the_wrapper_refuses_another_environment():
    with pytest.raises(ccgym.InputError, match="expected a ccgym environment"):
        ccgym.ObserveClock(gym.make("Pendulum-v1"))


@pytest.mark.parametrize("steps", [5, 200])
def test_max_episode_steps_is_the_episodes_length(steps):
    env = gym.make("ccgym/Corner-v0", max_episode_steps=steps)
    copies = [
        gym.make_vec("ccgym/Corner-v0", vectorization_mode=mode, max_episode_steps=steps) for mode in (None, "sync")
    ]
    for made in (env, gym.make(env.spec), *copies):
        made.reset(seed=0)
        taken = [made.step(np.zeros(made.action_space.shape)) for _ in range(steps)]
        last = [False] * (steps - 1) + [True]
        assert [np.all(truncated) for *_, truncated, _ in taken] == last
        assert [np.all(info["extra_cost"] > 0) for *_, info in taken] == last


@pytest.mark.parametrize(
    ("keys", "bounds", "expected"),
    [
        ({"cost": {"u_ref": 300}}, {"u_max": 320}, [260, 340]),
        ({"u_before": 300}, {"u_min": 299}, [290, 310]),
        ({}, {"u_max": 320}, [-640, 640]),
        ({}, {"u_min": [0, -1], "u_max": [5, 2]}, [-1, 5]),
    ],
)
def test_the_action_space_is_measured_from_where_the_input_works(keys, bounds, expected):
    space = gym.make(ID, scenario=cart(**keys, constraints=[{"type": "box", **bounds}])).action_space
    assert [space.low.item(), space.high.item()] == expected


def test_a_soft_bound_does_not_narrow_the_action_space():
    assert gym.make("ccgym/Lander-v0").action_space.high.item() == 5


def test_traces_carry_bounds_as_they_move():
    output, state, _, valve = traces(timed(), 4)
    assert_array_equal(output.high, [13, NAN, 15, 11])
    assert_array_equal(state.high, [6, NAN, 7, 5])
    assert np.isnan([output.low, valve.high]).all()
    assert state.reference.tolist() == [7] * 5
    assert output.values(np.ones((5, 2)), np.ones((4, 1))).tolist() == [3] * 5
