"""Where each controller's violations and fallbacks happened, as a table."""

import numpy as np

from ccgym.evaluation.results.outcome import Outcome
from ccgym.evaluation.results.results import Results
from ccgym.model.linalg import Array
from ccgym.report.numbers import MISSING, percent, with_schedules
from ccgym.report.table import Column

_LISTED_SPANS = 4
_HEADERS = ("controller", "violations", "most often", "fallbacks", "most often")


def incidents(run: Results) -> list[Column]:
    """A line for each controller that had any; no columns if none did."""
    lines = [
        (name, _spans(own.step_rates), _worst_row(run, own), _spans(own.fallback_rates), _worst_step(own))
        for name, own in run.items()
        if own.status == "ok" and (own.step_rates.any() or own.fallback_rates.any())
    ]
    return [Column(header, list(cells), numeric=False) for header, cells in zip(_HEADERS, zip(*lines))]


def _spans(rates: Array) -> str:
    steps = np.flatnonzero(rates)
    if not steps.size:
        return "none"
    spans = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
    if len(spans) > _LISTED_SPANS:
        return f"{len(steps):,} steps between {steps[0]} and {steps[-1]}"
    listed = ", ".join(str(span[0]) if len(span) == 1 else f"{span[0]} to {span[-1]}" for span in spans)
    return f"step{'s' * (len(steps) > 1)} {listed}"


def _worst_row(run: Results, outcome: Outcome) -> str:
    if not outcome.step_rates.any():
        return MISSING
    rates = outcome.row_rates
    step, row = np.unravel_index(np.nanargmax(rates), rates.shape)
    return f"{with_schedules(run.plant.limits[row].label)} at step {step} ({percent(float(rates[step, row]))})"


def _worst_step(outcome: Outcome) -> str:
    rates = outcome.fallback_rates
    return f"step {rates.argmax()} ({percent(float(rates.max()))})" if rates.any() else MISSING
