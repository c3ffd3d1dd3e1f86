"""What the columns of a results table mean."""

from collections.abc import Sequence
from typing import NamedTuple

from ccgym.evaluation.results.summary import ControllerSummary
from ccgym.evaluation.statistics.intervals import AT_LIMIT

_PROMISES = {
    "risk": "how often limits break",
    "excess": "how far they break",
    "mean": "that their means hold",
    "average": "each limit's share of broken steps in a long run",
    "none": "nothing",
}
_ESTIMATORS = {
    "conditional": "from each step's chance of breaking a limit, which is more precise than counting",
    "count": "by counting violations",
    "subset": "by a search for rare events, whose interval is approximate",
}


class LegendLine(NamedTuple):
    """Files have every line. A terminal has only those without which this run could be misread."""

    text: str
    is_needed: bool


def cost_legend(entries: Sequence[ControllerSummary], on_pairing: str) -> list[LegendLine]:
    lines = [
        LegendLine(f"Costs are means ± 95% margins{on_pairing}.", True),
        LegendLine(
            "Fallback steps found no plan of their own. They are counted over all episodes.",
            any(entry["fallback_steps"] for entry in entries),
        ),
    ]
    if paid := [entry["paid_steps"] for entry in entries if entry["paid_steps"] is not None]:
        lines.append(LegendLine("Paid steps followed a plan that exceeds a soft limit at its price.", any(paid)))
    return [*lines, LegendLine("ms/step is the controller's time, shared among episodes that run together.", False)]


def risk_legend(names: Sequence[str], entries: Sequence[ControllerSummary]) -> list[LegendLine]:
    budgets = [budget for entry in entries for budget in entry["constraints"]]
    promised = {entry["promise"] for entry in entries if entry["status"] == "ok"}
    promises = ", ".join(f"{text} ({name})" for name, text in _PROMISES.items() if name in promised)
    # A method may keep its own promise and still get the verdict broken.
    promises_other = bool(promised & {"excess", "mean", "average"})
    is_marked = any(promise_text(entry) != entry["promise"] for entry in entries if entry["status"] == "ok")
    return [
        LegendLine(_estimators(names, entries), any(budget["estimator"] == "subset" for budget in budgets)),
        LegendLine("A risk is held if its whole interval is within the allowance, and broken if all is above.", False),
        LegendLine(
            f"At its limit: the whole interval is within {AT_LIMIT[0]} to {AT_LIMIT[1]} times the allowed risk.",
            any(budget["at_limit"] for budget in budgets),
        ),
        LegendLine("Mean excess is how far the worst limit is passed at its worst step, over all episodes.", False),
        LegendLine(
            f"The promise is what a method guarantees: {promises}. {_scope(entries)}", is_marked or promises_other
        ),
    ]


def promise_text(entry: ControllerSummary) -> str:
    if not entry["promise_applies"]:
        return f"{entry['promise']}, not here"
    return f"{entry['promise']}{', loop' * entry['closed_loop']}"


def _scope(entries: Sequence[ControllerSummary]) -> str:
    """What the promises in this table are about."""
    ran = [entry for entry in entries if entry["status"] == "ok"]
    of_plans = [entry for entry in ran if entry["promise_applies"] and entry["promise"] != "average"]
    sentences = []
    if any(entry["closed_loop"] for entry in of_plans):
        sentences.append('With "loop" it holds for this closed loop too; otherwise only for each single plan.')
    elif any(entry["promise"] != "none" for entry in of_plans):
        sentences.append("Here that holds for each single plan; only the verdict is about the closed loop.")
    if any(entry["promise"] == "average" for entry in ran):
        sentences.append('The promise "average" needs no right model, and with "loop" it covers this closed loop.')
    if not all(entry["promise_applies"] for entry in ran):
        sentences.append('"Not here": the plant or its noise is not the linear model that the method plans with.')
    return " ".join(sentences)


def _estimators(names: Sequence[str], entries: Sequence[ControllerSummary]) -> str:
    users: dict[str, dict[str, None]] = {}
    for name, entry in zip(names, entries):
        for budget in entry["constraints"]:
            users.setdefault(budget["estimator"], {})[name] = None
    everyone = {name for some in users.values() for name in some}
    ways = [
        _ESTIMATORS[estimator] + ("" if set(some) == everyone else f" ({', '.join(some)})")
        for estimator, some in users.items()
    ]
    return f"Risks are measured {'; or '.join(ways)}."
