"""A limit that is not judged gets no verdict, but results say when it breaks."""

from pathlib import Path

import numpy as np
import pytest

import ccgym
from ccgym import plots
from harness_kit import numbers, own_registry, run_cli, scalar  # noqa: F401

WEAK_PUMP = Path(__file__).parents[1] / "faults" / "weak-pump.toml"
LEVEL = {"type": "box", "x_max": 0}


def notes_on_unjudged(results, name):
    return [note for note in results[name].notes if "not judged" in note]


def test_the_note_has_the_episodes_and_the_excess_that_the_trajectories_show(tmp_path):
    results = ccgym.evaluate(WEAK_PUMP, "lqg", 150, jobs=1, out=tmp_path)
    inputs = results["lqg"].inputs[..., 0]
    (note,) = notes_on_unjudged(results, "lqg")
    for label, excess in (("pump: u1 <= 0.5", inputs - 0.5), ("pump: u1 >= -0.5", -0.5 - inputs)):
        assert f"{label} in {(excess > 0).any(axis=1).sum()} of 150 episodes, by up to {excess.max():.3g}" in note
    assert ccgym.load_results(tmp_path).summary()["controllers"][0]["notes"] == results["lqg"].notes


@pytest.mark.slow
def test_every_view_of_the_results_says_so(capsys, tmp_path):
    code, printed, _ = run_cli(capsys, "compare", WEAK_PUMP, "-c", "lqg", "--episodes", 5, "--out", tmp_path)
    assert code == 0 and "not judged: pump: u1 <= 0.5 in 5 of 5 episodes" in " ".join(printed.split())
    assert "A limit that is not judged was broken by lqg." in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "not judged" in plots.table(tmp_path, "latex") and "not judged" in repr(ccgym.load_results(tmp_path))


@pytest.mark.parametrize(
    ("limit", "is_broken"),
    [
        ({"type": "box", "x_min": -2}, lambda x, u: x[:, 1:] < -2),
        ({"type": "box", "x_min": -2, "stages": [-1]}, lambda x, u: x[:, 2::2] < -2),
        ({"type": "box", "u_max": [[np.inf], [np.inf], [1], [np.inf]]}, lambda x, u: u[:, 2:3] > 1),
        ({"type": "rate", "du_max": 2}, lambda x, u: np.diff(u, prepend=0) > 2),
    ],
)
def test_any_kind_of_limit_is_watched_and_the_verdict_is_as_without_it(limit, is_broken):
    results = ccgym.evaluate(scalar(constraints=[LEVEL, limit | {"judged": False}]), "dither", 80, jobs=1)
    broken = is_broken(results["dither"].states[..., 0], results["dither"].inputs[..., 0])
    assert f" in {broken.any(axis=1).sum()} of 80 episodes" in notes_on_unjudged(results, "dither")[0]
    (ours,), (without,) = (
        numbers(r.summary())["controllers"] for r in (results, ccgym.evaluate(scalar(), "dither", 80))
    )
    assert ours | {"notes": []} == without | {"notes": []}


def test_an_input_on_its_bound_is_not_reported():
    scenario = scalar(constraints=[LEVEL, {"type": "box", "u_min": -0.3, "judged": False}])
    assert not notes_on_unjudged(ccgym.evaluate(scenario, {"edge": lambda x: [-0.1 - 0.2]}, 5), "edge")
