"""The scripts in docs/examples, but for train_agent.py, which needs PyTorch."""

import re
import runpy
from pathlib import Path

import pytest

from harness_kit import own_registry, run_cli, strict_json  # noqa: F401

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    return lambda name: (runpy.run_path(str(EXAMPLES / name), run_name="__main__"), capsys.readouterr().out)


def test_step_loop(run):
    broken = dict(re.findall(r"(\w+): cost .*, (\d+) of 20 steps", run("step_loop.py")[1]))
    assert int(broken["lqg"]) > 0 == int(broken["separation"])


def test_new_plugin_as_a_script(run):
    assert re.findall(r"allowed \((\w+)\)", run("new_plugin.py")[1]) == ["broken", "held", "broken"]


def test_new_plugin_on_the_command_line(capsys):
    plugin = ["--plugin", EXAMPLES / "new_plugin.py"]
    code, stdout, _ = run_cli(capsys, "compare", "spring-mass-paper", *plugin, "-c", "sigmas", "--json")
    assert code == 0 and strict_json(stdout)["controllers"][0]["constraints"][0]["verdict"] == "held"


@pytest.mark.slow
def test_benchmark(run):
    lqg, separation, *_ = run("benchmark.py")[0]["results"].summary()["controllers"]
    assert [entry["constraints"][0]["verdict"] for entry in (lqg, separation)] == ["broken", "held"]
    assert {"report.html", "curves.pdf"} <= {file.name for file in Path("benchmark").iterdir()}


@pytest.mark.slow
def test_manual_figures(run):
    run("manual_figures.py")
    assert all(Path(name).read_bytes().startswith(b"\x89PNG") for name in ("house.png", "concepts.png"))


@pytest.mark.slow
def test_paper_figures_print_the_costs_on_the_papers_page(run):
    costs = set(re.findall(r"cost (\d\.\d{5})", run("paper_figures.py")[1]))
    assert {"2.37039", "2.39318", "2.41545", "2.37950"} <= costs
    assert costs <= set(re.findall(r"\d\.\d{5}", (EXAMPLES.parent / "paper.md").read_text(encoding="utf-8")))
    assert {file.name for file in Path().iterdir()} == {"paper-beta.png", "paper-paths.png"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The true plant is system.step")
def test_vehicle(run):
    results = run("vehicle.py")[0]["results"]
    lqg, separation = (entry["constraints"][0] for entry in results.summary()["controllers"])
    assert lqg["verdict"] == "broken" and separation["rate"] < 0.07
    assert results["separation"].states[:, -1, 0].min() > 70 and Path("vehicle.png").exists()
