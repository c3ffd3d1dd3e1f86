"""The finding of a run in a sentence, which claims only what verdicts and paired intervals support."""

from collections.abc import Sequence

from scipy.special import stdtrit

from ccgym.evaluation.results.results import Results, measurements_of
from ccgym.evaluation.results.summary import ControllerSummary, finding_of, paired_difference, why_no_cost
from ccgym.evaluation.statistics.intervals import TAIL, mean_interval
from ccgym.evaluation.studies.sweeps import Sweep
from ccgym.report.numbers import SOLVER_TOLERANCE, counted, difference_text, with_margin
from ccgym.report.sources import budgets_of
from ccgym.report.table import baseline_is_constant

_LISTED_NAMES = 4
_OTHERS = {
    "at its limit": "{names} {are} at {limit}",
    "broken": "{names} broke {it}",
    "undecided": "{names} {are} undecided",
    "diverged": "{names} diverged",
    "infinite": "{names} had an infinite cost",
    "unsupported": "{names} {are} unsupported",
    "error": "{names} failed",
}


def _overall_finding(entry: ControllerSummary) -> str:
    """One word for a controller over all budgets. Without constraints, one with a cost has "held"."""
    why = why_no_cost(entry)
    if why and not (why == "infinite" and entry["constraints"]):  # risks are judged even at an infinite cost
        return why
    verdicts = set(map(finding_of, entry["constraints"]))
    return next((verdict for verdict in ("broken", "undecided", "at its limit") if verdict in verdicts), "held")


def finding(run: Results) -> str:
    summary = run.summary()
    entries = {entry["name"]: entry for entry in summary["controllers"]}
    findings = {name: _overall_finding(entry) for name, entry in entries.items()}
    held = [name for name in entries if findings[name] == "held"]
    risk = "every allowed risk" if len(budgets_of(run)) > 1 else "the allowed risk"
    priced = [name for name in held if entries[name]["cost"]["mean"] is not None]
    clauses = [_best(run, entries, priced, risk, summary["baseline"])] if priced else []
    if unpriced := [name for name in held if name not in priced]:
        clauses.append(f"{_listed(unpriced)} held {risk} at an infinite cost")
    if not held and "at its limit" not in findings.values():
        clauses = [f"no controller was shown to hold {risk}" if budgets_of(run) else "no controller has a cost"]
    for word, clause in _OTHERS.items():
        if names := [name for name in entries if findings[name] == word]:
            are = "is" if len(names) == 1 else "are"
            # The risk is named once, by the first clause.
            it = "at least one" if len(budgets_of(run)) > 1 else "it"
            limit = "the limit" if clauses else f"the limit of {risk.replace('every', 'an')}"
            clauses.append(clause.format(names=_listed(names), are=are, it=it, limit=limit))
    episodes = "up to " * summary["until_decided"] + counted(run.episodes, "episode")
    if any(budget["estimator"] == "subset" for entry in entries.values() for budget in entry["constraints"]):
        episodes += " and a search for rare events, whose intervals are approximate"
    if "replay" in summary:
        episodes += f" replayed from {summary['replay']['log']}, whose intervals are approximate"
    if not budgets_of(run):
        episodes += " with no constraints" + " that are judged" * bool(run.plant.budgets)
    return f"In {episodes}, {'; '.join(clauses)}.{_unjudged([run])}"


def _best(run: Results, entries: dict[str, ControllerSummary], held: list[str], risk: str, baseline: str | None) -> str:
    # Controllers may have stopped apart, and means over different episodes would rank the noise.
    best = min(held, key=lambda name: max(paired_difference(run[name], run[other]).mean() for other in held))
    rivals = [name for name in held if name != best]
    cost, difference = entries[best]["cost"], entries[best]["cost_difference"]
    price = with_margin(cost)
    if difference["high"] is not None and not baseline_is_constant(list(entries.values()), baseline):
        price += f", {difference_text(difference, cost['mean'])} against {baseline}"
    if fallbacks := entries[best]["fallback_steps"]:
        price += f", with {counted(fallbacks, 'fallback step')}"
    named = f"{best} (cost {price})"
    if not rivals:
        return f"{named} {f'was shown to hold {risk}' if budgets_of(run) else 'ran to the end'}"
    group = f"the {len(held)} controllers {f'shown to hold {risk}' if budgets_of(run) else 'with a cost'}"
    if close := [name for name in rivals if not _costs_more(run, name, best, len(rivals))]:
        common = " on the episodes in common" * (len({run[name].episodes for name in held}) > 1)
        return f"{named} had the lowest mean cost of {group}{common}, but cannot be told from {_listed(close)}"
    return f"{named} was the {'cheaper' if len(held) == 2 else 'cheapest'} of {group}"


def _costs_more(run: Results, name: str, best: str, comparisons: int) -> bool:
    """The best was picked on these same episodes, so the chance of error is shared among its comparisons."""
    differences = paired_difference(run[name], run[best])
    difference = mean_interval(differences, measurements_of(run, name).worth)
    if difference["mean"] is None or difference["low"] is None:
        return False
    widening = stdtrit(len(differences) - 1, TAIL / comparisons) / stdtrit(len(differences) - 1, TAIL)
    low = difference["mean"] - widening * (difference["mean"] - difference["low"])
    return bool(low > SOLVER_TOLERANCE * abs(run[best].costs.mean()))


def sweep_finding(sweep: Sweep) -> str:
    """Points differ in their problem, so their costs are not ranked."""
    points = [run.summary()["controllers"] for run in sweep.results]
    constrained = any(budgets_of(run) for run in sweep.results)
    groups: dict[int, list[str]] = {}
    for entries in zip(*points):
        # A point that judges nothing shows nothing to hold.
        judged = [entry for entry in entries if entry["constraints"] or not constrained]
        held = sum(_overall_finding(entry) == "held" for entry in judged)
        groups.setdefault(held, []).append(entries[0]["name"])
    shares = {0: "none", len(points): "all"}
    parts = [f"at {shares.get(k, k)} of them for {_listed(groups[k])}" for k in sorted(groups, reverse=True)]
    what = "the allowed risk was shown to hold" if constrained else "with no constraints, there is a mean cost"
    at_limit = [e[0]["name"] for e in zip(*points) if any(_overall_finding(entry) == "at its limit" for entry in e)]
    remarks = f" It was at its limit, at one or more, for {_listed(at_limit)}." if at_limit else ""
    remarks += _unjudged(sweep.results)
    return f"Over {counted(len(points), 'value')} of {sweep.key}, {what} {'; '.join(parts)}.{remarks}"


def _unjudged(runs: Sequence[Results]) -> str:
    """A controller may owe its low cost to that."""
    names = [name for name in runs[0] if any(measurements_of(run, name).broken_unjudged for run in runs)]
    return f" A limit that is not judged was broken by {_listed(names)}." if names else ""


def _listed(names: Sequence[str]) -> str:
    if len(names) > _LISTED_NAMES:
        names = [*names[: _LISTED_NAMES - 1], f"{len(names) - _LISTED_NAMES + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
