import base64
import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from markdown_it import MarkdownIt

import ccgym
from ccgym import plots
from harness_kit import own_registry, run_cli, scalar, strict_json  # noqa: F401

NAMES = ["<script>", "=1+1", "50%_a", "$x", "[red]", "_under", r"$\no$", "*a*|`b`&amp;", "#{θ^~--"]
FILES = ["report.html", "table.csv", "table.md", "table.tex"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.sources = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)

    @property
    def figures(self):
        """The texts of each."""
        pictures = [base64.b64decode(url.removeprefix("data:image/svg+xml;base64,")) for url in self.sources]
        return [[text.text or "" for text in ElementTree.fromstring(svg).findall(".//{*}text")] for svg in pictures]


def page_of(results, folder):
    return Page(plots.write_report(results, folder).read_text(encoding="utf-8"))


@pytest.fixture
def oddly_named():
    scenario = scalar(
        name=r"</title><script>$\no$",
        system={"states": [r"$\state$"], "inputs": ["_$u"]},
        constraints=[{"type": "box", "x_max": 0, "name": r"@$\row$", "risk": 0.2}],
        risk=None,
    )
    return ccgym.evaluate(scenario, dict.fromkeys(NAMES, "backoff"), episodes=20, jobs=1)


@pytest.mark.slow
def test_names_stay_text_on_the_page_and_in_its_figures(oddly_named, tmp_path):
    page = page_of(oddly_named, tmp_path)
    assert "script" not in page.tags and set(NAMES) <= set(page.texts)
    assert all(source.startswith("data:") for source in page.sources) and len(page.figures) == 4
    for figure in page.figures:
        assert set(NAMES) <= {text.partition(": ")[0] for text in figure}
    assert r"$\state$" in page.figures[-1]


def test_names_stay_text_in_markdown(oddly_named):
    page = Page(MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(plots.table(oddly_named)))
    assert page.tags == {"h3", "h4", "table", "thead", "tbody", "tr", "th", "td", "ul", "li"}
    assert set(NAMES) <= set(page.texts)


def test_csv_has_unrounded_numbers_and_no_formula(oddly_named):
    rows = list(csv.DictReader(io.StringIO(plots.table(oddly_named, "csv"))))
    assert [row["controller"] for row in rows] == [name.replace("=1", "'=1") for name in NAMES]
    assert rows[0]["budget"] == r"'@$\row$"
    entry = oddly_named.summary()["controllers"][0]
    assert float(rows[0]["cost"]) == entry["cost"]["mean"]
    assert float(rows[0]["rate_high"]) == entry["constraints"][0]["high"]


def test_a_negative_number_stays_a_number_in_csv():
    results = ccgym.evaluate("scalar", ["backoff:sigmas=3", "backoff:sigmas=1"], episodes=20, jobs=1)
    assert re.search(r",-\d+\.\d+,", plots.table(results, "csv"))


def test_names_stay_text_in_latex(oddly_named):
    firsts = {line.partition(" & ")[0] for line in plots.table(oddly_named, "latex").splitlines()}
    escaped = [r"\ensuremath{<}script\ensuremath{>}", r"50\%\_a", r"\$x", "{[}red{]}", r"\${\textbackslash}no\$"]
    assert {*escaped, r"\#\{\ensuremath{\theta}{\textasciicircum}{\textasciitilde}-{}-"} <= firsts


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(oddly_named, tmp_path):
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}%s\end{document}"
    (tmp_path / "paper.tex").write_text(document % plots.table(oddly_named, "latex"), encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout


class Refusing(ccgym.Controller):
    def __init__(self, scenario):
        raise ccgym.Unsupported("not this plant")


TROUBLED = {"refusing": Refusing, "failing": lambda _: 1 / 0, "wild": lambda _: [1e200]}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:failing", "ignore:.*window", "error::RuntimeWarning")
@pytest.mark.parametrize(
    ("controllers", "changes", "figures", "said"),
    [
        (TROUBLED, {}, 3, "wild diverged; refusing is unsupported; failing failed"),
        ([Refusing], {}, 0, "not this plant"),
        (["dither"], {"constraints": None, "risk": None, "risk_per": None}, 1, "no constraints"),
        (["backoff:sigmas=9"], {"steps": 1, "risk_per": "horizon"}, 1, "No controller broke a limit"),
    ],
)
def test_a_run_with_little_to_draw_still_has_a_page(controllers, changes, figures, said, tmp_path):
    page = page_of(ccgym.evaluate(scalar(**changes), controllers, episodes=1, jobs=1), tmp_path)
    assert len(page.figures) == figures and said in "".join(page.texts)


class Stumbling(ccgym.Controller):
    """Far inside the bound, but for a fallback at step 2."""

    def reset(self, seed=None):
        self.t = -1

    def act(self, observation):
        self.t += 1
        self.fell_back = self.t == 2
        return [9 if self.fell_back else -9]


@pytest.mark.slow
def test_the_page_says_where_violations_and_fallbacks_happened(tmp_path):
    boxes = [{"type": "box", "x_max": 0}, {"type": "box", "u_min": -20, "risk": 0.01, "name": "floor"}]
    page = page_of(ccgym.evaluate(scalar(constraints=boxes), [Stumbling], episodes=5, jobs=1), tmp_path)
    cells = [text for text in page.texts if text.strip()]
    line = cells[cells.index("Repeat this run") - 5 :][:5]
    assert line == ["Stumbling", "step 2", "x1 <= 0 at step 2 (100%)", "step 2", "step 2 (100%)"]
    assert sum("floor" in " ".join(figure) for figure in page.figures) == 2


@pytest.mark.parametrize("words", ["compare corner", "sweep corner --vary risk_per=row,step"])
@pytest.mark.slow
def test_out_writes_the_report_and_report_writes_it_again(words, tmp_path, capsys):
    arguments = [
        *words.split(),
        "-c",
        "lqg",
        "--episodes",
        5,
        "--set",
        "steps=5",
        "--json",
        "--out",
        tmp_path,
    ]
    code, stdout, stderr = run_cli(capsys, *arguments)
    assert code == 0 and strict_json(stdout) and "report.html" in stderr
    written = {name: (tmp_path / name).read_bytes() for name in FILES}
    assert f"ccgym {words.split()[0]} corner --set steps=5" in written["report.html"].decode()
    for name in FILES:
        (tmp_path / name).unlink()
    assert run_cli(capsys, "report", tmp_path)[:2] == (0, f"{tmp_path / 'report.html'}\n")
    assert written == {name: (tmp_path / name).read_bytes() for name in FILES}


@pytest.mark.slow
def test_a_sweep_whose_points_differ_in_their_budgets_has_a_page(tmp_path):
    one, other = {"type": "box", "x_max": 0}, {"type": "box", "x_min": -3, "risk": 0.2}
    sweep = ccgym.sweep("scalar", ["backoff"], "constraints", [[one, other], [one]], episodes=5, jobs=1)
    page = page_of(sweep, tmp_path)
    assert len(page.figures) == 3 and "the first 1 of 2 risk budgets" in "".join(page.texts)


def test_report_refuses_a_folder_without_a_run(tmp_path, capsys):
    code, _, stderr = run_cli(capsys, "report", tmp_path)
    assert code == 2 and "not a stored run" in stderr and not list(tmp_path.iterdir())
