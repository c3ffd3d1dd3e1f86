"""The comparison table as CSV, Markdown and LaTeX. In each, a user's names are only text."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ccgym.errors import InputError, suggestion
from ccgym.evaluation.commands import toml_text
from ccgym.evaluation.results.results import Results
from ccgym.evaluation.results.summary import RunSummary
from ccgym.evaluation.statistics.intervals import ends_of
from ccgym.evaluation.studies.sweeps import Sweep
from ccgym.report.latex import latex_lines
from ccgym.report.sources import Source, loaded
from ccgym.report.table import ResultTable, table_of
from ccgym.text import printable

SUFFIXES = {"csv": "csv", "markdown": "md", "latex": "tex"}

_ENDS = ("", "_low", "_high")


def table(results: Source, format: str = "markdown") -> str:
    """The table of a run or a sweep, as "markdown", "latex" (with booktabs) or "csv" (unrounded)."""
    if format not in SUFFIXES:
        raise InputError(f"format: found {format!r}; {suggestion(str(format), SUFFIXES)}")
    found = loaded(results)
    if format == "csv":
        return _csv(found)
    shown = table_of(found)
    lines = _markdown(shown) if format == "markdown" else latex_lines(shown, _remarks(shown))
    return "\n".join(lines) + "\n"


def _csv(found: Results | Sweep) -> str:
    if isinstance(found, Sweep):
        records = [
            {"key": found.key, "value": value if type(value) in (int, float) else toml_text(value)} | record
            for value, run in zip(found.values, found.results)
            for record in _records(run.summary())
        ]
    else:
        records = list(_records(found.summary()))
    writer = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(records[0])
    writer.writerows([_csv_cell(value) for value in record.values()] for record in records)
    return text.getvalue()


def _records(summary: RunSummary) -> Iterator[dict[str, object]]:
    """One for each controller and risk budget."""
    for entry in summary["controllers"]:
        budgets: Sequence[Mapping[str, Any]] = entry["constraints"] or [{}]
        for budget in budgets:
            yield {
                "controller": entry["name"],
                "status": entry["status"],
                **{f"cost{suffix}": end for suffix, end in zip(_ENDS, ends_of(entry["cost"]))},
                "baseline": summary["baseline"],
                **{f"cost_difference{suffix}": end for suffix, end in zip(_ENDS, ends_of(entry["cost_difference"]))},
                "budget": budget.get("name"),
                **{key: budget.get(key) for key in ("per", "risk", "rate")},
                **{f"rate_{end}": budget.get(end) for end in ("low", "high")},
                "verdict": budget.get("verdict"),
                "excess": budget.get("excess", {}).get("mean"),
                **{key: entry.get(key) for key in ("promise", "fallback_steps", "diverged", "ms_per_step", "reason")},
                **{key: summary.get(key) for key in ("scenario", "plant")},
                "episodes": entry["episodes"] or summary["episodes"],
                "seed": summary["seed"],
                "paid_steps": entry["paid_steps"],
                **{key: budget.get(key) for key in ("at_limit", "estimator", "episodes_needed")},
                "counted_rate": budget.get("counted", {}).get("rate"),
                "closed_loop": entry["closed_loop"],
                **({"bound": summary["bound"]} if "bound" in summary else {}),
            }


def _csv_cell(value: Any) -> Any:
    """Spreadsheets run text that starts like a formula, even in quotes, unless an apostrophe leads it."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _markdown_text(text: str) -> str:
    # The last three would become links on GitHub.
    return re.sub(r"[\\`*_\[\]<>|$~&#]|:(?=//)|(?<=www)\.|@", r"\\\g<0>", printable(text))


def _markdown(shown: ResultTable) -> Iterator[str]:
    yield f"### {_markdown_text(shown.title)}"
    for section in shown.sections:
        columns = [*shown.labels, *section.columns]
        header, *rows = zip(*([_markdown_text(cell) for cell in [c.header, *c.cells]] for c in columns))
        rule = ["---:" if column.numeric else ":---" for column in columns]
        yield from ("", f"#### {_markdown_text(section.heading)}", "")
        yield from (f"| {' | '.join(row)} |" for row in (header, rule, *rows))
    yield ""
    yield from (f"- {_markdown_text(line)}" for line in _remarks(shown))


def _remarks(shown: ResultTable) -> list[str]:
    return [*(line.text for line in shown.legend), *(f"Note: {note}" for note in shown.notes)]
