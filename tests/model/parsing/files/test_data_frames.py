"""A DataFrame is checked as a CSV file is, in a scenario and in an update."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import ccgym
from cart import A, cart

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HOURS = pd.date_range("2024-03-30 22:00", periods=8, freq="h", tz="Europe/Berlin")  # across a change of the clocks
WEATHER = pd.DataFrame({"solar": np.arange(1.0, 9), "demand": -np.arange(1.0, 9)}, index=HOURS)
SYSTEM = {"E": np.eye(2), "disturbances": ["solar", "demand"], "states": ["level", "flow"], "dt": 1}


def in_a_scenario(table):
    return cart(system=SYSTEM | {"forecast": table}).system.forecast


def in_an_update(table):
    scenario = cart(system=SYSTEM)
    ccgym.make_controller("lqg", scenario).update(**{"system.forecast": table})
    return scenario.timetable.updated(0, {"system.forecast": table}).over("forecast", 0, len(WEATHER))


either_way = pytest.mark.parametrize("read", [in_a_scenario, in_an_update])


@either_way
@pytest.mark.parametrize("index", [HOURS, HOURS - HOURS[0], HOURS.astype(str), range(5, 21, 2), list("abcdefgh")])
def test_a_tidy_table_is_read(read, index):
    assert_array_equal(read(WEATHER.set_axis(index)), WEATHER.to_numpy())


@either_way
@pytest.mark.parametrize(
    ("table", "message"),
    [
        (WEATHER[["demand", "solar"]], "expected columns in the order solar, demand, but found demand, solar"),
        (WEATHER[["demand", "solar"]].to_records(index=False), "expected columns in the order solar, demand"),
        (WEATHER.iloc[0][::-1], "expected rows in the order solar, demand"),
        (WEATHER.drop(HOURS[2]), "row 3: expected timestamps 1 hour apart.*2 hours later"),
        (WEATHER.set_axis(HOURS.astype(str)).iloc[[0, 1, 3, 4]], "row 3: expected timestamps 1 hour apart"),
        (WEATHER.set_axis(HOURS - HOURS[0]).iloc[[0, 1, 3, 4]], "row 3: expected timestamps 1 hour apart"),
        (WEATHER.set_axis(pd.period_range("2024", periods=8, freq="h")).iloc[[0, 1, 3, 4]], "row 3: expected"),
        (WEATHER[::-1], "goes back"),
        (WEATHER[::2], "2 hours apart, which is not system.dt = 1"),
        (WEATHER.set_axis([*HOURS[:-1], pd.NaT]), "row 8: expected a timestamp"),
    ],
)
def test_an_untidy_table_is_refused(read, table, message):
    with pytest.raises(ccgym.InputError, match=f"^system.forecast: .*{message}"):
        read(table)


@either_way
def test_rows_dropped_from_a_plain_index_get_a_warning(read):
    with pytest.warns(UserWarning, match="the index goes from 1 to 3"):
        read(WEATHER.reset_index(drop=True).drop(2))


def test_an_update_checks_a_file_too(tmp_path):
    for table, message in ((WEATHER[["demand", "solar"]], "in the order"), (WEATHER[::2], "not system.dt")):
        table.to_csv(tmp_path / "weather.csv")
        with pytest.raises(ccgym.InputError, match=message):
            in_an_update(str(tmp_path / "weather.csv"))


def test_series_that_start_apart_get_a_warning():
    with pytest.warns(UserWarning, match="the first row of each is taken for time 0"):
        cart(system=SYSTEM | {"forecast": WEATHER}, cost={"u_price": WEATHER["solar"][1:]})


def test_names_may_come_from_another_table():
    with pytest.raises(ccgym.InputError, match="in the order solar, demand"):
        cart(system=SYSTEM | {"disturbances": WEATHER.columns, "forecast": WEATHER[["demand", "solar"]]})


def test_the_rows_of_a_matrix_and_of_a_state_are_checked(tmp_path):
    swapped = pd.DataFrame(A, index=["flow", "level"], columns=["level", "flow"])
    swapped.to_csv(tmp_path / "A.csv")
    for matrix in (swapped, str(tmp_path / "A.csv")):
        with pytest.raises(ccgym.InputError, match="expected rows in the order level, flow"):
            cart(system=SYSTEM | {"A": matrix})
    with pytest.raises(ccgym.InputError, match="expected rows in the order level, flow"):
        gym.make("ccgym/LinearGaussian-v0", scenario=cart(system=SYSTEM)).reset(options={"x0": swapped["flow"]})


def test_outputs_may_have_the_states_names_in_another_order():
    scenario = cart(system=SYSTEM, outputs={"C": [[0, 1], [1, 0]], "names": ["flow", "level"]})
    of_states = pd.DataFrame({"level": [1.0], "flow": [2.0]})
    of_outputs = of_states[["flow", "level"]]
    cost = scenario.replace(cost={"Qy": 1, "x_ref": of_states, "y_ref": of_outputs}).cost
    assert (cost.x_ref.tolist(), cost.y_ref.tolist()) == ([[1, 2]], [[2, 1]])
    for key, table in (("x_ref", of_outputs), ("y_ref", of_states)):
        with pytest.raises(ccgym.InputError, match="in the order"):
            scenario.replace(cost={key: table})
