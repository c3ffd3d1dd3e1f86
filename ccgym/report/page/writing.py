"""The report: one self-contained HTML page, with the table's exports beside it."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib
from matplotlib.figure import Figure

from ccgym.errors import InputError
from ccgym.evaluation.results.results import Results, versions_of
from ccgym.evaluation.studies.sweeps import Sweep
from ccgym.model.facts.in_words import equipment_and_bills
from ccgym.report.exports import SUFFIXES, table
from ccgym.report.figures.failures import likeliest_failure
from ccgym.report.figures.fans import trajectories
from ccgym.report.figures.paths import paths
from ccgym.report.figures.risks import risk_by_row, violations
from ccgym.report.figures.tradeoffs import cost_against_risk, curves
from ccgym.report.page.finding import finding, sweep_finding
from ccgym.report.page.incidents import incidents
from ccgym.report.sources import NothingToDraw, Source, budgets_of, loaded
from ccgym.report.table import table_of
from ccgym.text import printable

_DRAWN_BUDGETS = 6
_LOG_SCALE = "The risk axis is logarithmic, with a place for zero."


class _FigureSection(NamedTuple):
    heading: str
    caption: str
    drawings: list[Callable[[], Figure]]


def write_report(results: Source, folder: str | os.PathLike[str]) -> Path:
    """Write report.html, table.csv, table.md and table.tex of a run or a sweep. Returns the page's path."""
    found = loaded(results)
    for format, suffix in SUFFIXES.items():
        _write(Path(folder, f"table.{suffix}"), table(found, format))
    return _write(Path(folder, "report.html"), _page(found))


def _write(file: Path, text: str) -> Path:
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}") from None
    return file


def _page(found: Results | Sweep) -> str:
    runs = found.results if isinstance(found, Sweep) else [found]
    run = runs[0]
    counts = [len(budgets_of(each)) for each in runs]
    budgets = range(min(*counts, _DRAWN_BUDGETS))
    wanted = _of_sweep(found, budgets) if isinstance(found, Sweep) else _of_run(found, budgets)
    template = jinja2.Environment(
        autoescape=True, finalize=_shown, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    ).from_string(files("ccgym.report.page").joinpath("page.html").read_text(encoding="utf-8"))
    ran = run is found and any(outcome.status == "ok" for outcome in run.values())
    return template.render(
        table=table_of(found),
        description=run.plant.description,
        # A sweep may change any of these.
        equipment=equipment_and_bills(run.plant) if run is found else {},
        finding=sweep_finding(found) if isinstance(found, Sweep) else finding(found),
        figures=[(each, pictures) for each in wanted if (pictures := list(_pictures(each)))],
        budgets=(len(budgets), max(counts)),
        incidents=incidents(run) if ran else None,
        command=found.command,
        versions=versions_of(run),
    )


def _shown(value: Any) -> Any:
    """What the template's own macros return is markup already."""
    is_plain = hasattr(value, "__html__") or str(value).isprintable()
    return value if is_plain else printable(str(value))


def _of_run(run: Results, budgets: range) -> list[_FigureSection]:
    def each(draw: Any) -> list[Callable[[], Figure]]:
        return [partial(draw, run, budget) for budget in budgets]

    return [
        _FigureSection(
            "Cost against risk",
            f"Lower is cheaper. A risk is held when its whole bar is left of the dashed line. {_LOG_SCALE}",
            each(cost_against_risk),
        ),
        _FigureSection(
            "Violations over time",
            f"Single points scatter about the true rate; the table has the verdict. {_LOG_SCALE}",
            each(violations),
        ),
        _FigureSection(
            "Which limits break",
            'Averages over time, whereas the table gives the worst case unless risk_per is "average".',
            each(risk_by_row),
        ),
        _FigureSection(
            "The likeliest failure",
            "The failing episode with the least noise that the search for rare events found. "
            "The shaded step breaks the limit.",
            each(likeliest_failure),
        ),
        _FigureSection(
            "Paths",
            "The dot is the start, and the plus the reference. A keep-out that moves is drawn at its median for the "
            "numbered steps, and again as seen from its centre. One with further axes is drawn as its shadow.",
            [partial(paths, run)],
        ),
        _FigureSection(
            "Trajectories",
            "Dashes are bounds on one variable alone, and dots its reference, where they are near enough to show. "
            "Inputs are as commanded, before the actuator clips them.",
            [partial(trajectories, run)],
        ),
    ]


def _of_sweep(sweep: Sweep, budgets: range) -> list[_FigureSection]:
    return [
        _FigureSection(
            "Cost against risk",
            "If the sweep leaves the plant and the cost alone, the lower curve is the cheaper at equal "
            f"measured risk. {_LOG_SCALE}",
            [partial(curves, sweep, budget) for budget in budgets],
        ),
        _FigureSection("Risk along the sweep", _LOG_SCALE, [partial(curves, sweep, k, show="risk") for k in budgets]),
        _FigureSection("Cost along the sweep", "Every point has the same seed.", [partial(curves, sweep, show="cost")]),
    ]


def _pictures(wanted: _FigureSection) -> Iterator[str]:
    """As SVG in base 64. Its text stays text, so the browser's fonts supply what matplotlib's lack."""
    for draw in wanted.drawings:
        with matplotlib.rc_context(), warnings.catch_warnings():
            matplotlib.rcdefaults()
            matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "ccgym"})
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            try:
                draw().savefig(picture := io.BytesIO(), format="svg", metadata={"Date": None})
            except NothingToDraw:
                continue
        yield base64.b64encode(picture.getvalue()).decode()
