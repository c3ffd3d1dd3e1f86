"""A schedule as { file, column, scale, period, resample }, and files that `start` aligns."""

import json
import pickle
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ccgym
from cart import cart
from ccgym import InputError
from ccgym.model.facts.describe import describe

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*has an entry that is 0")

QUARTERS = [datetime(2024, 1, 1) + timedelta(minutes=15 * k) for k in range(400)]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("load.csv", "time,load", *(f"{when},{k}" for k, when in enumerate(QUARTERS)))
    write("tariff.csv", "time,cents", *(f"{hour:02}:00,{hour}" for hour in range(24)))


def write(name, *lines):
    with open(name, "w") as stream:
        stream.write("\n".join(lines))


def prices(column, dt=0.25, unit="hour", **keys):
    return cart(system={"dt": dt, "time_unit": unit}, cost={"u_price": column}, **keys).cost.u_price[:, 0]


@pytest.mark.parametrize("period", [96, 24, True])
def test_a_daily_tariff_in_cents_beside_a_long_load(period):
    write(
        "home.toml",
        "horizon = 4\nx0 = 0\nstart = 2024-01-02T06:30:00\nnoise.std = 1",
        '[system]\nA = 1\nB = 1\nE = 1\ndt = 0.25\ninputs = ["buy"]\nforecast = "load.csv:load"\n[cost.u_price]',
        f'buy = {{file="tariff.csv", column="cents", scale=0.01, period={json.dumps(period)}, resample="hold"}}',
    )
    scenario = ccgym.load_scenario("home.toml")
    assert_array_equal(scenario.system.forecast[:, 0], range(122, 400))
    assert_allclose(scenario.cost.u_price[:, 0], [when.hour / 100 for when in QUARTERS[122:]])
    words = describe(scenario)["in_words"]
    assert words["system.forecast"] == (
        "load.csv:load has 400 rows, 15 minutes apart, from 2024-01-01 00:00 to 2024-01-05 03:45; values from 0 to 399"
    )
    assert words["cost.u_price.buy"].endswith("resampled (hold), repeating; values from 0 to 0.23")
    stored = ccgym.Scenario(**json.loads(json.dumps(scenario.to_dict())))
    assert_array_equal(stored.cost.u_price, scenario.cost.u_price)
    assert stored.start == scenario.start == datetime(2024, 1, 2, 6, 30)
    earlier = pickle.loads(pickle.dumps(scenario)).replace(horizon=5).replace(start="2024-01-01 01:00", steps=300)
    assert_array_equal(earlier.system.forecast[:, 0], range(4, 400))
    assert_allclose(earlier.cost.u_price[:, 0], [when.hour / 100 for when in QUARTERS[4:]])


def test_check_says_when_it_found_no_timestamps():
    write("plain.csv", "3", "4")
    assert "2 rows with no timestamps" in describe(cart(cost={"u_price": "plain.csv"}))["in_words"]["cost.u_price"]


@pytest.mark.parametrize(("method", "dt"), [("mean", 1), ("hold", 1), ("mean", 0.1), ("hold", 0.1), ("linear", 0.1)])
def test_resampling_agrees_with_pandas(method, dt):
    load = pd.Series(np.random.default_rng(0).normal(size=400), QUARTERS)
    load.to_csv("random.csv")
    minutes = load.reindex(pd.date_range(QUARTERS[0], periods=6000, freq="min"))
    steps = (minutes.interpolate() if method == "linear" else minutes.ffill())[60:].resample(f"{60 * dt:.0f}min")
    found = prices({"file": "random.csv", "resample": method}, dt, start="2024-01-01 01:00")
    assert_allclose(found, steps.mean() if method == "mean" else steps.first(), atol=1e-9)


def test_a_tariff_may_list_only_its_changes():
    write("changes.csv", "from,price", "06:00,3", "17:00,5", "22:00,1")
    column = {"file": "changes.csv", "period": True, "resample": "hold"}
    assert prices(column, 1, period=24, start="2024-05-05").tolist() == [1] * 6 + [3] * 11 + [5] * 5 + [1] * 2


def test_a_day_stays_in_phase_with_start():
    assert prices("tariff.csv", 1, period=24, start="2024-05-05 22:00").tolist() == [22, 23, *range(22)]


def test_a_guessed_unit_and_filled_gaps_get_a_warning():
    with pytest.warns(UserWarning, match="dt = 0.25 is taken to be 15 minutes; state its unit"):
        assert len(prices({"file": "tariff.csv", "resample": True}, unit=None)) == 96
    assert prices({"file": "tariff.csv", "resample": True, "period": 288}, 5, None)[12] == 1
    write("gaps.csv", "time,v", "0:00,0", "1:00,", "2:00,2", "3:00,3", "5:00,5")
    with pytest.warns(UserWarning, match="filled in, at 2 places from line 3 on"):
        assert prices({"file": "gaps.csv", "resample": "linear"}, 1).tolist() == list(range(6))
    with pytest.warns(UserWarning, match="has 4 steps from start on.*its last row is held"):
        prices("load.csv", start="2024-01-05 03:00")


def test_an_update_is_aligned_too():
    scenario = cart(system={"dt": 0.25}, start="2024-01-01 01:00")
    assert scenario.timetable.updated(3, {"cost.u_price": "load.csv"}).at("u_price", 3) == 7


@pytest.mark.parametrize(
    ("column", "keys", "message"),
    [
        ("load.csv", {"start": "2023-12-31"}, "but found rows from 2024-01-01 00:00 to 2024-01-05 03:45"),
        ("load.csv", {"start": "2024-01-01 00:20"}, "the nearest at 2024-01-01 00:15; move start"),
        ("load.csv", {"start": "soon"}, "start: expected a date"),
        ("load.csv", {"unit": "minute"}, "not system.dt = 0.25 in minutes"),
        ("load.csv", {"unit": "week"}, "system.time_unit: expected"),
        ({"file": "load.csv", "colum": "load"}, {}, "did you mean 'column'"),
        ({"file": 3}, {}, "file: expected a path"),
        ({"file": "load.csv", "scale": [1, 2]}, {}, "scale: expected a number"),
        ({"file": "load.csv", "resample": "cubic"}, {}, 'expected "hold", "mean" or "linear"'),
        ({"file": "load.csv", "period": 96}, {}, "expected 96 steps as its period says, but found rows for 400"),
        ({"file": "load.csv", "period": 0.5}, {}, "period: expected a whole number"),
        ({"file": "tariff.csv", "period": 96, "resample": True}, {"period": 100}, "divides the top-level one"),
    ],
)
def test_refusals(column, keys, message):
    with pytest.raises(InputError, match=message):
        prices(column, **keys)
