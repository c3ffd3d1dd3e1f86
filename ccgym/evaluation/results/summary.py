"""What `--json` prints of a run, as types, and one controller's part of it."""

import math
from copy import deepcopy
from typing import NotRequired, TypedDict

import numpy as np

from ccgym.evaluation.replay.reading import ReplaySummary
from ccgym.evaluation.results.measurements import Measurements, RiskFigures
from ccgym.evaluation.results.outcome import Outcome
from ccgym.evaluation.statistics.intervals import NO_INTERVAL, Interval, mean_interval, share_interval
from ccgym.evaluation.statistics.positions import Positions
from ccgym.evaluation.statistics.tally import ms_per_step
from ccgym.evaluation.store.record import Status
from ccgym.model.linalg import Array


class RowSummary(TypedDict):
    name: str
    rate: float | None
    excess: float | None


class LargestExcess(TypedDict):
    mean: float | None
    row: str | None
    step: int | None


class BudgetSummary(RiskFigures):
    name: str
    risk: float
    per: str
    excess: LargestExcess
    rows: list[RowSummary]


class ControllerSummary(TypedDict):
    """Every key is there whatever the status; what was not measured is None."""

    name: str
    status: Status
    reason: str | None
    promise: str | None
    promise_applies: bool
    closed_loop: bool
    episodes: int
    cost: Interval
    cost_difference: Interval
    step_violation: Interval
    constraints: list[BudgetSummary]
    fallback_steps: int | None
    paid_steps: int | None
    diverged: int | None
    ms_per_step: float | None
    solves: dict[str, int]
    figures: dict[str, float | None]
    notes: list[str]


class RunSummary(TypedDict):
    scenario: str
    plant: str | None
    episodes: int
    until_decided: bool
    steps: int
    horizon: int
    seed: int
    baseline: str | None
    bound: NotRequired[float | None]
    replay: NotRequired[ReplaySummary]
    notes: list[str]
    controllers: list[ControllerSummary]


def summarise(outcome: Outcome, measured: Measurements, baseline: Outcome | None, is_model: bool) -> ControllerSummary:
    """`is_model` is whether the plant is the linear model that controllers design on."""
    tally = measured.tally if outcome.status == "ok" else None
    violation = (
        share_interval(tally.broken_steps / measured.plant.steps, measured.worth) if tally else NO_INTERVAL.copy()
    )
    difference = NO_INTERVAL.copy()
    # An episode without a cost may come after those that both ran.
    if tally and baseline is not None and baseline is not outcome and np.isfinite(tally.costs).all():
        difference = mean_interval(paired_difference(outcome, baseline), measured.worth)
    return {
        "name": outcome.name,
        "status": outcome.status,
        "reason": outcome.reason,
        "promise": outcome.promise,
        "promise_applies": is_model or outcome.promise in (None, "none", "average"),
        "closed_loop": measured.closed_loop,
        "episodes": outcome.episodes,
        "cost": mean_interval(tally.costs, measured.worth) if tally else NO_INTERVAL.copy(),
        "cost_difference": difference,
        "step_violation": violation,
        "constraints": [_budget(outcome, *each) for each in zip(measured.budgets, measured.risks)] if tally else [],
        "fallback_steps": int(tally.fallback_counts.sum()) if tally else None,
        "paid_steps": int(tally.paid_steps) if tally and tally.paid_steps is not None else None,
        "diverged": int(tally.diverged.sum()) if tally else None,
        "ms_per_step": ms_per_step(tally.timing) if tally else None,
        "solves": dict(sorted(outcome.solves.items())),
        "figures": {name: _mean(values) for name, values in outcome.figures.items()} if tally else {},
        "notes": list(outcome.notes),
    }


def paired_difference(outcome: Outcome, other: Outcome) -> Array:
    """Of the costs, on the episodes that both ran."""
    common = min(outcome.episodes, other.episodes)
    return outcome.costs[:common] - other.costs[:common]


def finding_of(budget: BudgetSummary) -> str:
    """What tables show in place of the verdict."""
    return "at its limit" if budget["at_limit"] else budget["verdict"]


def why_no_cost(entry: ControllerSummary) -> str | None:
    """In a word: unsupported, error, diverged or infinite."""
    if entry["status"] != "ok":
        return entry["status"]
    if entry["diverged"]:
        return "diverged"
    return "infinite" if entry["cost"]["mean"] is None else None


def _budget(outcome: Outcome, positions: Positions, risk: RiskFigures) -> BudgetSummary:
    labels = [positions.plant.limits[row].label for row in positions.rows]
    rates = outcome.row_rates[:, positions.rows]
    excess = outcome.row_excess[:, positions.rows]
    return {
        "name": positions.budget.name,
        "risk": positions.budget.risk,
        "per": positions.budget.per,
        **deepcopy(risk),
        "excess": _largest_excess(excess, labels),
        "rows": [
            {"name": label, "rate": _mean(rates[measured, row]), "excess": _mean(excess[measured, row])}
            for row, (label, measured) in enumerate(zip(labels, positions.measured.T))
        ],
    }


def _mean(values: Array) -> float | None:
    mean = float(values.mean()) if values.size else math.nan
    return mean if math.isfinite(mean) else None


def _largest_excess(excess: Array, labels: list[str]) -> LargestExcess:
    """At the worst row and step, since that is what a bound on the expected excess is about."""
    if np.isnan(excess).all() or np.isinf(excess).any():
        return {"mean": None, "row": None, "step": None}
    step, row = np.unravel_index(np.nanargmax(excess), excess.shape)
    if not excess[step, row]:
        return {"mean": 0.0, "row": None, "step": None}
    return {"mean": float(excess[step, row]), "row": labels[row], "step": int(step)}
