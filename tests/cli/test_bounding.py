import re

import ccgym
from harness_kit import run_cli, strict_json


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
