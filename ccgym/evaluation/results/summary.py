"""An outcome reduced to the figures that `--json` prints."""

import math
from copy import deepcopy
from typing import Any

import numpy as np

from ccgym.evaluation.promises import CLIPPED
from ccgym.evaluation.results.outcome import Outcome
from ccgym.evaluation.results.risks import Risks
from ccgym.evaluation.statistics.intervals import (
    NO_INTERVAL,
    dominant_sample,
    mean_interval,
    share_interval,
)
from ccgym.evaluation.statistics.positions import Positions
from ccgym.evaluation.statistics.tally import Episodes, Tally, ms_per_step
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario


def summarise(
    outcome: Outcome,
    about: dict[str, Any],
    episodes: Episodes,
    risks: Risks,
    baseline: Outcome | None,
    design: Scenario,
    plant: Scenario,
) -> dict[str, Any]:
    """Every key is there whatever the status; what was not measured is None."""
    summary: dict[str, Any] = {
        "name": outcome.name,
        "status": outcome.status,
        "reason": outcome.reason,
        "promise": outcome.promise,
        "closed_loop": False,
        "episodes": outcome.episodes,
        "cost": dict(NO_INTERVAL),
        "cost_difference": dict(NO_INTERVAL),
        "step_violation": dict(NO_INTERVAL),
        "constraints": [],
        "fallback_steps": None,
        "paid_steps": None,
        "diverged": None,
        "ms_per_step": None,
        "solves": dict(sorted(outcome.solves.items())),
        "notes": list(outcome.notes),
    }
    if outcome.status != "ok":
        return summary
    tally = episodes.tally
    # An episode without a cost may come after those that both ran.
    if baseline is not None and baseline is not outcome and np.isfinite(outcome.costs).all():
        summary["cost_difference"] = mean_interval(paired_difference(outcome, baseline))
    diverged = int(tally.diverged.sum())
    if diverged:
        summary["notes"].append(
            f"{diverged:,} of {len(tally.costs):,} episodes diverged, so there is no mean cost; "
            "all their rows count as broken from then on."
        )
    if infinite := int(np.isposinf(tally.costs).sum()):
        summary["notes"].append(
            f"{infinite:,} of {len(tally.costs):,} episodes went where cost.function is undefined or infinite, "
            "so the mean cost is infinite."
        )
    if (outlier := dominant_sample(outcome.costs)) is not None:
        summary["notes"].append(
            f"Episode {outlier}, which cost {outcome.costs[outlier]:.4g}, makes most of the costs' variance, so their "
            "interval is unreliable."
        )
    if stuck := int(tally.fallback_counts[-1]):
        summary["notes"].append(
            f"{stuck:,} of {len(tally.costs):,} episodes ended in a fallback, so the figures partly describe that."
        )
    for positions, figures in zip(risks.budgets, risks.figures):
        if figures["search"] and figures["estimator"] != "subset":
            summary["notes"].append(
                f"The plain episodes contradict the search for rare events on the budget {positions.budget.name}, "
                "so its figures are theirs."
            )
    if handed_over := outcome.solves["handed_over"]:
        summary["notes"].append(f"Problems that the first solver handed over to another: {handed_over:,}.")
    summary["notes"] += _why_broken(tally, risks, design, about.get("if_broken"))
    left_its_plans = tally.fallback_counts.any() or tally.paid_steps or CLIPPED in outcome.notes
    return summary | {
        "closed_loop": bool(about.get("closed_loop") and not (left_its_plans or diverged)),
        "cost": mean_interval(outcome.costs),
        "step_violation": share_interval(tally.broken_steps / plant.steps),
        "constraints": [_budget(outcome, *each) for each in zip(risks.budgets, risks.figures)],
        "fallback_steps": int(tally.fallback_counts.sum()),
        "paid_steps": None if tally.paid_steps is None else int(tally.paid_steps),
        "diverged": diverged,
        "ms_per_step": ms_per_step(tally.timing),
    }


def paired_difference(outcome: Outcome, other: Outcome) -> Array:
    """Of the costs, on the episodes that both ran."""
    common = min(outcome.episodes, other.episodes)
    return outcome.costs[:common] - other.costs[:common]


def finding_of(budget: dict[str, Any]) -> str:
    """What tables show in place of the verdict."""
    return "at its limit" if budget["at_limit"] else budget["verdict"]


def _why_broken(tally: Tally, risks: Risks, design: Scenario, of_replanning: str | None) -> list[str]:
    """Replanning is blamed only for a broken budget that the plans which paid cannot explain."""
    soft = {limit.label for limit in design.limits if np.isfinite(limit.soft)}
    paid = int(tally.paid_steps or 0)
    notes = []
    is_unexplained = False
    for positions, figures in zip(risks.budgets, risks.figures):
        if figures["verdict"] != "broken":
            continue
        broken = [positions.plant.limits[row].label for row in positions.rows if tally.row_counts[:, row].any()]
        labels = [label for label in broken if label in soft]
        # No more episodes than `paid` had a plan that paid.
        if labels and figures["low"] - paid / len(tally.costs) <= positions.budget.risk:
            which = f"{labels[0]} is" if len(labels) == 1 else f"{labels[0]} and {len(labels) - 1} more are"
            notes.append(
                f"In the broken budget {positions.budget.name}, {which} soft. Plans paid the price of a soft limit at "
                f"{paid:,} step{'s' * (paid != 1)}, and a plan that pays promises nothing of that limit. Raise the "
                "price, or remove soft to make the limit hard."
            )
        else:
            is_unexplained = True
    return [*notes, of_replanning] if of_replanning and is_unexplained else notes


def _budget(outcome: Outcome, positions: Positions, figures: dict[str, Any]) -> dict[str, Any]:
    plant = positions.plant
    budget = positions.budget
    rows = positions.rows
    rates = outcome.row_rates
    excess = outcome.row_excess
    return {
        "name": budget.name,
        "risk": budget.risk,
        "per": budget.per,
        **deepcopy(figures),
        "excess": _largest_excess(excess[:, rows], [plant.limits[row].label for row in rows]),
        "rows": [
            {
                "name": plant.limits[row].label,
                "rate": _mean(rates[measured, row]),
                "excess": _mean(excess[measured, row]),
            }
            for row, measured in zip(rows, positions.measured.T)
        ],
    }


def _mean(values: Array) -> float | None:
    mean = float(values.mean()) if values.size else math.nan
    return mean if math.isfinite(mean) else None


def _largest_excess(excess: Array, labels: list[str]) -> dict[str, Any]:
    """At the worst row and step, since that is what a bound on the expected excess is about."""
    if np.isnan(excess).all() or np.isinf(excess).any():
        return {"mean": None, "row": None, "step": None}
    step, row = np.unravel_index(np.nanargmax(excess), excess.shape)
    if not excess[step, row]:
        return {"mean": 0.0, "row": None, "step": None}
    return {"mean": float(excess[step, row]), "row": labels[row], "step": int(step)}
