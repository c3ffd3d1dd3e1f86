"""The comparison table as plain text cells, made from a summary. Escaping is up to whoever renders it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ccgym.evaluation.commands import toml_text
from ccgym.evaluation.results.results import Results
from ccgym.evaluation.results.summary import BudgetSummary, ControllerSummary, RunSummary, finding_of, why_no_cost
from ccgym.evaluation.statistics.intervals import NO_INTERVAL, episodes_to_hold, shifted
from ccgym.evaluation.statistics.verdicts import advice_on
from ccgym.evaluation.store.record import decode
from ccgym.evaluation.studies.calibration import CalibrationSummary
from ccgym.evaluation.studies.sweeps import Sweep, SweepSummary
from ccgym.report.legend import LegendLine, cost_legend, promise_text, risk_legend
from ccgym.report.numbers import (
    MISSING,
    allowance,
    difference_text,
    is_constant,
    percent,
    percent_range,
    plain,
    rounded_down,
    with_margin,
    with_schedules,
)

# Episodes needed within this factor of those that a note on the run names add nothing to that note.
_ABOUT_AS_MANY = 1.25
_SCOPES = {
    "episode": "chance of breaking any limit in an episode",
    "horizon": "chance of breaking any limit in the worst {horizon}window",
    "step": "chance of breaking any limit at the worst step",
    "row": "chance of breaking the worst limit at its worst step",
    "average": "share of an episode's steps that break the worst limit",
}


class Column(NamedTuple):
    header: str
    cells: list[str]
    numeric: bool = True


class Section(NamedTuple):
    """Columns that belong together: the costs, or one risk budget."""

    heading: str
    columns: list[Column]


class ResultTable(NamedTuple):
    """Every column has one cell per row. `labels` say what the row is, and go before each section."""

    title: str
    labels: list[Column]
    sections: list[Section]
    legend: list[LegendLine]
    notes: list[str]


def table_of(found: Results | Sweep) -> ResultTable:
    return sweep_table(found.summary()) if isinstance(found, Sweep) else comparison_table(found.summary())


def comparison_table(summary: RunSummary) -> ResultTable:
    entries = summary["controllers"]
    labels = [Column("controller", [entry["name"] for entry in entries], numeric=False)]
    notes = _notes(labels[0].cells, entries, summary["notes"])
    title = f"{_subject(summary)}: {_up_to([summary])} episodes of {summary['steps']:,} steps"
    title += f", {_noise_source(summary)}"
    return _table(title, labels, entries, notes, summary["baseline"], summary["horizon"], summary.get("bound"))


def sweep_table(summary: SweepSummary) -> ResultTable:
    """Each controller's curve, one point a row."""
    key = summary["key"]
    points = summary["points"]
    first = points[0]
    baseline = next((point["baseline"] for point in points if point["baseline"]), None)
    entries = []
    values = []
    for place in range(len(first["controllers"])):
        for point in points:
            entry = point["controllers"][place]
            # Where the baseline diverged, the difference is to another controller.
            entries.append(entry if point["baseline"] == baseline else entry | {"cost_difference": NO_INTERVAL})
            values.append(toml_text(decode(point["value"])))
    names = [entry["name"] for entry in entries]
    labels = [Column("controller", names, numeric=False), Column(key.rpartition(".")[2], values)]
    of_runs = list(dict.fromkeys(note for point in points for note in point["notes"]))
    notes = _notes([f"{name} at {value}" for name, value in zip(names, values)], entries, of_runs)
    title = f"{_subject(first)}, over {key}: {_up_to(points)} episodes a point, {_noise_source(first)}"
    horizon = first["horizon"] if all(point["horizon"] == first["horizon"] for point in points) else None
    return _table(title, labels, entries, notes, baseline, horizon)


def calibration_table(summary: CalibrationSummary) -> ResultTable:
    """The search from tight to loose, then the confirmations."""
    option = summary["option"]
    trials = [trial for trial in summary["trials"] if trial["controller"]]
    trials.sort(key=lambda trial: (trial["stage"] != "search", trial["value"]))
    entries = [trial["controller"] for trial in trials if trial["controller"]]
    values = [toml_text(trial["value"]) for trial in trials]
    stages = ["search" if trial["stage"] == "search" else "confirm" for trial in trials]
    notes = _notes([f"{option}={value}" for value in values], entries, summary["notes"], advises_episodes=False)
    if refused := [toml_text(trial["value"]) for trial in summary["trials"] if not trial["controller"]]:
        notes.append(f"The controller refused {option} = {', '.join(refused)}.")
    if "confirm" in stages:
        notes.append("A confirmation needs a little more margin than the verdict held, as up to three are tried.")
    labels = [Column("stage", stages, numeric=False), Column(option, values)]
    return _table(f"Calibrating {entries[0]['name']}", labels, entries, notes)


def baseline_is_constant(entries: Sequence[ControllerSummary], baseline: str | None) -> bool:
    """Whether the baseline's cost is constant where others vary, so that differences only repeat those costs."""
    costed = [entry for entry in entries if entry["cost"]["mean"] is not None]
    own = [is_constant(entry["cost"]) for entry in costed if entry["name"] == baseline]
    return bool(own) and all(own) and not all(is_constant(entry["cost"]) for entry in costed)


def _up_to(summaries: Sequence[RunSummary]) -> str:
    most = max(summary["episodes"] for summary in summaries)
    return f"until decided, up to {most:,}" if summaries[0]["until_decided"] else f"{most:,}"


def _noise_source(summary: RunSummary) -> str:
    seed = f"seed {summary['seed']}"
    return f"replayed from {summary['replay']['log']}, {seed}" if "replay" in summary else seed


def _subject(summary: RunSummary) -> str:
    if summary["plant"] in (None, summary["scenario"]):
        return summary["scenario"]
    return f"{summary['plant']}, under controllers designed on {summary['scenario']}"


def _table(
    title: str,
    labels: list[Column],
    entries: Sequence[ControllerSummary],
    notes: list[str],
    baseline: str | None = None,
    horizon: int | None = None,
    bound: float | None = None,
) -> ResultTable:
    lengths_differ = len({entry["episodes"] for entry in entries if entry["status"] == "ok"}) > 1
    costs = [_column("episodes", entries, lambda entry: f"{entry['episodes']:,}")] if lengths_differ else []
    costs.append(Column("cost", [why_no_cost(entry) or with_margin(entry["cost"]) for entry in entries]))
    on_bound = []
    if bound is not None:
        costs.append(_column("above bound", entries, lambda e: with_margin(shifted(e["cost"], -bound), signed=True)))
        text = f"The lower bound is {rounded_down(bound)}: no controller that keeps the risks has less expected cost."
        on_bound.append(LegendLine(text, True))
    on_pairing = ""
    if baseline_is_constant(entries, baseline):
        on_pairing = f"; {baseline} costs the same in every episode, so leave it out to pair the others"
    elif baseline is not None and any(entry["name"] != baseline for entry in entries):
        costs.append(_column(f"vs {baseline}", entries, _difference))
        on_pairing = f'; "vs {baseline}" is on the same noise' + ", in the episodes that both ran" * lengths_differ
    costs.append(_column("fallback steps", entries, lambda entry: f"{entry['fallback_steps']:,}"))
    if any(entry["paid_steps"] is not None for entry in entries):
        costs.append(_column("paid steps", entries, _paid))
    costs.append(_column("ms/step", entries, lambda entry: _milliseconds(entry["ms_per_step"] or 0.0)))
    count = max(len(entry["constraints"]) for entry in entries)
    sections = [Section("Cost per episode", costs), *(_risk_section(entries, k, horizon) for k in range(count))]
    legend = [*cost_legend(entries, on_pairing), *on_bound, *(risk_legend(labels[0].cells, entries) if count else [])]
    return ResultTable(title, labels, sections, legend, notes)


def _column(header: str, entries: Sequence[ControllerSummary], cell: Callable[[ControllerSummary], str]) -> Column:
    return Column(header, [cell(entry) if entry["status"] == "ok" else MISSING for entry in entries])


def _difference(entry: ControllerSummary) -> str:
    return difference_text(entry["cost_difference"], entry["cost"]["mean"])


def _paid(entry: ControllerSummary) -> str:
    return MISSING if entry["paid_steps"] is None else f"{entry['paid_steps']:,}"


def _milliseconds(time: float) -> str:
    return "<0.001" if time < 0.001 else plain(time, 2)


def _risk_section(entries: Sequence[ControllerSummary], place: int, horizon: int | None) -> Section:
    budgets = [entry["constraints"][place] if place < len(entry["constraints"]) else None for entry in entries]

    def column(header: str, cell: Callable[[BudgetSummary], str], numeric: bool = True) -> Column:
        return Column(header, [cell(budget) if budget else MISSING for budget in budgets], numeric)

    promises = list(map(promise_text, entries))
    columns = [
        column("measured", lambda budget: percent(budget["rate"], keeps_zeros=budget["estimator"] == "conditional")),
        column("95% interval", lambda budget: percent_range(budget["low"], budget["high"])),
        column("allowed", lambda budget: allowance(budget["risk"])),
        column("verdict", finding_of, numeric=False),
        column("mean excess", lambda budget: plain(budget["excess"]["mean"], 2)),
        Column("promise", [text if budget else MISSING for text, budget in zip(promises, budgets)], numeric=False),
    ]
    # The points of a sweep may differ in both.
    names = " / ".join(dict.fromkeys(budget["name"] for budget in budgets if budget))
    scopes = " / ".join(dict.fromkeys(_SCOPES[budget["per"]] for budget in budgets if budget))
    scopes = scopes.format(horizon=f"{horizon}-step " if horizon else "")
    return Section(f"Risk{'' if names == 'constraints' else f' ({names})'}: {scopes}", columns)


def _episodes_advice(budgets: Sequence[BudgetSummary], of_run: Sequence[str]) -> list[str]:
    undecided = [budget for budget in budgets if budget["rate"] is not None and finding_of(budget) == "undecided"]
    within_reach = [budget for budget in undecided if budget["episodes_needed"]]
    if not within_reach:
        return []
    needed, risk = max((budget["episodes_needed"] or 0, budget["risk"]) for budget in within_reach)
    if advice_on(risk) in of_run and needed <= _ABOUT_AS_MANY * episodes_to_hold(risk):
        return []
    names = ", ".join(budget["name"] for budget in within_reach)
    only_some = f" for {names}" if len(within_reach) < len(undecided) else ""
    return [f"About {needed:,} episodes should settle the verdict{only_some}, if the rates stay as measured."]


def _search_notes(budgets: Sequence[BudgetSummary]) -> list[str]:
    notes = []
    for budget in budgets:
        if budget["estimator"] == "subset" and (search := budget["search"]):
            found = f"the likeliest to break was {search['position']}" if search["position"] else "none failed"
            of_budget = f" for {budget['name']}" * (len(budgets) > 1)
            notes.append(f"In a search{of_budget} of {search['episodes']:,} more episodes, {found}.")
    return notes


def _notes(
    names: Sequence[str], entries: Sequence[ControllerSummary], of_run: Sequence[str], advises_episodes: bool = True
) -> list[str]:
    """The run's own, then each of the controllers' once, after the names of all whom it is about."""
    subjects: dict[str, list[str]] = {}
    for name, entry in zip(names, entries):
        reasons = {"ok": [], "unsupported": [f"Unsupported: {entry['reason']}"], "error": [f"{entry['reason']}"]}
        advice = _episodes_advice(entry["constraints"], of_run) if advises_episodes else []
        for note in [*reasons[entry["status"]], *entry["notes"], *advice, *_search_notes(entry["constraints"])]:
            subjects.setdefault(with_schedules(note), []).append(name)
    return [with_schedules(note) for note in of_run] + [
        note if len(about) == 1 and note.startswith(about[0]) else f"{', '.join(dict.fromkeys(about))}: {note}"
        for note, about in subjects.items()
    ]
