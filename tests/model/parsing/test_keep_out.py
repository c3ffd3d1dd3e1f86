import json
import pickle

import numpy as np
import pytest

from ccgym import InputError, Scenario
from harbour import harbour

SQUARE = {"Hx": [[1, 0], [-1, 0], [0, 2], [0, -2]], "b": [1, 1, 2, 2], "radius": None}


def centers(scenario_or_timetable, count=3):
    timetable = getattr(scenario_or_timetable, "timetable", scenario_or_timetable)
    return timetable.over("constraints.0.center", 0, count).tolist()


@pytest.mark.parametrize(
    ("keys", "on_next_state", "bound"),
    [
        ({}, [0.6, 0.8, 0, 0], 4),
        ({"center": ["ship_east", "ship_north"]}, [0.8, 0.6, -0.8, -0.6], -1),
        ({"center": {"north": 5}, "radius": {"north": 2, "east": 9}}, [0, 1, 0, 0], 3),
        (SQUARE, [0, 1, 0, 0], 3),
    ],
)
def test_the_row_is_the_half_space_on_the_side_of_the_start(keys, on_next_state, bound):
    scenario = harbour(**keys)
    (limit,) = scenario.limits
    assert pytest.approx([0] * 6 + on_next_state + [0, 0]) == limit.H
    assert limit.bound == pytest.approx(bound)
    assert scenario.timetable.over("bounds", 5, 2).tolist() == [[limit.bound]] * 2


def test_an_output_that_reads_an_input_is_read_at_the_start_of_a_step():
    outputs = {"C": [[0, 1, 0, 0]], "D": [[0, 2]], "offset": -1, "names": ["ahead"]}
    (limit,) = harbour(outputs, on=["east", "ahead"], center=[0, 4]).limits
    assert limit.keep_out.on.tolist() == [0, 4]
    assert not limit.keep_out.is_late
    assert (limit.H.tolist(), limit.bound) == ([0, 1, 0, 0, 0, 2] + [0] * 6, 4)


@pytest.mark.parametrize(
    "center",
    [
        [["ship_east", 4], ["ship_east", 5]],
        ["ship_east", [4, 5]],
        {"north": [4, 5], "east": "ship_east"},
        {"north": "track.csv:north", "east": "ship_east"},
    ],
)
def test_a_centre_mixes_states_and_schedules(center, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "track.csv").write_text("east,north\n1,4\n2,5\n")
    first = harbour(center=center)
    for scenario in first, Scenario(**json.loads(json.dumps(first.to_dict()))), pickle.loads(pickle.dumps(first)):
        assert scenario.limits[0].keep_out.follows.tolist() == [2, -1]
        assert centers(scenario.replace(steps=5)) == [[0, 4], [0, 5], [0, 5]]


def test_the_header_of_a_file_is_checked_against_on(tmp_path):
    (track := tmp_path / "track.csv").write_text("north,east\n4,1\n5,2\n6,3\n")
    assert centers(harbour(on=["north", "east"], center=track)) == [[4, 1], [5, 2], [6, 3]]
    with pytest.raises(InputError, match="in the order east, north"):
        harbour(center=track)


def test_one_entry_is_replaced_by_its_name():
    scenario = harbour().replace(**{"constraints.0.center.north": 7, "constraints.0.radius.east": 2})
    assert centers(scenario, 1) == [[3, 7]]
    assert scenario.limits[0].keep_out.radius.tolist() == [2, 1]


def test_an_update_moves_the_centre():
    timetable = harbour(center=[[3, 4], [3, 5], [3, 6]]).timetable
    moved = timetable.updated(1, {"constraints.0.center": [9, 9]}, resumes=True)
    assert centers(moved)[1:] == [[9, 9], [3, 6]]
    assert centers(timetable.with_schedules(moved.updates)) == centers(moved)
    following = harbour(center=["ship_east", 4]).timetable
    for center in {"north": 7}, ["ship_east", 7]:
        assert centers(following.updated(0, {"constraints.0.center": center}), 1) == [[0, 7]]
    for center in [1, 7], ["ship_north", 7]:
        with pytest.raises(InputError, match="east to go on following ship_east"):
            following.updated(0, {"constraints.0.center": center})
    with pytest.raises(InputError, match="cannot be updated"):
        timetable.updated(0, {"constraints.0": 1})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"radius": [1, 0]}, "radius: expected a number above 0 for north"),
        ({"radius": None}, "either a radius, or Hx and b"),
        ({**SQUARE, "radius": 1}, "either a radius, or Hx and b"),
        ({**SQUARE, "b": [1, -1, 2, 2]}, "an empty one"),
        ({**SQUARE, "b": [1e7, -1e7 - 0.01, 2, 2]}, "an empty one"),
        ({**SQUARE, "b": [1, np.inf, 2, 2]}, "b: expected finite"),
        ({**SQUARE, "Hx": [[1, 0], [0, 0], [0, 1], [0, -1]]}, "only zeros in row 2"),
        ({"on": ["east", "nort"]}, "did you mean 'north'"),
        ({"on": ["east", "east"]}, "east twice"),
        ({"on": ["east", "u1"]}, "the input u1"),
        ({"outputs": {"C": [[0, 1, 0, 0]], "names": ["east"]}}, "a name with one meaning"),
        ({"on": None}, "on: this key is required"),
        ({"center": ["ship_est", 0]}, "did you mean 'ship_east'"),
        ({"center": ["east", 0]}, "east itself"),
        ({"center": "ship_east"}, "an entry for each of east, north"),
        ({"center": [["ship_east", 1], [2, 1]]}, "in every row"),
        ({"center": {"up": "ship_east"}}, "center.up: unknown axis"),
        ({"center": [1, 2, 3]}, "a list of 2"),
    ],
)
def test_bad_input_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        harbour(**keys)


@pytest.mark.parametrize(
    "keys", [{"b": [1e7 + 0.01, -1e7, 2e-6, 2e-6]}, {"Hx": [[1, 1], [1, -1]], "b": [-5, -5]}, {"Hx": [1, 0], "b": -9}]
)
def test_a_polygon_may_be_small_and_far_away_or_open(keys):
    assert harbour(**SQUARE | keys).limits[0].keep_out.b is not None


@pytest.mark.parametrize("keys", [{}, SQUARE])
def test_a_start_inside_gets_a_warning(keys):
    with pytest.warns(UserWarning, match="x0 is inside rock"):
        harbour(x0=[3, 4, 0, 0], name="rock", **keys)
