"""format-1/ was written by release 0.1.0, with what `--json` printed. It is never to be written again."""

import json
import shutil
from pathlib import Path

import pytest

import ccgym
from ccgym.evaluation.studies.sweeps import load_sweep
from harness_kit import run_cli, strict_json
from releases import assert_gives, installed_controllers  # noqa: F401

STORED = Path(__file__).parent / "format-1"
CORNER = ["corner", "--set", "steps=6", "--set", "x0=[4,4]", "--episodes", 9]
COMMANDS = {
    "compare": ["--set", "risk_per=horizon", "-c", "lqg", "-c", "separation"],
    "sweep": ["-c", "lqg", "--vary", "risk=0.1,0.3"],
    "calibrate": ["--set", "risk=0.5", "-c", "separation", "--between", "0.01,0.1"],
}


def printed(verb):
    return json.loads((STORED / f"{verb}.json").read_text(encoding="utf-8"))


def test_a_run_and_a_sweep_give_the_figures_that_they_gave():
    assert_gives(ccgym.load_results(STORED / "compare").summary(), printed("compare"))
    assert_gives(load_sweep(STORED / "sweep").summary(), printed("sweep"))


@pytest.mark.parametrize("verb", COMMANDS)
@pytest.mark.slow
def test_the_command_that_made_a_folder_still_takes_it_up(verb, capsys, tmp_path):
    folder = shutil.copytree(STORED / verb, tmp_path / verb)
    for _ in range(2):
        code, stdout, _ = run_cli(capsys, verb, *CORNER, *COMMANDS[verb], "--out", folder, "--json")
        assert code == 0
        assert_gives(strict_json(stdout), printed(verb))
    assert run_cli(capsys, verb, *CORNER, *COMMANDS[verb], "--out", folder, "--estimator", "conditional")[0] == 2


@pytest.mark.slow
def test_an_unfinished_run_is_finished_by_counting(capsys, tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / "compare", tmp_path / "run")
    stored = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    monkeypatch.setattr("ccgym.evaluation.store.record.versions", lambda: stored["versions"])
    min(folder.glob("chunks/00-*")).unlink()
    lqg = strict_json(run_cli(capsys, "compare", *CORNER, *COMMANDS["compare"], "--out", folder, "--json")[1])
    (now,), (then,) = (summary["controllers"][0]["constraints"] for summary in (lqg, printed("compare")))
    assert now["estimator"] == "count" and now["counted"] == pytest.approx({key: then[key] for key in now["counted"]})
