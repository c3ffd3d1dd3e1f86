"""Folders that the release of format 2 wrote. They are never edited."""

import json
import shutil
from pathlib import Path

import pytest

import ccgym
from harness_kit import numbers
from releases import installed_controllers  # noqa: F401

STORED = Path(__file__).parent / "format-2"


def entry(results):
    (found,) = numbers(results.summary())["controllers"]
    return found


def taken_up(folder):
    stored = ccgym.load_results(STORED / folder.name)
    return ccgym.evaluate(stored.scenario, list(stored), stored.episodes, jobs=1, out=folder)


@pytest.mark.parametrize(("name", "is_covered"), [("covered", True), ("clipped", False), ("later-plan", False)])
def test_a_stored_claim_on_the_closed_loop_stands_only_where_it_was_sound(name, is_covered, tmp_path):
    assert json.loads((STORED / name / "run.json").read_text())["outcomes"][0]["closed_loop"]
    loaded = entry(ccgym.load_results(STORED / name))
    assert loaded["closed_loop"] == is_covered
    assert sum("clipped" in note for note in loaded["notes"]) == (name == "clipped")
    folder = shutil.copytree(STORED / name, tmp_path / name)
    assert entry(taken_up(folder)) == loaded == entry(ccgym.load_results(folder))


def test_an_unfinished_run_resumes_and_claims_nothing_of_the_closed_loop(tmp_path):
    folder = shutil.copytree(STORED / "covered", tmp_path / "covered")
    record = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(record | {"outcomes": None}))
    assert entry(taken_up(folder)) == entry(ccgym.load_results(STORED / "covered")) | {"closed_loop": False}


def test_limits_that_are_not_judged_are_read_from_old_chunks_and_added_to_new_ones(tmp_path, monkeypatch):
    stored = ccgym.load_results(STORED / "weak-pump")
    note = f"pump: u1 <= 0.5 in 2 of 2 episodes, by up to {stored['lqg'].inputs.max() - 0.5:.3g}"
    assert note in stored["lqg"].notes[0]
    folder = shutil.copytree(STORED / "weak-pump", tmp_path / "weak-pump")
    (folder / "chunks" / "00-000000001.npz").unlink()
    versions = json.loads((folder / "run.json").read_text())["versions"]
    monkeypatch.setattr("ccgym.evaluation.store.record.versions", lambda: versions)
    assert note in taken_up(folder)["lqg"].notes[0]
