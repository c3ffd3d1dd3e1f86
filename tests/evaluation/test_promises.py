import warnings
from pathlib import Path

import numpy as np
import pytest

import ccgym
from harness_kit import run_cli, strict_json

# A tank's temperature in kelvin, pressed against its bound by the reference.
TANK = {
    "horizon": 4,
    "steps": 12,
    "risk": 0.1,
    "x0": [349.0],
    "system": {"A": [[0.9]], "B": [[0.5]], "offset": [30.0]},
    "noise": {"std": 0.2},
    "cost": {"Q": 1.0, "R": 0.001, "x_ref": [352.0], "u_ref": [10.0]},
    "constraints": [{"type": "box", "x_max": [350.0]}],
}


def entry(spec, changes=(), episodes=30, **keywords):
    scenario = ccgym.Scenario(**TANK).replace(**dict(changes))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ccgym.evaluate(scenario, [spec], episodes, jobs=1, **keywords).summary()["controllers"][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "changes", "covered"),
    [
        ("separation", {}, False),
        ("separation:span=episode", {}, True),
        ("separation:span=episode:risk=0.05", {}, True),
        ("separation:span=episode:risk=0.3", {}, False),
        ("separation", {"replan_every": 4}, True),
        ("separation", {"replan_every": 4, "system.delay": 1}, False),
        ("separation", {"replan_every": 4, "risk_per": "episode", "steps": 10}, False),
        ("separation:span=episode", {"system.delay": 1}, True),
        ("separation:span=episode", {"system.delay": 1, "x0": [356.0]}, False),
        ("separation:span=episode", {"noise.distribution": "laplace"}, False),
        ("separation:span=episode", {"system.u_limit": 10.0}, False),
        ("separation", {"replan_every": 4, "system.u_limit": 10.0}, False),
        ("lqg:span=episode", {}, False),
        ("scenario:samples=1", {"replan_every": 4}, False),
    ],
)
def test_closed_loop_is_true_only_where_the_promise_covers_the_run(spec, changes, covered):
    found = entry(spec, changes)
    assert (found["status"], found["closed_loop"]) == ("ok", covered)


def test_a_plugin_may_keep_a_matrix_named_closed_loop():
    class Own(ccgym.TighteningController):
        def __init__(self, scenario):
            self.closed_loop = np.eye(2)
            super().__init__(scenario)

        def factor(self, risk, count):
            return 2.0

    found = entry(Own, {"replan_every": 4})
    assert (found["status"], found["closed_loop"]) == ("ok", False)


def test_no_promise_covers_another_plant():
    assert not entry("separation:span=episode", plant=ccgym.Scenario(**TANK).replace(noise={"std": 0.21}))[
        "closed_loop"
    ]


def test_an_instance_is_covered_on_its_own_scenario_alone():
    separation = ccgym.make_controller("separation:span=episode", ccgym.Scenario(**TANK))
    assert entry(separation)["closed_loop"]
    assert not entry(separation, {"noise.std": 0.3})["closed_loop"]


@pytest.mark.slow
def test_the_note_on_a_broken_promise_names_a_spec_that_keeps_it():
    per_horizon = {"risk_per": "horizon"}
    replanned = entry("allocation", per_horizon | {"cost.R": 1.0, "cost.u_ref": [8.0]}, episodes=400)
    assert replanned["constraints"][0]["verdict"] == "broken"
    assert any("allocation:span=episode follows one plan" in note for note in replanned["notes"])
    followed = entry("allocation:span=episode", per_horizon | {"cost.R": 1.0, "cost.u_ref": [8.0]}, episodes=400)
    assert followed["closed_loop"]
    assert followed["constraints"][0]["verdict"] != "broken"
    assert not any("one plan throughout" in note for note in followed["notes"])


@pytest.mark.slow
def test_the_table_says_whose_promise_it_is(capsys):
    _, out, _ = run_cli(capsys, "compare", "corner", "-c", "tube", "-c", "separation", "--episodes", "5")
    assert out.count("risk, loop") == 1
    _, out, _ = run_cli(capsys, "compare", "corner", "-c", "tube", "-c", "separation", "--episodes", "5", "--json")
    assert [each["closed_loop"] for each in strict_json(out)["controllers"]] == [True, False]


def test_a_row_that_only_a_later_plan_drops_voids_the_promise(tmp_path):
    results = ccgym.evaluate(Path(__file__).parents[1] / "faults" / "later-plan.toml", "separation", 30, out=tmp_path)
    for (found,) in (each.summary()["controllers"] for each in (results, ccgym.load_results(tmp_path))):
        assert (found["constraints"][0]["verdict"], found["fallback_steps"]) == ("broken", 0)
        assert not found["closed_loop"] and "plans left out a limit" in found["notes"][0]


def test_an_instance_whose_bounds_were_updated_is_not_covered():
    separation = ccgym.make_controller("separation:span=episode", ccgym.Scenario(**TANK))
    separation.update(**{"constraints.0.x_max": [351.0]})
    for _ in range(2):  # the update is pending at first, and applied from then on
        found = entry(separation)
        assert found["constraints"][0]["verdict"] == "broken"
        assert not found["closed_loop"] and any("It was updated" in note for note in found["notes"])


def test_clipping_is_stored_as_a_count_that_no_note_can_stand_in_for(tmp_path):
    clipped = entry("separation", {"replan_every": 4, "system.u_limit": 10.0}, out=tmp_path)
    assert ccgym.load_results(tmp_path).summary()["controllers"] == [clipped]

    class Quoting(ccgym.TighteningController):
        notes = [note for note in clipped["notes"] if "clipped" in note]  # noqa: RUF012

        def factor(self, risk, count):
            return 2.0

    assert Quoting.notes and entry(Quoting, {"replan_every": 4})["closed_loop"]


def test_a_controller_is_built_once_to_learn_of_its_promise():
    built = []

    class Own(ccgym.TighteningController):
        def __init__(self, scenario):
            super().__init__(scenario, span="episode")
            built.append(self)

        def factor(self, risk, count):
            return 2.0

    assert entry(Own, {"system.delay": 1})["closed_loop"] and len(built) == 1


def soft(price, **keys):
    return {"type": "box", "x_max": [350.0], "soft": price, **keys}


@pytest.mark.parametrize("spec", ["separation", "separation:span=episode"])
def test_a_budget_that_plans_paid_to_break_is_blamed_on_the_price(spec):
    found = entry(spec, {"constraints": [soft(0.1)]})
    assert (found["constraints"][0]["verdict"], found["paid_steps"]) == ("broken", 360)
    (note,) = [note for note in found["notes"] if "is soft" in note]
    assert "x1 <= 350 is soft" in note and "paid" in note and "360 steps" in note
    assert not any("one plan throughout" in note for note in found["notes"])


@pytest.mark.slow
def test_replanning_is_still_blamed_for_a_budget_that_no_plan_paid_for():
    hard = {"type": "box", "x_max": [350.0]}
    costs = {"cost.R": 1.0, "cost.u_ref": [8.0]}
    cheap = {"type": "box", "u_max": 5.0, "soft": 1e-3, "risk": 0.1}
    found = entry("allocation", costs | {"constraints": [hard, cheap]}, episodes=400)
    assert [budget["verdict"] for budget in found["constraints"]] == ["broken", "broken"]
    assert any("u1 <= 5 is soft" in note for note in found["notes"])
    assert any("one plan throughout" in note for note in found["notes"])
    dear = entry("allocation", costs | {"constraints": [soft(1e4)]}, episodes=400)
    assert (dear["constraints"][0]["verdict"], dear["paid_steps"]) == ("broken", 0)
    assert not any("is soft" in note for note in dear["notes"])


def among_rocks(spec, changes, episodes=3):
    """The tank may pass no temperature from 350 to 352."""
    rock = {"type": "keep-out", "on": "x1", "center": 351, "radius": 1}
    return entry(spec, {"constraints": [rock], "cost.x_ref": 350.5, "replan_every": 4, **changes}, episodes)


def heated_by(term, **changes):
    return {"system": {"equations": {"x1": f"0.9 * x1 + {term} + 30"}, "inputs": ["u1"], "offset": None}, **changes}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "applies"),
    [
        ({}, True),
        (heated_by("0.5 * u1"), True),
        (heated_by("0.5 * u1 + 0.01 * sin(x1)"), False),
        (heated_by("gain * u1", parameters={"gain": {"value": 0.5, "std": 0.001}}), False),
        ({"outputs": {"equations": {"y": "sqrt(351 * x1)"}}, "constraints.0.on": "y"}, False),
    ],
)
def test_among_keep_outs_a_promise_carries_over_on_a_linear_plant_alone(changes, applies):
    found = among_rocks("separation", changes)
    assert (found["status"], found["promise_applies"], found["closed_loop"]) == ("ok", applies, applies)


@pytest.mark.slow
def test_a_plan_that_did_not_settle_gets_a_note(monkeypatch):
    curved = heated_by("0.5 * u1 + 0.3 * sin(3 * x1)")
    assert not any("settle:" in note for note in among_rocks("separation", curved)["notes"])
    monkeypatch.setattr("ccgym.control.settling.MOST_ROUNDS", 1)
    found = among_rocks("separation", curved)
    assert any(
        note.startswith(f"{found['solves']['unsettled']} of its plans did not settle") for note in found["notes"]
    )
