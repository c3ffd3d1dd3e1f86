"""A controller's plan from the scenario's start, as JSON values and for the terminal."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ccgym.errors import InputError, Unsupported
from ccgym.evaluation.running.controller_checks import explain, notes_of
from ccgym.evaluation.store.record import Json
from ccgym.model.scenario import Scenario
from ccgym.plugins import find_controller
from ccgym.report.numbers import SOLVER_ZERO, plain, with_schedules
from ccgym.report.table import Column
from ccgym.report.terminal import Terminal

_LISTED_ROWS = 10
_LISTED_STEPS = 200


@dataclass
class FirstPlan:
    """What `ccgym plan --json` prints. Numbers that are missing or not finite are None."""

    controller: str
    status: str = "failed"
    shortfalls: list[Json] = field(default_factory=list)  # name, step and amount
    notes: list[str] = field(default_factory=list)
    out_of_reach: list[str] = field(default_factory=list)
    message: str | None = None
    cost: float | None = None
    u0: list[float] | None = None
    d: list[float] | None = None
    G: list[list[float]] | None = None
    rows: list[Json] | None = None  # name, mean and std


def first_plan(spec: str, scenario: Scenario, with_feedback: bool = False) -> FirstPlan:
    """G grows as the square of the horizon, so it comes only if asked for."""
    entry, options = find_controller(spec)
    if not hasattr(entry.value, "plan"):
        return FirstPlan(spec, "unsupported", message="It makes no plans; `ccgym compare` runs it.")
    try:
        return _planned(spec, entry.value(scenario, **options), scenario, with_feedback)
    except Unsupported as reason:
        return FirstPlan(spec, "unsupported", message=str(reason))
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        return FirstPlan(spec, message=f"{spec} (plugin {entry.plugin}) raised {explain(error)}")


def _planned(spec: str, controller: Any, scenario: Scenario, with_feedback: bool) -> FirstPlan:
    plan = controller.plan(scenario.x0)
    found = FirstPlan(spec, plan.status, message=plan.message or None, notes=notes_of(controller))
    found.out_of_reach = [str(label) for label in getattr(controller, "out_of_reach", ())]
    if plan.status != "optimal":
        found.shortfalls = [{"name": name, "step": int(k), "amount": _listed(by)} for name, k, by in plan.shortfalls]
        return found
    found.cost, found.u0, found.d = map(_listed, (plan.cost, plan.u0, plan.d))
    found.G = _listed(plan.G) if with_feedback else None
    moments = zip(plan.labels, _listed(plan.mean), _listed(plan.std))
    found.rows = [{"name": name, "mean": mean, "std": std} for name, mean, std in moments]
    return found


def _listed(numbers: Any) -> Any:
    """None for what is None or not finite."""
    array = np.asarray(numbers, dtype=float)
    return np.where(np.isfinite(array), array, None).tolist()  # type: ignore[call-overload]


def print_status(found: FirstPlan, terminal: Terminal) -> None:
    """Whether there is a plan and, if not, which rows are at fault."""
    outcome = f"optimal, expected cost {plain(found.cost, 7)}" if found.status == "optimal" else found.status
    terminal.say(f"First plan of {found.controller}: {outcome}", "bold")
    if found.message:
        terminal.say(with_schedules(found.message), hanging=0)
    if missed := found.shortfalls:
        columns = {"step": lambda row: str(row["step"]), "short by": lambda row: plain(row["amount"], 4)}
        _print_rows("Rows that cannot be held, worst first", missed, columns, terminal)
    for note in found.notes:
        terminal.say(f"Note: {note}")


def print_out_of_reach(found: FirstPlan, terminal: Terminal) -> None:
    if labels := found.out_of_reach:
        terminal.heading("Rows that no input of a plan can move (they are still judged)")
        terminal.labels(labels, _LISTED_ROWS)


def print_plan(found: FirstPlan, scenario: Scenario, terminal: Terminal) -> None:
    print_status(found, terminal)
    if found.status != "optimal":
        return
    inputs = np.reshape(np.array(found.d, dtype=float), (-1, scenario.system.m))
    unlisted = len(inputs) - _LISTED_STEPS
    # A solver's round-off would only distract.
    inputs[np.abs(inputs) < SOLVER_ZERO * np.abs(inputs).max(axis=0)] = 0.0
    inputs = inputs[:_LISTED_STEPS]
    terminal.heading("Mean inputs d (--json also gives the feedback G)")
    terminal.grid(
        [Column("step", [str(step) for step in range(len(inputs))])],
        [Column(name, [plain(u, 4) for u in column]) for name, column in zip(scenario.system.inputs, inputs.T)],
    )
    if unlisted > 0:
        terminal.say(f"and {unlisted:,} more steps, which --json lists")
    if rows := [row for row in found.rows or [] if row["mean"] is not None and row["std"]]:
        columns = {
            "margin": lambda row: plain(-row["mean"], 4),
            "std": lambda row: plain(row["std"], 4),
            "margin/std": lambda row: plain(-row["mean"] / row["std"]),
        }
        rows.sort(key=lambda row: -row["mean"] / row["std"])
        _print_rows("Uncertain rows, nearest to their bounds first", rows, columns, terminal)


def _print_rows(heading: str, rows: list[Json], columns: dict[str, Callable[[Json], str]], terminal: Terminal) -> None:
    listed = rows[:_LISTED_ROWS]
    terminal.heading(heading)
    terminal.grid(
        [Column("row", [with_schedules(row["name"]) for row in listed], numeric=False)],
        [Column(header, [cell(row) for row in listed]) for header, cell in columns.items()],
    )
    if len(rows) > len(listed):
        terminal.say(f"and {len(rows) - len(listed)} more")
