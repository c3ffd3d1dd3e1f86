import json
import math
import shlex
import sys

import numpy as np
import pytest

import ccgym
from ccgym.cli.options import changes, key_and_values
from ccgym.evaluation.commands import is_writable, shell_line, toml_text
from ccgym.specs import parse_spec
from ccgym.text import printable
from harness_kit import Backoff, numbers, own_registry, run_cli, scalar  # noqa: F401

WORDS = ["to Infinity", "Infinity", "NaN", "nan", "inf", "true", "True", "null", "None", "", " padded ", "1", "row"]
TEXTS = ['a "b", c', 'odd " quote, x', "it's", "back\\", "a:b=1", "ę 制 🚀", "\x7f\x1b\n\u202e", "2024-01-01"]
OTHERS = [1, 1e-300, 1e22, -math.inf, math.nan, True, [], [[1.5, math.inf]], {"a b": {"Infinity": ["null", 1]}}]


@pytest.mark.parametrize("value", WORDS + TEXTS + OTHERS, ids=ascii)
def test_a_value_is_read_back_as_it_was(value):
    text = printable(toml_text(value))
    assert is_writable(value)
    assert repr(changes([f"key={text}"])["key"]) == repr(value)
    assert repr(parse_spec(f"name:option={text}:next=1")[1]["option"]) == repr(value)
    assert repr(key_and_values(f"key={toml_text([value, None, value])}")[1]) == repr([value, None, value])


def test_numpy_is_written_plainly_and_python_objects_are_not_writable():
    assert toml_text({"a": np.array([1, np.inf]), "b": np.float32(0.5)}) == '{"a"=[1.0,inf],"b"=0.5}'
    assert not any(map(is_writable, [[None], {"a": print}, {1: 2}, 1j, "\ud800"]))


def test_windows_gets_its_own_quoting(monkeypatch):
    words = ["plain", r"C:\runs\a.toml", "x0=[0,1]", "my plant", 'name="a&b"', "my dir\\", 'a\\"b', ""]
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        line = shell_line(words)
    assert line == r'plain C:\runs\a.toml "x0=[0,1]" "my plant" "name=""a&b""" "my dir\\" "a\\""b" ""'


def differences(summary):
    """By each controller's cost, since names and order may differ."""
    return {entry["cost"]["mean"]: entry["cost_difference"] for entry in summary["controllers"]}


def repeated(capsys, command):
    return json.loads(run_cli(capsys, *shlex.split(command)[1:], "--json")[1])


@pytest.mark.parametrize(
    "named",
    [
        {"mpc": "nominal", "free": "lqg"},
        {"mpc": "separation", "lqg": "nominal"},
        {"free": "lqg", "lqg": "nominal"},
        {"mpc": "nominal", "lqg": "lqg"},
        {"free": "lqg", "mpc": "nominal"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_command_has_the_baseline_that_the_names_gave(named, capsys):
    results = ccgym.evaluate("corner", named, 3, jobs=1)
    assert differences(repeated(capsys, results.command)) == differences(results.summary())


@pytest.mark.slow
def test_the_command_of_a_point_keeps_lqg_as_the_baseline(capsys):
    (point,) = ccgym.sweep("corner", ["separation", "lqg"], "controller.risk", [0.2], 3, jobs=1).results
    assert differences(repeated(capsys, point.command)) == differences(point.summary())


@pytest.mark.slow
@pytest.mark.parametrize(("controllers", "resumes"), [(["lqg"], True), ({"free": "lqg"}, False)])
def test_an_unfinished_run_offers_only_a_command_that_resumes_it(controllers, resumes, tmp_path, capsys):
    results = ccgym.evaluate("corner", controllers, 3, jobs=1, out=tmp_path)
    file = tmp_path / "run.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"outcomes": None}))
    with pytest.raises(ccgym.InputError, match="not finished") as refusal:
        ccgym.load_results(tmp_path)
    assert (run_cli(capsys, *shlex.split(results.command)[1:], "--out", tmp_path)[0] == 0) == resumes
    assert (results.command in str(refusal.value)) == resumes


@pytest.mark.parametrize("controllers", [{"lqg": "lqg:feedback=none"}, {"mine": "lqg"}, ["lqg"]], ids=str)
def test_the_call_for_a_python_scenario_repeats_the_run(controllers):
    scenario = ccgym.load_scenario("corner").replace(steps=3)
    results = ccgym.evaluate(scenario, controllers, 2, jobs=1)
    assert repr(controllers) in results.command
    assert numbers(eval(results.command).summary()) == numbers(results.summary())


def test_the_call_has_a_swept_option_and_never_passes_an_object_off_as_a_spec():
    sweep = ccgym.sweep(scalar(), ["backoff", ("cvar", Backoff)], "controller.risk", [0.3], 2)
    assert "{'backoff': 'backoff:risk=0.3', 'cvar': <your object, risk=0.3>}" in sweep.results[0].command
