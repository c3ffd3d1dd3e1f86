"""Dead time, outputs, prices, loads and schedules, against the equations written out."""

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cart import A, B, cart, simulate
from ccgym.envs.judge.judge import judge_episodes, measured_steps

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

RNG = np.random.default_rng(0)
As, Bs, Es = 0.5 * RNG.normal(size=(3, 3, 2, 2))
FORECAST, X_PRICE, U_PRICE, Y_REF, X_REF = RNG.normal(size=(5, 3, 2))
C, QXU, BEFORE = RNG.normal(size=(2, 2)), 0.1 * RNG.normal(size=(2, 2)), np.array([0.3, -0.4])
Y_MAX = np.array([[0.5, np.inf], [np.inf, np.inf], [1.5, np.inf]])
INPUTS = RNG.normal(size=(5, 7, 2))


def plant(**changes):
    return cart(
        steps=7,
        period=3,
        u_before=BEFORE,
        system={"A": As, "B": Bs, "E": Es, "forecast": FORECAST, "offset": 0.1, "delay": [2, 0], "u_limit": 1},
        outputs={"C": C, "offset": [1, 2]},
        noise={"std": 0, "through": "E", "mean": [0.2, 0]},
        cost={"Qy": 2, "y_ref": Y_REF, "R_move": 3, "Qxu": QXU, "x_ref": X_REF, "x_price": X_PRICE, "u_price": U_PRICE},
        constraints=[
            {"type": "box", "y_max": Y_MAX, "soft": 5},
            {"type": "polytope", "Hx": [1, 0], "Hu": [0, 1], "b": [0, 1, 2]},
            {"type": "box", "u_max": [-9, np.inf], "judged": False},
            {"type": "ellipsoid", "Wx": 1, "bound": [1, 2, np.inf]},
        ],
    ).replace(**changes)


def by_hand(commanded):
    x, sent, cost = np.array([1.0, 0.0]), [BEFORE, BEFORE], 0.0
    states, excess = [x], []
    for t, u in enumerate(np.clip(commanded, -1, 1)):
        k, error = t % 3, x - X_REF[t % 3]
        cost += error @ error + u @ u + 2 * error @ QXU @ u + X_PRICE[k] @ x + U_PRICE[k] @ u
        cost += 2 * np.sum((C @ x + [1, 2] - Y_REF[k]) ** 2) + 3 * np.sum((u - sent[-1]) ** 2)
        mixed = x[0] + commanded[t, 1] - k
        x = As[k] @ x + Bs[k] @ [sent[-2][0], u[1]] + Es[k] @ (FORECAST[k] + [0.2, 0]) + 0.1
        excess.append([C[0] @ x + 1 - Y_MAX[(t + 1) % 3, 0], mixed, -np.inf, x @ x - [1, 2, np.inf][(t + 1) % 3]])
        sent.append(u)
        states.append(x)
    terminal = np.sum((x - X_REF[1]) ** 2) + 2 * np.sum((C @ x + [1, 2] - Y_REF[1]) ** 2)
    return np.array(states), np.array(excess), cost, terminal


def test_the_harness_plant_and_judge():
    scenario = plant()
    states, _ = simulate(scenario, INPUTS, range(5))
    judged = judge_episodes(scenario, states, INPUTS)
    for k, commanded in enumerate(INPUTS):
        x, excess, stages, terminal = by_hand(commanded)
        assert_allclose(states[k], x)
        assert_allclose(judged.excess[k], excess)
        assert_array_equal(judged.broken[k], excess > 0)
        assert_array_equal(measured_steps(scenario, 7), excess > -np.inf)
        assert judged.cost[k] == pytest.approx(stages + terminal)


def test_both_environments_with_the_riccati_tail():
    scenario = plant(cost={"terminal": "riccati"})
    weight, center = scenario.timetable.tail(7)
    envs = gym.make_vec("ccgym/LinearGaussian-v0", num_envs=5, scenario=scenario)
    envs.reset(seed=0)
    batch = [envs.step(INPUTS[:, t]) for t in range(7)]
    env = gym.make("ccgym/LinearGaussian-v0", scenario=scenario)
    judged = judge_episodes(scenario, simulate(scenario, INPUTS, range(5))[0], INPUTS)
    for k, commanded in enumerate(INPUTS):
        x, excess, stages, _ = by_hand(commanded)
        error = np.concatenate([x[-1], *np.clip(commanded[:-3:-1], -1, 1)]) - center
        expected = pytest.approx(stages + error @ weight @ error)
        env.reset(seed=0)
        steps = [env.step(u) for u in commanded]
        assert sum(info["extra_cost"] - reward for _, reward, _, _, info in steps) == expected
        assert sum(info["extra_cost"][k] - reward[k] for _, reward, _, _, info in batch) == expected
        assert judged.cost[k] == expected
        assert [step[-1]["cost"] for step in steps] == (excess > 0).any(axis=1).tolist()
        assert_allclose([step[-1]["excess"][k] for step in batch], excess)


def test_an_episode_has_the_same_bits_in_any_batch():
    noisy = {"noise": {"std": 0.1, "correlation": 0.5}, "load": {"through": "B", "std": 1, "drift": 0.1}}
    scenario = plant(**noisy, measurement={"std": 0.1}, cost={"terminal": "riccati"})
    together = simulate(scenario, INPUTS, range(5))
    alone = simulate(scenario, INPUTS[3:4], [3])
    for whole, part in zip(
        (*together, *judge_episodes(scenario, together[0], INPUTS)),
        (*alone, *judge_episodes(scenario, alone[0], INPUTS[3:4])),
    ):
        assert_array_equal(whole[3:4], part)


def test_a_load_is_drawn_once_and_then_walks():
    load = {"through": "B", "std": 2, "drift": 0.5}
    scenario = cart(steps=5, system={"A": 0 * A}, noise={"through": [0, 1], "std": 1, "correlation": 0.5}, load=load)
    envs = gym.make_vec("ccgym/LinearGaussian-v0", num_envs=40_000, scenario=scenario)
    envs.reset(seed=0)
    x = np.array([envs.step(np.zeros((40_000, 1)))[0] for _ in range(4)])
    loads, times = x[..., 0] / B[0], np.arange(4)
    assert_allclose(np.cov(loads), 4 + 0.25 * np.minimum.outer(times, times), rtol=0.03)
    assert_allclose(np.cov(x[..., 1] - B[1] * loads), 0.5 ** np.abs(times - times[:, None]), atol=0.02)


def test_a_sensor_reads_the_outputs_unless_it_has_its_own_matrix():
    for measurement, expected in (({}, C[:, 0] + [1, 2]), ({"C": [3, 0], "offset": 5}, [8])):
        env = gym.make("ccgym/LinearGaussian-v0", scenario=plant(measurement={"std": 0, **measurement}))
        assert_allclose(env.reset(seed=0)[0], expected)


def test_a_true_plant_replaces_the_linear_one_and_gets_the_delayed_input():
    def step(x, u, t):
        x[:] = np.sin(x) + u + t  # writing to its argument does no harm
        return x

    scenario = cart(system={"step": step, "offset": 7, "delay": 1}, noise={"std": 0, "mean": 0.5}, u_before=2)
    first = np.sin([1, 0]) + 2 + 0.5
    expected = [[1, 0], first, np.sin(first) + 3 + 1 + 0.5]
    assert_allclose(simulate(scenario, np.full((1, 2, 1), 3.0), [0])[0][0], expected)
    env = gym.make("ccgym/LinearGaussian-v0", scenario=scenario)
    assert_allclose([env.reset(seed=0)[0], env.step([3])[0], env.step([3])[0]], expected)


def test_a_cost_function_outside_its_domain_is_infinite_and_no_divergence():
    scenario = cart(steps=3, cost={"Q": 0, "R": 0, "function": lambda x, u: cp.sum(cp.inv_pos(u))})
    inputs = np.array([[1, 2, 4], [1, -2, 4]], dtype=float)[..., None]
    judged = judge_episodes(scenario, simulate(scenario, inputs, [0, 1])[0], inputs)
    assert judged.cost.tolist() == [1.75, np.inf]
    assert not judged.diverged.any()
