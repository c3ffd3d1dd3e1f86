import re
import shutil
import subprocess

import pytest

import ccgym
from ccgym import plots
from harness_kit import own_registry, scalar  # noqa: F401

NAMES = ["Wałęsa", "x₁²", "H∞", "έλεγχος Αθήνα", "Жук", "制御器", "🚀 go", "Việt ő þ", "x\u0307 θ\u0302", "µ ½ ℃"]
SCRIPTS = [(0xA0, 0x460), (0x1E00, 0x2000), (0x2000, 0x2320), (0x3040, 0x3050), (0xE000, 0xE002), (0x1F600, 0x1F604)]
needs_pdflatex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")


def latex_of(names, **changes):
    return plots.table(ccgym.evaluate(scalar(**changes), dict.fromkeys(names, "backoff"), 5, jobs=1), "latex")


def crowded():
    """Many rows, two long labels, wide figures and a note on every row."""
    names = {"W" * 70: "dither", "a long name of many words " * 3: "backoff", "制御器" * 4: "dither"}
    values = [{"mean": [-1234567.891 * k], "std": 0.123456789} for k in range(1, 13)]
    return plots.table(ccgym.sweep(scalar(name="M" * 90), names, "noise", values, 5, jobs=1), "latex")


def compiled(latex, folder, size="10pt"):
    """The log of the second pass, which also reads the list of tables."""
    (folder / "table.tex").write_text(latex, encoding="utf-8")
    preamble = rf"\documentclass[{size}]{{article}}\usepackage{{booktabs}}"
    (folder / "paper.tex").write_text(preamble + r"\begin{document}\listoftables\input{table}\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    for _ in range(2):
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stdout[-2000:]
    return (folder / "paper.log").read_text(errors="replace")


def test_pdflatex_is_given_ascii_that_keeps_the_names():
    latex = latex_of(NAMES, name="H∞ 制")
    assert re.sub(r"\\ccgymchar\{[^}]*\}", "", latex).isascii()
    kept = [r"\k{e}", r"x\textsubscript{1}\textsuperscript{2}", r"H\ensuremath{\infty}", r"\acute\epsilon", r"\.{x}"]
    kept += [r"$\hat{\ensuremath{\theta}}$", r"\d{\^{e}}"]
    kept += [r"\ccgymchar{Ж}{Zh}", r"\ccgymchar{制}{{[}U+5236{]}}", "rocket"]
    assert [piece for piece in kept if piece not in latex] == []


@pytest.mark.slow
def test_an_ordinary_table_is_a_float_per_section_and_a_long_one_loses_no_row():
    assert latex_of(["separation", "icc:beta=0.001:feedback=lqr"]).count(r"\begin{table}") == 2
    names = [f"c{k}" for k in range(100)]
    floats = latex_of(names).split(r"\begin{table}")[1:]
    assert max(each.count(r"\tabularnewline") for each in floats) <= 40
    assert re.findall(r"^(c\d+) &", "".join(floats), re.MULTILINE) == names * 2


@needs_pdflatex
@pytest.mark.slow
def test_any_character_compiles(tmp_path):
    characters = "".join(chr(code) for start, stop in SCRIPTS for code in range(start, stop))
    names = [characters[start : start + 12] for start in range(0, len(characters), 12)]
    latex = latex_of([*NAMES, *names, "{\u0301 %\u20d7 \\\u0328"], name="ę 制 🚀")
    log = compiled(latex + latex_of(["a"], name="ę ș þ H∞ x₁ έ ệ"), tmp_path)
    assert "Missing character" not in log


@needs_pdflatex
@pytest.mark.parametrize("size", ["10pt", "12pt"])
@pytest.mark.slow
def test_nothing_runs_off_the_page(tmp_path, size):
    log = compiled(crowded() + latex_of([f"c{k}" for k in range(100)] + NAMES), tmp_path, size)
    assert not re.findall("Overfull.*|Float too large.*", log)
