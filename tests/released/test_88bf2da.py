"""What users wrote and stored with 88bf2da still works. If a test here fails, mend the package, not the files."""

import inspect
import json
import runpy
import shutil
import tomllib
from operator import attrgetter
from pathlib import Path

import pytest

import ccgym
from ccgym.evaluation.studies.sweeps import load_sweep
from harness_kit import own_registry, run_cli, strict_json  # noqa: F401
from releases import assert_gives, checksum, installed_controllers  # noqa: F401

FROZEN = Path(__file__).parent / "frozen-88bf2da"
STORED = FROZEN / "stored"
API = tomllib.loads((FROZEN / "api.toml").read_text())
COMMANDS = {
    "compare": "compare house --set steps=6 -c lqg -c separation -c cvar --bound",
    "rare": "compare corner --set steps=6 --set x0=[4,4] -c lqg --rare",
    "sweep": "sweep corner --set steps=6 --set x0=[4,4] -c lqg --vary risk=0.1,0.3",
    "clipped": "compare corner --set steps=10 --set replan_every=5 --set horizon=5"
    " --set system.u_limit=0.3 -c separation",
}


def printed(name):
    return json.loads((STORED / f"{name}.json").read_text(encoding="utf-8"))


def test_the_frozen_files_are_as_they_were():
    assert checksum(FROZEN) == "ac6f18671c7c7b1c62cf2156372263a4"


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(FROZEN.glob("manual/*.py")), ids=lambda page: page.stem)
def test_the_manual_s_code_runs(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(FROZEN / "manual" / "files", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    if page.stem == "tutorial_page":  # it draws the runs that its commands stored
        for folder in ("first", "final"):
            assert (
                run_cli(capsys, "compare", "store.toml", "-c", "separation", "--episodes", 4, "--out", folder)[0] == 0
            )
    assert {"ccgym", "plots"} & set(runpy.run_path(str(page), run_name="__main__"))


@pytest.mark.slow
def test_every_listed_name_and_parameter_exists():
    handed = {}

    class Spy(ccgym.ChanceController):
        def constrain(self, rows):
            handed["Rows"] = rows.swing
            return [rows.mean <= 0]

        def solve(self, problem):
            handed["Problem"] = problem.pinned
            return problem.convex(self.constrain)

    house = ccgym.load_scenario("house").replace(outputs={"C": [[1, 0, 0, 0]]})
    spy = Spy(ccgym.load_scenario("corner"))
    spy.plan([1, 1])
    things = {
        "ccgym": ccgym,
        "scenario": house,
        "measurement": ccgym.load_scenario("spring-mass-output").measurement,
        "budget": house.budgets[0],
        "limit": house.limits[0],
        "Controller": ccgym.Controller(house),
        "ChanceController": spy,
        "outcome": ccgym.evaluate("corner", "lqg", episodes=2)["lqg"],
        "floor": ccgym.cost_bound("corner"),
    }
    assert set(things) | set(handed) == set(API["attributes"])
    for kind, thing in things.items():
        for name in API["attributes"][kind].split():
            found = attrgetter(name)(thing)
            if listed := API["parameters"].get(f"{kind}.{name}", "").split():
                assert set(listed) <= set(inspect.signature(found).parameters), name


@pytest.mark.parametrize("name", COMMANDS)
def test_a_stored_run_gives_the_figures_that_it_gave(name):
    load = load_sweep if name == "sweep" else ccgym.load_results
    assert_gives(load(STORED / name).summary(), printed(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_the_command_that_made_a_folder_still_takes_it_up(name, capsys, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    code, stdout, _ = run_cli(capsys, *COMMANDS[name].split(), "--episodes", 9, "--out", folder, "--json")
    assert code == 0
    assert_gives(strict_json(stdout), printed(name))
