"""The comparison table as plain text cells, made from a summary. Escaping is up to whoever renders it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ccgym.evaluation.commands import toml_text
from ccgym.evaluation.results.summary import finding_of
from ccgym.evaluation.statistics.intervals import episodes_to_hold
from ccgym.evaluation.statistics.verdicts import AT_LIMIT, advice_on
from ccgym.evaluation.store.record import decode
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
)

Summary = dict[str, Any]

# Episodes needed within this factor of those that a note on the run names add nothing to that note.
_ABOUT_AS_MANY = 1.25
_PROMISES = {
    "risk": "how often rows break",
    "excess": "the size of violations, not how often they happen",
    "mean": "rows on average",
    "none": "nothing",
}
_SCOPES = {
    "episode": "any row broken at any step of an episode",
    "horizon": "any row broken within a {horizon}window, in the worst window",
    "step": "any row broken at one step, at the worst step",
    "row": "one row broken at one step, at the worst of both",
}
_ESTIMATORS = {
    "conditional": "from each step's chance of breaking a row, given all before it",
    "count": "by counting episodes",
    "subset": "by a search for rare events, whose interval is approximate",
}


class Column(NamedTuple):
    header: str
    cells: list[str]
    numeric: bool = True


class Section(NamedTuple):
    """Columns that belong together: the costs, or one risk budget."""

    heading: str
    columns: list[Column]


class Table(NamedTuple):
    """Every column has one cell per row. `labels` say what the row is, and go before each section."""

    title: str
    labels: list[Column]
    sections: list[Section]
    legend: list[str]
    notes: list[str]


def comparison_table(summary: Summary) -> Table:
    """From `Results.summary()`."""
    entries = summary["controllers"]
    labels = [Column("controller", [entry["name"] for entry in entries], numeric=False)]
    notes = _notes(labels[0].cells, entries, summary["notes"])
    title = f"{_subject(summary)}: {_up_to([summary])} episodes of {summary['steps']:,} steps"
    table = _table(f"{title}, seed {summary['seed']}", labels, entries, summary["baseline"], summary["horizon"], notes)
    if (floor := summary.get("bound")) is not None:
        columns = table.sections[0].columns
        after_cost = 1 + [column.header for column in columns].index("cost")
        columns.insert(after_cost, _column("above floor", entries, lambda entry: _above(entry["cost"], floor)))
        table.legend.insert(
            1,
            f"above floor: the cost less {rounded_down(floor)}, which no controller that keeps the risks can beat in "
            "expectation. One that breaks them can.",
        )
    return table


def sweep_table(summary: Summary) -> Table:
    """From `Sweep.summary()`: each controller's curve, one point a row."""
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
            entries.append(entry if point["baseline"] == baseline else entry | {"cost_difference": {"mean": None}})
            values.append(toml_text(decode(point["value"])))
    names = [entry["name"] for entry in entries]
    labels = [Column("controller", names, numeric=False), Column(key.rpartition(".")[2], values)]
    of_runs = list(dict.fromkeys(note for point in points for note in point["notes"]))
    notes = _notes([f"{name} at {value}" for name, value in zip(names, values)], entries, of_runs)
    title = f"{_subject(first)}, over {key}: {_up_to(points)} episodes a point, seed {first['seed']}"
    horizon = first["horizon"] if all(point["horizon"] == first["horizon"] for point in points) else None
    return _table(title, labels, entries, baseline, horizon, notes)


def calibration_table(summary: Summary) -> Table:
    """From `Calibration.summary()`: the search from tight to loose, then the confirmations."""
    option = summary["option"]
    trials = [trial for trial in summary["trials"] if trial["controller"]]
    trials.sort(key=lambda trial: (trial["stage"] != "search", trial["value"]))
    entries = [trial["controller"] for trial in trials]
    values = [toml_text(trial["value"]) for trial in trials]
    stages = ["search" if trial["stage"] == "search" else "confirm" for trial in trials]
    # A trial that is left undecided has served its purpose.
    entries = [e | {"constraints": [b | {"episodes_needed": None} for b in e["constraints"]]} for e in entries]
    notes = _notes([f"{option}={value}" for value in values], entries, [])
    if refused := [toml_text(trial["value"]) for trial in summary["trials"] if not trial["controller"]]:
        notes.append(f"The controller refused {option} = {', '.join(refused)}.")
    if "confirm" in stages:
        notes.append("A confirmation needs a little more margin than the verdict held, as up to three are tried.")
    labels = [Column("stage", stages, numeric=False), Column(option, values)]
    return _table(f"Calibrating {entries[0]['name']}", labels, entries, None, None, notes)


def pairs_in_vain(entries: Sequence[Summary], baseline: str | None) -> bool:
    """Whether the baseline's cost is constant where others vary, so that differences only repeat those costs."""
    costed = [entry for entry in entries if entry["cost"]["mean"] is not None]
    own = [is_constant(entry["cost"]) for entry in costed if entry["name"] == baseline]
    return bool(own) and all(own) and not all(is_constant(entry["cost"]) for entry in costed)


def _up_to(summaries: Sequence[Summary]) -> str:
    most = max(summary["episodes"] for summary in summaries)
    return f"until decided, up to {most:,}" if summaries[0]["until_decided"] else f"{most:,}"


def _subject(summary: Summary) -> str:
    if summary["plant"] in (None, summary["scenario"]):
        return summary["scenario"]
    return f"{summary['plant']}, under controllers designed on {summary['scenario']}"


def _table(
    title: str,
    labels: list[Column],
    entries: Sequence[Summary],
    baseline: str | None,
    horizon: int | None,
    notes: list[str],
) -> Table:
    in_vain = pairs_in_vain(entries, baseline)
    compared = baseline is not None and not in_vain and any(entry["name"] != baseline for entry in entries)
    may_pay = any(entry["paid_steps"] is not None for entry in entries)
    lengths_differ = len({entry["episodes"] for entry in entries if entry["status"] == "ok"}) > 1
    costs = [
        *([_column("episodes", entries, lambda entry: f"{entry['episodes']:,}")] * lengths_differ),
        Column("cost", [_cost(entry) for entry in entries]),
        *([_column(f"vs {baseline}", entries, _difference)] * compared),
        _column("fallback steps", entries, lambda entry: f"{entry['fallback_steps']:,}"),
        *([_column("paid steps", entries, _paid)] * may_pay),
        _column("ms/step", entries, lambda entry: _milliseconds(entry["ms_per_step"])),
    ]
    sections = [Section("Cost per episode", costs)]
    count = max(len(entry["constraints"]) for entry in entries)
    sections += [_risk_section(entries, place, horizon) for place in range(count)]
    paired = f"; vs {baseline} is paired on the same noise" if compared else ""
    paired += ", in the episodes that both ran" * (compared and lengths_differ)
    if in_vain:
        paired = f"; {baseline} costs the same in every episode, so leave it out to pair the others on the same noise"
    legend = [
        f"cost: the mean ± its 95% margin{paired}.",
        "fallback steps: how many, over all episodes, found no plan of their own.",
        *(["paid steps: how many followed a plan that exceeds a soft limit at its price."] * may_pay),
        "ms/step: the controller's time, shared among the episodes that it runs together.",
    ]
    if count:
        promised = {entry["promise"] for entry in entries if entry["status"] == "ok"}
        promises = "; ".join(f"{name} = {text}" for name, text in _PROMISES.items() if name in promised)
        legend += [
            *_estimators(labels[0].cells, entries),
            "verdict: held if the whole interval is within the allowed risk, broken if it is all above, "
            f"at its limit if it is within {AT_LIMIT[0]} to {AT_LIMIT[1]} times it, else undecided.",
            "mean excess: the mean distance past the bound (0 inside it), at the worst row and step.",
            f"promise: what the method bounds in each plan ({promises}). {_whose(entries)}",
        ]
    return Table(title, labels, sections, legend, notes)


def _whose(entries: Sequence[Summary]) -> str:
    if any(entry["closed_loop"] for entry in entries):
        return "Those marked loop cover this run's closed loop too."
    return "None covers this run's closed loop."


def _estimators(names: Sequence[str], entries: Sequence[Summary]) -> list[str]:
    """A line on how risks were measured, unless all were counted."""
    users: dict[str, dict[str, None]] = {}
    for name, entry in zip(names, entries):
        for budget in entry["constraints"]:
            users.setdefault(budget["estimator"], {})[name] = None
    if set(users) == {"count"}:
        return []
    everyone = {name for some in users.values() for name in some}
    ways = [
        _ESTIMATORS[estimator] + ("" if set(some) == everyone else f" ({', '.join(some)})")
        for estimator, some in users.items()
    ]
    return [f"measured: {'; or '.join(ways)}."]


def _column(header: str, entries: Sequence[Summary], cell: Callable[[Summary], str]) -> Column:
    return Column(header, [cell(entry) if entry["status"] == "ok" else MISSING for entry in entries])


def _difference(entry: Summary) -> str:
    return difference_text(entry["cost_difference"], entry["cost"]["mean"])


def _above(cost: Summary, floor: float) -> str:
    return with_margin({end: None if value is None else value - floor for end, value in cost.items()}, signed=True)


def _cost(entry: Summary) -> str:
    if entry["status"] != "ok":
        return entry["status"]
    if entry["diverged"]:
        return "diverged"
    return "infinite" if entry["cost"]["mean"] is None else with_margin(entry["cost"])


def _paid(entry: Summary) -> str:
    return MISSING if entry["paid_steps"] is None else f"{entry['paid_steps']:,}"


def _milliseconds(time: float) -> str:
    return "<0.001" if time < 0.001 else plain(time, 2)


def _promise(entry: Summary) -> str:
    return f"{entry['promise']}{', loop' * entry['closed_loop']}"


def _risk_section(entries: Sequence[Summary], place: int, horizon: int | None) -> Section:
    budgets = [
        entry["constraints"][place] | {"promise": _promise(entry)} if place < len(entry["constraints"]) else None
        for entry in entries
    ]

    def column(header: str, cell: Callable[[Summary], str], numeric: bool = True) -> Column:
        return Column(header, [cell(budget) if budget else MISSING for budget in budgets], numeric)

    def distinct(key: str) -> list[str]:
        return list(dict.fromkeys(budget[key] for budget in budgets if budget))

    scopes = " / ".join(_SCOPES[per].format(horizon=f"{horizon}-step " if horizon else "") for per in distinct("per"))
    names = " / ".join(distinct("name"))
    columns = [
        column("measured", lambda budget: percent(budget["rate"], keeps_zeros=budget["estimator"] == "conditional")),
        column("95% interval", lambda budget: percent_range(budget["low"], budget["high"])),
        column("allowed", lambda budget: allowance(budget["risk"])),
        column("verdict", finding_of, numeric=False),
        column("mean excess", lambda budget: plain(budget["excess"]["mean"], 2)),
        column("promise", lambda budget: budget["promise"], numeric=False),
    ]
    return Section(f"Risk{'' if names == 'constraints' else f' ({names})'}: {scopes}", columns)


def _would_tell(budgets: Sequence[Summary], of_run: Sequence[str]) -> list[str]:
    undecided = [budget for budget in budgets if budget["rate"] is not None and finding_of(budget) == "undecided"]
    within_reach = [budget for budget in undecided if budget["episodes_needed"]]
    if not within_reach:
        return []
    slowest = max(within_reach, key=lambda budget: budget["episodes_needed"])
    needed, risk = slowest["episodes_needed"], slowest["risk"]
    if advice_on(risk) in of_run and needed <= _ABOUT_AS_MANY * episodes_to_hold(risk):
        return []
    names = ", ".join(budget["name"] for budget in within_reach)
    only_some = f" for {names}" if len(within_reach) < len(undecided) else ""
    return [f"About {needed:,} episodes would tell{only_some}, if the rates stay as measured."]


def _search_notes(budgets: Sequence[Summary]) -> list[str]:
    notes = []
    for budget in budgets:
        if budget["estimator"] == "subset":
            search = budget["search"]
            found = f"the likeliest to break was {search['position']}" if search["position"] else "none failed"
            of_budget = f" for {budget['name']}" * (len(budgets) > 1)
            notes.append(f"In a search{of_budget} of {search['episodes']:,} more episodes, {found}.")
    return notes


def _notes(names: Sequence[str], entries: Sequence[Summary], of_run: Sequence[str]) -> list[str]:
    """The run's own, then each of the controllers' once, after the names of all whom it is about."""
    subjects: dict[str, list[str]] = {}
    for name, entry in zip(names, entries):
        reasons = {"ok": [], "unsupported": [f"Unsupported: {entry['reason']}"], "error": [entry["reason"]]}
        on_risks = [*_would_tell(entry["constraints"], of_run), *_search_notes(entry["constraints"])]
        for note in [*reasons[entry["status"]], *entry["notes"], *on_risks]:
            subjects.setdefault(note, []).append(name)
    return list(of_run) + [
        note if len(about) == 1 and note.startswith(about[0]) else f"{', '.join(dict.fromkeys(about))}: {note}"
        for note, about in subjects.items()
    ]
