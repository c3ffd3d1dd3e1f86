"""The keys for real equipment and real bills, as they are read."""

import json
import pickle

import numpy as np
import pytest

from ccgym import InputError, Scenario
from ccgym.model.facts.describe import describe

PLANT = Scenario(
    horizon=3,
    x0=[20, 1],
    risk=0.1,
    system={"A": np.eye(2) / 2, "B": np.eye(2), "states": ["room", "store"], "inputs": ["Boiler", "fan"]},
    outputs={"C": [[1, 0], [0, 2]], "offset": [0, 5], "names": ["room", "level"]},
    noise={"std": 0.1},
    cost={"Q": 1, "R": 1},
    constraints=[{"type": "box", "x_max": {"room": 25}}, {"type": "box", "x_min": {"store": 0}, "risk": 0.02}],
)
PEAK = {"on": "level", "above": [1, 2], "price": 3, "over": "episode"}


def test_plans_get_the_box_of_the_inputs_that_the_actuator_names():
    scenario = PLANT.replace(actuator={"min": {"fan": 1}}, system={"u_limit": [9, 4]})
    assert (scenario.actuator.min.tolist(), scenario.actuator.max.tolist()) == ([-9, 1], [9, 4])
    assert scenario.planned_limits[:2] == scenario.limits
    assert [limit.label for limit in scenario.planned_limits[2:]] == ["actuator: fan <= 4", "actuator: fan >= 1"]
    assert [limit.H[3] for limit in scenario.planned_limits[2:]] == [1, -1]
    budget = scenario.planned_budgets[scenario.planned_limits[-1].budget]
    assert (budget.risk, budget.per, budget.judged) == (0.02, "row", False)
    assert scenario.timetable.over("bounds", 5, 2).tolist() == [[25, 0, 4, -1]] * 2


def test_u_limit_alone_adds_nothing_to_plans():
    scenario = PLANT.replace(system={"u_limit": 3})
    assert (scenario.planned_limits, scenario.planned_budgets) == (scenario.limits, scenario.budgets)


@pytest.mark.parametrize("levels", [{"Boiler": [14, 0, 7]}, [[0, 7, 14], []], [np.array([0, 7, 14]), None]])
def test_levels_give_the_range(levels):
    actuator = PLANT.replace(actuator={"levels": levels, "min_run": 3}).actuator
    assert (actuator.levels[0].tolist(), actuator.levels[1]) == ([0, 7, 14], None)
    assert (actuator.min.tolist(), actuator.max.tolist()) == ([0, -np.inf], [14, np.inf])
    assert actuator.min_run.tolist() == [3, 1]


def test_the_keys_can_be_edited_by_name_and_survive_json_and_pickle():
    first = PLANT.replace(
        actuator={"levels": [0, 1], "max": 5},
        cost={"charges": [PEAK, PEAK], "terminal_price": [1, 2]},
        measurement={"std": 0.1, "dropout": {"level": 0.25}},
    )
    changes = {"actuator.levels.Boiler": [0, 6], "actuator.max.Boiler": 6, "cost.terminal_price.store": -4}
    edited = first.replace(**changes, **{"cost.charges.0": None, "cost.charges.1.price": 7})
    for scenario in (edited, Scenario(**json.loads(json.dumps(edited.to_dict()))), pickle.loads(pickle.dumps(edited))):
        assert [levels.tolist() for levels in scenario.actuator.levels] == [[0, 6], [0, 1]]
        assert scenario.cost.terminal_price.tolist() == [1, -4]
        assert scenario.measurement.dropout.tolist() == [0, 0.25]
        (charge,) = scenario.cost.charges
        assert (charge.row.tolist(), charge.offset, charge.sign, charge.over) == ([0, 2, 0, 0], 5, 1, "episode")
        assert scenario.timetable.over(charge.threshold_key, 0, 3).tolist() == [[1], [2], [2]]
        assert scenario.timetable.at(charge.price_key, 0) == 7
    for key in ("actuator", "actuator.levels", "cost.charges", "cost.terminal_price", "measurement.dropout"):
        assert edited.uses(key)
        assert not PLANT.replace(cost={"charges": []}).uses(key)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"actuator": {"min": 2, "max": 1}}, "actuator.min: expected at most max, 1, for Boiler"),
        ({"actuator": {"min": 2}, "system.u_limit": 1}, "meets system.u_limit"),
        ({"actuator": {"levels": [0, 3], "max": 2}}, "levels of Boiler in its range"),
        ({"actuator": {"levels": {"boiler": [0, 1]}}}, "unknown input; did you mean 'Boiler'"),
        ({"actuator": {"levels": {"fan": 14}}}, "two or more levels for fan"),
        ({"actuator": {"levels": [[0, 1]] * 3}}, "a list for each of the 2"),
        ({"actuator": {"levels": list(range(9))}}, "at most 64 combinations"),
        ({"actuator": {"min_run": 2}}, "only for an input with levels"),
        ({"actuator": {"levels": [0, 1], "min_run": 1.5}}, "whole steps"),
        ({"cost.charges": [PEAK | {"price": [1, -1]}]}, "cost.charges.0.price: .* not convex"),
        ({"cost.charges": [PEAK | {"below": 0}]}, "exactly one of above and below"),
        ({"cost.charges": [PEAK | {"on": "levle"}]}, "did you mean 'level'"),
        ({"cost.charges": [PEAK | {"on": "room"}], "outputs.offset": 1}, "one meaning"),
        ({"cost.charges": [PEAK], "period": 3}, "cost.charges.0.above: .* 3 rows"),
        ({"measurement": {"std": 1, "dropout": 10}}, "10% is 0.1"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        PLANT.replace(**changes)


def test_check_says_how_they_were_read():
    scenario = PLANT.replace(
        actuator={"levels": {"Boiler": [0, 14]}, "min_run": 2, "min": {"fan": 1}},
        cost={"charges": [PEAK], "terminal_price": {"store": -4}},
        measurement={"std": 0.1, "dropout": [0, 0.25]},
    )
    words = describe(scenario)["in_words"]
    assert words["Actuator"] == "Boiler has the levels 0, 14, each for at least 2 steps; fan is from 1 to inf"
    assert words["Charges"] == "3 per unit of level above 1 to 2, once, at the episode's peak"
    assert words["End price"].endswith("store at -4")
    assert words["Dropout"].endswith("0%, 25%")
    assert "cost.charges.0.above has 2 rows" in words["Clock"]


def test_a_charges_schedules_come_from_files_by_their_times(tmp_path):
    file = tmp_path / "tariff.csv"
    file.write_text("time,buy,cap\n" + "".join(f"2024-03-01 {hour:02}:00,{hour},{50 + hour}\n" for hour in range(24)))
    charge = {"on": "fan", "above": f"{file}:cap", "price": {"file": file, "column": "buy", "scale": 0.5}}
    scenario = PLANT.replace(
        start="2024-03-01 02:00", system={"dt": 1, "time_unit": "hour"}, cost={"charges": [charge]}
    )
    later = scenario.replace(start="2024-03-01 04:00")
    assert scenario.timetable.over("charges.0.above", 0, 2).ravel().tolist() == [52, 53]
    assert later.timetable.over("charges.0.price", 0, 2).ravel().tolist() == [2, 2.5]
