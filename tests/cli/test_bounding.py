import re

import numpy as np
import pytest

import ccgym
from harness_kit import run_cli, strict_json


@pytest.mark.slow
def test_json_and_text_give_the_floor(capsys):
    expected = ccgym.cost_bound(ccgym.load_scenario("corner").replace(steps=5))
    code, out, _ = run_cli(capsys, "bound", "corner", "--set", "steps=5", "--json")
    assert (code, strict_json(out)) == (0, {"status": "ok", "bound": expected.bound, "message": ""})
    code, out, _ = run_cli(capsys, "bound", "corner", "--set", "steps=5")
    assert code == 0
    assert expected.bound * (1 - 1e-5) < float(re.search(r"below\s+([\d.]+)", out)[1]) <= expected.bound


def test_no_floor_fails_with_the_reason(capsys):
    code, out, _ = run_cli(capsys, "bound", "battery", "--json")
    found = strict_json(out)
    assert (code, found["status"], found["bound"]) == (1, "unsupported", None)
    assert "prices" in found["message"]


def test_bad_input(capsys):
    code, out, err = run_cli(capsys, "bound", "corner", "--set", "risk=2")
    assert (code, out) == (2, "")
    assert "risk" in err


@pytest.mark.slow
def test_compare_shows_the_floor_and_stores_it(capsys, tmp_path):
    floor = ccgym.cost_bound(ccgym.load_scenario("corner").replace(steps=5)).bound
    words = ["compare", "corner", "--set", "steps=5", "-c", "lqg", "-c", "separation", "--episodes", "20", "--bound"]
    _, out, _ = run_cli(capsys, *words, "--json", "--out", str(tmp_path))
    assert strict_json(out)["bound"] == floor
    stored = ccgym.load_results(tmp_path)
    assert "--bound" in stored.command
    row = next(line for line in ccgym.plots.table(stored).splitlines() if line.startswith("| separation"))
    above = float(row.split("|")[3].split("±")[0])
    assert above == pytest.approx(stored["separation"].costs.mean() - floor, abs=0.06)
    lines = ccgym.plots.cost_against_risk(stored).axes[0].lines
    assert any(np.allclose(line.get_ydata(), floor - stored["lqg"].costs.mean()) for line in lines)


@pytest.mark.slow
def test_compare_without_a_floor_says_why(capsys):
    code, out, _ = run_cli(capsys, "compare", "battery", "-c", "nominal", "--episodes", "2", "--bound", "--json")
    found = strict_json(out)
    assert (code, found["bound"]) == (0, None)
    assert any(note.startswith("There is no lower bound") for note in found["notes"])
