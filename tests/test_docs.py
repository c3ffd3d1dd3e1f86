"""The manual's code runs, its quoted output is true, its links lead somewhere, and it covers the public names."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

import ccgym
from ccgym.registry import registry
from harness_kit import own_registry, run_cli  # noqa: F401

ROOT = Path(__file__).parents[1]
STORE = ROOT / "docs" / "examples" / "cold-store"
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(name), re.DOTALL | re.MULTILINE)


def lines(output):
    return [" ".join(line.split()) for line in output.splitlines() if line.strip()]


def run_commands(block, capsys):
    """The lines that a block's ccgym commands print."""
    printed = []
    for program, *arguments in (shlex.split(line, comments=True) for line in block.splitlines()):
        if [program, *arguments] == ["python", "make_log.py"]:
            runpy.run_path("make_log.py")
        elif program == "ccgym":
            status, stdout, stderr = run_cli(capsys, *arguments)
            assert status == 0, stderr
            printed += lines(stdout)
    return printed


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_code_runs_and_prints_what_is_quoted(name, tmp_path, monkeypatch, capsys):
    shutil.copytree(STORE, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    printed = [line for block in blocks(name, "sh") for line in run_commands(block, capsys)]
    for quoted in lines("".join(blocks(name, "text"))) if printed else ():  # a quote may drop the last columns
        assert any(line.startswith(quoted) for line in printed), quoted
    for controller, *cells in re.findall(r"^\| `(\w+)`[^|]*\| (.*±.*) \| (.*%) \| (.*) \|$", text(name), re.MULTILINE):
        own = " ".join(line for line in printed if line.startswith(controller))
        assert not printed or all(cell in own for cell in cells), cells
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks(name, "python")), encoding="utf-8")
    assert {"ccgym", "plots"} & set(runpy.run_path(str(script), run_name="__main__"))


def test_the_tutorial_shows_its_files(tmp_path, monkeypatch):
    assert blocks("tutorial.md", "toml") == [(STORE / "model.toml").read_text(encoding="utf-8")]
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(STORE / "make_log.py"))
    assert Path("log.csv").read_text(encoding="utf-8").startswith(blocks("tutorial.md", "none")[0])


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(name)):
        file = PAGES[name].parent / target if target else PAGES[name]
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_public_name_and_built_in_controller_is_documented():
    assert [name for name in ccgym.__all__ if not re.search(rf"`{name}\b", text("api.md"))] == []
    built_in = [name for name, entry in registry().entries("controller").items() if "ccgym_" in entry.value.__module__]
    assert len(built_in) == 16
    assert [name for name in built_in if f"(methods.md#{name}) |" not in text("controllers.md")] == []
