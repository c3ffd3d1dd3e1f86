"""Small controllers whose closed loop is known in closed form, for the tests of the harness."""

import io
import json
import textwrap

import numpy as np
import pytest
from scipy.special import ndtri

import ccgym
from ccgym import registry
from ccgym.cli import main


def scalar(**changes):
    """x' = u + w with unit noise, so that x is normal about whatever input was given."""
    scenario = ccgym.Scenario(
        name="scalar",
        horizon=2,
        steps=4,
        x0=[0],
        risk=0.1,
        risk_per="row",
        system={"A": [[0]], "B": [[1]]},
        noise={"std": 1},
        cost={"Q": 1, "R": 1},
        constraints=[{"type": "box", "x_max": 0}],
    )
    return scenario.replace(**changes)


class Backoff(ccgym.Controller):
    """Breaks the bound of `scalar` with probability `risk`, or keeps `sigmas` from it."""

    promise = "risk"
    assumes_gaussian = True

    def __init__(self, scenario, risk=None, sigmas=None, extra=0.0):
        super().__init__(scenario)
        risk = risk or scenario.budgets[0].risk
        if risk > 0.99:
            raise ccgym.InputError("risk: expected at most 0.99")
        self.input = (ndtri(risk) if sigmas is None else -sigmas) - extra

    def act(self, observation):
        return np.array([self.input])

    def act_batch(self, observations):
        return np.full((len(observations), 1), self.input)


class Dither(ccgym.Controller):
    """Has memory and randomness of its own, and acts on one episode at a time."""

    def reset(self, seed=None):
        self.rng, self.total = np.random.default_rng(seed), 0.0

    def act(self, observation):
        self.total += observation[0]
        self.fell_back = observation[0] > 1
        return self.rng.normal(size=self.scenario.system.m) - 0.1 * self.total


class Kit:
    @ccgym.hookimpl
    def ccgym_add_controllers(self):
        return {"backoff": Backoff, "dither": Dither}

    @ccgym.hookimpl
    def ccgym_add_scenarios(self):
        return {"scalar": scalar()}


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    """Importing this into a test module keeps what its tests register from all others."""
    monkeypatch.setattr(registry, "_registry", None)
    ccgym.register(Kit())


class Screen(io.StringIO):
    def isatty(self):
        return True


def numbers(summary):
    """A summary less what may differ between runs."""
    entries = [entry | {"ms_per_step": None, "solves": None} for entry in summary["controllers"]]
    return summary | {"controllers": entries}


def assert_same(ours, theirs):
    assert numbers(ours.summary()) == numbers(theirs.summary())
    for name in (name for name in ours if ours[name].status == "ok"):
        for array in ("states", "inputs", "fell_back", "costs"):
            np.testing.assert_array_equal(getattr(ours[name], array), getattr(theirs[name], array))


def write_plugin(path, body, **controllers):
    """A plugin file with this code, adding each keyword's class under the keyword."""
    added = ", ".join(f"{name!r}: {kind}" for name, kind in controllers.items())
    hook = f"@ccgym.hookimpl\ndef ccgym_add_controllers():\n    return {{{added}}}\n"
    path.write_text(f"import ccgym\nimport numpy as np\n{textwrap.dedent(body)}\n{hook}")
    return path


def run_cli(capsys, *arguments):
    """The exit code, stdout and stderr."""
    with pytest.raises(SystemExit) as ending:
        main([str(argument) for argument in arguments])
    return ending.value.code, *capsys.readouterr()


def strict_json(text):
    return json.loads(text, parse_constant=lambda constant: pytest.fail(f"{constant} in JSON"))
