"""What users wrote against 0.1.0 still works. If a test here fails, mend the package: frozen/ is never edited."""

import importlib
import inspect
import json
import runpy
import tomllib
from operator import attrgetter
from pathlib import Path

import cvxpy as cp
import pytest

import ccgym
from harness_kit import own_registry  # noqa: F401
from releases import checksum

FROZEN = Path(__file__).parent / "frozen"
CHECKSUM = "abe3da4832b71cca3b6b96dada7deaf3"
API = tomllib.loads((FROZEN / "api.toml").read_text())
PLANS = json.loads((FROZEN / "plan_costs.json").read_text())


def test_the_frozen_files_are_as_they_were():
    assert checksum(FROZEN) == CHECKSUM


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(FROZEN.glob("manual/*.py")), ids=lambda page: page.stem)
def test_the_manual_s_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    assert "ccgym" in runpy.run_path(str(page), run_name="__main__")


@pytest.fixture
def plugins(monkeypatch):
    monkeypatch.syspath_prepend(FROZEN)
    ccgym.register(importlib.import_module("released_plugins"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["released-allocation", "released-tube", "released-saturated"])
def test_the_plugins_conform(plugins, name):
    ccgym.testing.check_controller(name)


@pytest.mark.slow
@pytest.mark.parametrize("recorded", PLANS, ids=lambda recorded: f"{recorded['controller']}-{recorded['scenario']}")
def test_the_plugins_plans_cost_what_they_did(plugins, recorded):
    scenario = ccgym.load_scenario(recorded["scenario"])
    plan = ccgym.make_controller(recorded["controller"], scenario).plan(scenario.x0)
    assert plan.status == recorded["status"]
    assert plan.cost == (None if recorded["cost"] is None else pytest.approx(recorded["cost"], rel=1e-5))


class Spy(ccgym.ChanceController):
    """Shows `look` what a plugin is handed, while it is valid."""

    handles_ellipsoids = True

    def __init__(self, scenario, look):
        super().__init__(scenario)
        self.look = look

    def constrain(self, rows):
        self.look("Rows", rows)
        for ellipsoid in rows.ellipsoids:
            self.look("ellipsoid", ellipsoid)
        inside = [cp.sum_squares(ellipsoid.center) <= ellipsoid.limit for ellipsoid in rows.ellipsoids]
        return inside + ([rows.mean + 3 * rows.std <= 0] if len(rows) else [])

    def solve(self, problem):
        self.look("Problem", problem)
        solution = problem.convex(self.constrain)
        self.look("Solution", solution)
        return solution


def test_every_listed_name_and_parameter_exists():
    seen, missing = set(), set()

    def look(kind, thing):
        seen.add(kind)
        for name in API["attributes"][kind].split():
            try:
                found = attrgetter(name)(thing)
            except AttributeError:
                missing.add(f"{kind}.{name}")
                continue
            listed = API["parameters"].get(f"{kind}.{name}", "").split()
            if listed and not set(listed) <= set(inspect.signature(found).parameters):
                missing.add(f"{kind}.{name}({', '.join(listed)})")

    scenario = ccgym.load_scenario("spring-mass-output")
    look("ccgym", ccgym)
    look("plots", ccgym.plots)
    look("scenario", scenario)
    look("budget", scenario.budgets[0])
    look("limit", scenario.limits[0])
    look("Controller", ccgym.Controller(scenario))
    look("TighteningController", ccgym.TighteningController)

    tight = ccgym.load_scenario("spring-mass-budget-tight")
    spy = Spy(tight, look)
    look("ChanceController", spy)
    look("Plan", spy.plan(tight.x0))
    far = ccgym.make_controller("separation", "spring-mass").plan([0, 0, 0, 30, 0, 0, 0, 0])
    look("shortfall", far.shortfalls[0])

    results = ccgym.evaluate("corner", "lqg", episodes=2)
    look("Results", results)
    look("outcome", results["lqg"])
    assert seen == set(API["attributes"]) and not missing
