"""Logs, and bringing their rows to a step."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ccgym import InputError
from ccgym.model.parsing.files.logs import read_log

NAN = np.nan


@pytest.fixture
def log(tmp_path):
    def log(*lines):
        (tmp_path / "log.csv").write_text("\n".join(lines) + "\n")
        return read_log(tmp_path / "log.csv")

    return log


def test_columns_match_by_name_or_by_a_map(log):
    read = log("Heater 1 (%), Temperature (degC)", "1,20", "2,21")
    assert read.times is None
    assert read.sampled(["temperature", "heater_1"]).values.tolist() == [[20, 1], [21, 2]]
    assert read.column("u", {"u": "Heater 1"}).tolist() == [1, 2]
    assert read.header("u") is None
    with pytest.raises(InputError, match=r"no column named 'u'.*--column u=HEADER"):
        read.column("u")


def test_uneven_times_are_brought_to_dt(log):
    times = np.cumsum(np.random.default_rng(0).uniform(0.7, 1.3, 200))
    times -= times[0]
    read = log("Time (s),u,y", *(f"{t},{int(k >= 50)},{3 * t}" for k, t in enumerate(times)))
    sampled = read.sampled(["u", "y"], 6, held=["u"])
    steps = 6 * np.arange(len(sampled.values))
    assert_allclose(sampled.values[:, 1], 3 * steps)
    assert_allclose(sampled.values[:-1, 0], np.clip((steps[:-1] + 6 - times[50]) / 6, 0, 1))
    assert "dt = 6 is taken to be 6 seconds" in sampled.notes[0]
    assert read.sampled(["y"], 0.1, time_unit="minute").step_seconds == 6


def test_a_gap_is_not_filled(log):
    read = log("Time,u,y", *(f"{1800 * k},{k},{-k}" for k in (0, 1, 2, 4, 5)))
    sampled = read.sampled(["u", "y"], 0.5, held=["u"])
    assert_array_equal(sampled.values.T, [[0, 1, 2, NAN, 4, 5], [0, -1, -2, NAN, -4, -5]])
    assert sampled.step_seconds == 1800
    assert read.sampled(["y"], 1).values[:, 0].tolist() == [0, -2, -4]
    assert read.sampled(["y"], 3600).values[:, 0].tolist() == [0, -2, -4]


def test_an_hour_that_the_clocks_repeat_is_read_and_one_that_they_may_skip_is_a_gap(log):
    with pytest.warns(UserWarning, match="change of the clocks"):
        autumn = log("time,y", *(f"2023-10-29 0{hour}:00,1" for hour in (0, 1, 2, 2, 3)))
    spring = log("time,y", *(f"2023-03-26 0{hour}:00,1" for hour in (0, 1, 3, 4, 5)))
    assert ((autumn.times / 3600).tolist(), (spring.times / 3600).tolist()) == ([0, 1, 2, 3, 4], [0, 1, 3, 4, 5])


def test_more_names_than_cells_get_a_warning(log):
    with pytest.warns(UserWarning, match="more names than any row has cells"):
        log("run,u,y", "1,2", "3,4")


def test_a_date_is_found(log):
    sampled = log(",y", *(f"2024-01-0{1 + k // 24} {k % 24:02}:00,{k}" for k in range(60))).sampled(["y"], 1)
    assert sampled.step_at("2024-01-02") == 24
    with pytest.raises(InputError, match="within the log"):
        sampled.step_at("2024-02-02")


def test_missing_values(log):
    read = log("u,y,on", ",1,true", "n/a,-999,false", ",,", "4,#N/A,ON", "5,")
    assert_array_equal(read.column("u"), [NAN, NAN, NAN, 4, 5])
    assert_array_equal(read.column("y"), [1, NAN, NAN, NAN, NAN])
    assert_array_equal(read.column("on"), [1, 0, NAN, 1, NAN])
    assert "u has no value at 3 of the 5 steps" in read.sampled(["u"]).notes[1]


def test_durations_and_a_last_row_that_is_cut_off(log):
    read = log(",y,u", "0 days 23:00:00,11,1", "1 days 00:00:00,12,1", "1 days 02:00:00,13,1", "1 days 03:00:00,1")
    assert (read.times.tolist(), read.column("y").tolist()) == ([0, 3600, 10800], [11, 12, 13])


def test_a_faulty_column_is_refused_only_when_it_is_asked_for(log):
    read = log("u,y,note", "1,2,calm", "2,about 3,windy", "3,4,")
    assert list(read.columns) == ["u"]
    with pytest.raises(InputError, match="column 'y': line 3: expected a number, but found 'about 3'"):
        read.column("y")


@pytest.mark.parametrize(
    "above",
    [
        ["# time,u,y"],
        ["Rig 3", "time,u,y", "s,%,degC"],
        [",Inputs,Outputs", "time,u,y"],
        ["gain,2,3", "time,u,y"],
        ["time,u,y", "---,---,---"],
        ["time,u,y", "s,1,kW"],
    ],
)
def test_the_header_is_found(log, above):
    read = log(*above, "0,1,2", "5,3,4", "10,5,6")
    assert {name: column.tolist() for name, column in read.columns.items()} == {"u": [1, 3, 5], "y": [2, 4, 6]}
    assert read.times.tolist() == [0, 5, 10]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["1,2", "3,4"], "line 1: expected a header"),
        (["time,y", "0,1", "1,2", "1,3", "2,4"], "line 4: expected timestamps that rise"),
        (["time,y", "0,1", ",2", "2,3", "3,4"], "line 3: expected a time under 'time'"),
        (["u y z", "1 2 3", "4 6", "7 8 9"], "line 3: expected 3 cells"),
        (["time,y", "0 h,1", "2 h,2"], "line 2: expected seconds or a time"),
        (["y,y", "1,2", "3,4"], "expected one column named 'y'"),
    ],
)
def test_refusals(log, lines, message):
    with pytest.raises(InputError, match=message):
        log(*lines).column("y")
