import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_are

import ccgym
from cart import A, B, cart
from ccgym import InputError
from ccgym.envs.single import ScenarioEnv

INF = np.inf


def boiler(**changes):
    """dx/dt = -0.5 (x - outside) + u, in kelvin."""
    return ccgym.Scenario(
        horizon=4,
        x0=293,
        risk=0.05,
        system={"A": -0.5, "B": 1, "E": 0.5, "forecast": [270, 275, 280], "continuous": True, "dt": 2},
        outputs={"C": [[1], [0]], "D": [[0], [2]], "offset": [-273, 0], "names": ["celsius", "gas"]},
        noise={"std": 0.1, "mean": 0.25},
        cost={"Qy": [1, 0], "y_ref": [20, 0], "u_price": [1, 2, 3]},
        constraints=[
            {"type": "box", "u_max": [7, 8, INF], "y_min": [[15, -INF], [18, -INF], [-INF, -INF]]},
            {"type": "box", "y_max": [[INF, 4], [INF, 5], [INF, 6]]},
        ],
    ).replace(**changes)


HOLD = 2 * (1 - np.exp(-1))


@pytest.mark.parametrize(("period", "rows"), [(None, [1, 2, 2, 2]), (3, [1, 2, 0, 1])])
def test_schedules_hold_on_or_repeat(period, rows):
    timetable = boiler(period=period).timetable
    assert timetable.over("u_price", 1, 4)[:, 0].tolist() == [row + 1 for row in rows]
    assert_allclose(timetable.over("drift", 1, 4)[:, 0], HOLD * 0.5 * (270 + 5 * np.array(rows)) + 0.25)
    assert timetable.over("A", 10**9, 2).shape == (2, 1, 1)
    phases = [timetable.phase(t) for t in range(1, 5)]
    assert phases == rows
    assert {timetable.plant_phase(t) for t in range(5)} == {0} == {cart().timetable.phase(t) for t in range(5)}


def test_a_bound_on_the_next_state_takes_the_next_row():
    scenario = boiler(period=3)
    assert [limit.label for limit in scenario.limits] == [
        "u1 <= 7 to 8 at times",
        "celsius >= 15 to 18 at times",
        "gas <= 4 to 6",
    ]
    assert [limit.H.tolist() for limit in scenario.limits] == [[0, 1, 0, 0], [0, 0, -1, 0], [0, 2, 0, 0]]
    assert [(limit.bound, limit.scheduled) for limit in scenario.limits] == [(7, True), (-288, True), (4, True)]
    assert scenario.timetable.over("bounds", 0, 3).tolist() == [[7, -291, 4], [8, INF, 5], [INF, -288, 6]]


def test_an_update_starts_now_and_leaves_the_original():
    old = boiler(period=3).timetable
    changes = {"System.Forecast": [200, 300], "constraints.0.u_max": [1, 2, 3], "cost.y_ref": [25, 0]}
    new = pickle.loads(pickle.dumps(old.updated(7, changes)))
    assert new.changed == {"system.forecast", "constraints.0.u_max", "cost.y_ref"}
    assert not old.changed
    assert_allclose(new.over("drift", 6, 5)[:, 0], HOLD * 0.5 * np.array([200, 200, 300, 300, 300]) + 0.25)
    assert new.over("bounds", 6, 6)[:, 0].tolist() == [1, 1, 2, 3, 1, 2]
    assert_array_equal(new.over("bounds", 6, 6)[:, 1:], old.over("bounds", 6, 6)[:, 1:])
    assert new.phase(8) == new.phase(11) != new.phase(10)
    later = new.updated(9, {"system.offset": 1})
    assert_allclose(later.over("drift", 9, 1), [[HOLD * 151 + 0.25]])
    assert later.changed == new.changed | {"system.offset"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cost.Q": 1}, "cost.Q: cannot be updated"),
        ({"constraints.5.u_max": 1}, "constraints.5.u_max: cannot be updated"),
        ({"cost.y_ref": [1, 2, 3]}, "cost.y_ref: expected a number, a list of 2"),
        ({"cost.u_price": np.nan}, "cost.u_price: expected finite numbers"),
        ({"constraints.0.u_min": 0}, "constraints.0.u_min: expected no bound on u1"),
        ({"constraints.2.x_min": [280, 310]}, "x_min: expected at most x_max, 300, for x1 at time 4, but found 310"),
    ],
)
def test_a_bad_update_names_its_key(changes, message):
    timetable = boiler(**{"constraints.2": {"type": "box", "x_min": 270, "x_max": 300}}).timetable
    with pytest.raises(InputError, match=message):
        timetable.updated(3, changes)


def test_without_new_keys_riccati_is_a_weight_about_the_reference():
    scenario = cart(cost={"terminal": "riccati", "x_ref": [1, 1]})
    assert scenario.timetable.tail(3) is None
    assert_allclose(scenario.cost.terminal, solve_discrete_are(A, B, np.eye(2), np.eye(1)))


def test_the_tail_is_the_cost_of_the_best_inputs_for_ever():
    """Against least squares over 150 steps, with the dead time simulated."""
    rng = np.random.default_rng(0)
    both = np.array([[0.1, 0.3], [0.5, -0.2]])
    C, D, Qxu, delay = rng.normal(size=(1, 2)), rng.normal(size=(1, 2)), 0.2 * rng.normal(size=(2, 2)), [2, 0]
    cost = {"Qy": 2, "R_move": [0.7, 0], "Qxu": Qxu, "terminal": "riccati"}
    scenario = cart(system={"B": both, "delay": delay}, outputs={"C": C, "D": D}, cost=cost)
    weight, center = scenario.timetable.tail(0)
    assert not center.any()
    assert weight.any(axis=0).tolist() == [True, True, True, False, True, False]

    basis = np.eye(6 + 300)
    x, inputs = basis[:2], [basis[4:6], basis[2:4], *np.split(basis[6:], 150)]
    total = np.zeros((306, 306))
    for t in range(2, 152):
        u = inputs[t]
        y, move = C @ x + D @ u, (u - inputs[t - 1])[:1]
        total += x.T @ x + u.T @ u + x.T @ Qxu @ u + u.T @ Qxu.T @ x + 2 * y.T @ y + 0.7 * move.T @ move
        x = A @ x + both @ np.array([inputs[t - 2][0], u[1]])
    best = total[:6, :6] - total[:6, 6:] @ np.linalg.solve(total[6:, 6:], total[6:, :6])
    assert_allclose(weight, best, atol=1e-7)


def test_the_tail_is_centred_on_the_cheapest_steady_state():
    scenario = boiler(noise={"mean": None}, cost={"terminal": "riccati", "y_ref": [[20, 0], [22, 0], [24, 0]]})
    # At rest u = (x - outside) / 2, so the price p takes p / 4 off the reference.
    assert_allclose(scenario.timetable.tail(2)[1], [296.25, (296.25 - 280) / 2])
    assert_allclose(scenario.timetable.tail(2, references_at=0)[1], [292.25, (292.25 - 280) / 2])
    assert_allclose(scenario.timetable.tail_shift(2), [[0], [-1 / HOLD]], atol=1e-12)


def test_the_tail_of_a_varying_plant_is_that_of_its_time():
    scenario = cart(system={"B": [B, 2 * B]}, cost={"terminal": "riccati"}, period=2)
    for t, gain in ((4, 1), (7, 2)):
        assert_allclose(scenario.timetable.tail(t)[0][:2, :2], solve_discrete_are(A, gain * B, np.eye(2), np.eye(1)))


def test_a_long_horizon_allocates_nothing_per_stage_but_its_list():
    keys = {"system": {"A": np.eye(40), "B": np.eye(40)}, "x0": 0, "constraints": [{"type": "box", "x_max": 1}]}
    cart(**keys)
    tracemalloc.start()
    try:
        scenario = pickle.loads(pickle.dumps(cart(horizon=12_000, **keys)))
        env = ScenarioEnv(scenario)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()
    assert env.scenario.cost.Q.shape == (12_000, 40, 40)
