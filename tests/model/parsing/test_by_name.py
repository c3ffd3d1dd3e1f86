import numpy as np
import pytest

import ccgym

inf = np.inf
PLANT = ccgym.Scenario(
    horizon=3,
    x0={"T": 1, "t": 2},
    risk=0.1,
    system={"A": [[0.5, 0], [0, 0.5]], "B": np.eye(2), "E": [1, 0], "states": ["t", "T"], "inputs": ["a", "b"]},
    outputs={"C": [1, 1]},
    noise={"std": {"T": 0.1}},
    cost={"Q": [1, 2], "R": 3},
    constraints=[{"type": "box", "x_max": {"T": 5}}],
)


def bounds(timetable):
    return timetable.bound_keys["constraints.0.x_max"].values.rows.tolist()


def test_entries_that_are_left_out():
    assert PLANT.x0.tolist() == [2, 1]
    assert PLANT.noise.factor.tolist() == [[0], [0.1]]
    assert bounds(PLANT.timetable) == [[inf, 5]]
    system = PLANT.replace(system={"u_limit": {"b": 2}, "delay": {"a": 1}, "forecast": {"d1": 4}}).system
    assert (system.u_limit.tolist(), system.delay.tolist(), system.forecast) == ([inf, 2], [1, 0], 4)


def test_names_follow_their_table():
    changed = PLANT.replace(noise={"through": "B", "covariance": {"b": 4}}, measurement={"std": {"y1": 3}})
    assert (changed.noise.covariance[1, 1], changed.measurement.covariance) == (4, 9)


def test_schedules_mix_numbers_lists_and_columns(tmp_path):
    (tmp_path / "day.csv").write_text("price,other\n1,0\n2,0\n3,0\n")
    cost = PLANT.replace(cost={"u_price": {"b": f"{tmp_path}/day.csv:price", "a": [7, 8]}, "x_ref": {"t": [4, 5]}}).cost
    assert cost.u_price.tolist() == [[7, 1], [8, 2], [8, 3]]
    assert cost.x_ref.tolist() == [[4, 0], [5, 0]]


def test_tables_merge_and_dotted_keys_reach_their_entries():
    changed = PLANT.replace(x0={"T": 9}, **{"Constraints.0.X_max.t": 4, "noise.std.t": 0.2})
    assert (changed.x0.tolist(), bounds(changed.timetable)) == ([2, 9], [[4, 5]])
    assert np.diag(changed.noise.factor).tolist() == [0.2, 0.1]
    assert bounds(changed.replace(**{"constraints.0.x_max.T": None}).timetable) == [[4, inf]]
    assert PLANT.replace(x0=[3, 4]).x0.tolist() == [3, 4]
    assert ccgym.Scenario(**changed.to_dict()).to_dict() == changed.to_dict()


def test_an_entry_of_a_list_or_a_number_is_reached_by_its_name():
    cost = (
        PLANT.replace(cost={"x_ref": [[1, 2], [3, 4]]})
        .replace(**{"cost.q.T": 7, "cost.R.a": 8, "cost.x_ref.t": 0})
        .cost
    )
    assert (np.diag(cost.Q[0]).tolist(), np.diag(cost.R[0]).tolist()) == ([1, 7], [8, 3])
    assert cost.x_ref.tolist() == [[0, 2], [0, 4]]
    assert np.diag(PLANT.replace(**{"cost.Q": 4, "cost.Q.T": 5}).cost.Q[0]).tolist() == [4, 5]
    with pytest.raises(ccgym.InputError, match="a vector or a diagonal"):
        PLANT.replace(cost={"Q": [[2, 1], [1, 2]]}).replace(**{"cost.Q.t": 3})


def test_an_update_by_name_keeps_the_other_entries():
    timetable = PLANT.replace(**{"constraints.0.x_max.t": 4}).timetable
    changed = timetable.updated(2, {"constraints.0.x_max": {"T": [6, 7]}})
    assert bounds(changed) == [[4, 6], [4, 7]]
    with pytest.raises(ccgym.InputError, match="none for T"):
        changed.updated(2, {"constraints.0.x_max": {"t": 1}})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0.t": None}, "x0: expected a value for every state, but found none for t"),
        ({"cost.R.A": 1}, r"cost\.R\.A: unknown input"),
        ({"cost.Q.t": [1, 2]}, r"cost\.Q\.t: expected a number, but"),
        ({"cost.x_ref.t": [[1, 2], [3, 4]]}, "a list over time"),
        ({"cost.x_ref.t": np.nan}, r"cost\.x_ref\.t: .*NaN"),
        ({"cost.x_ref": {"t": [1, 2], "T": [1, 2, 3]}, "period": 3}, r"x_ref\.t: .*3 rows as period says"),
        ({"noise.covariance.t": 1}, "found std and covariance"),
        ({"noise.through": [1, 1]}, "have no names"),
        ({"system.A": {"t": 1}}, "system.A: expected"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ccgym.InputError, match=message):
        PLANT.replace(**changes)
