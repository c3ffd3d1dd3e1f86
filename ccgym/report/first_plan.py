"""A controller's plan from the scenario's start, as JSON values and for the terminal."""

from typing import Any

import numpy as np

from ccgym.errors import InputError, Unsupported
from ccgym.evaluation.running.conduct import explain, notes_of
from ccgym.model.scenario import Scenario
from ccgym.plugins import find_controller
from ccgym.report.numbers import SOLVER_ZERO, plain
from ccgym.report.table import Column
from ccgym.report.terminal import Terminal

_LISTED_ROWS = 10
_LISTED_STEPS = 200


def first_plan(spec: str, scenario: Scenario, with_feedback: bool = False) -> dict[str, Any]:
    """Every key is there whatever the status. G grows as the square of the horizon, so it comes only if asked for."""
    entry, options = find_controller(spec)
    blank: dict[str, Any] = {"controller": spec, "status": "failed", "shortfalls": []}
    blank |= {"notes": [], "out_of_reach": []}
    blank |= dict.fromkeys(("message", "cost", "u0", "d", "G", "rows"))
    if not hasattr(entry.value, "plan"):
        return blank | {"status": "unsupported", "message": "It makes no plans; `ccgym compare` runs it."}
    try:
        controller = entry.value(scenario, **options)
        facts = _facts(controller.plan(scenario.x0), with_feedback)
        out_of_reach = [str(label) for label in getattr(controller, "out_of_reach", ())]
        return blank | facts | {"notes": notes_of(controller), "out_of_reach": out_of_reach}
    except Unsupported as reason:
        return blank | {"status": "unsupported", "message": str(reason)}
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        return blank | {"message": f"{spec} (plugin {entry.plugin}) raised {explain(error)}"}


def _facts(plan: Any, with_feedback: bool) -> dict[str, Any]:
    facts = {"status": plan.status, "message": plan.message or None}
    if plan.status != "optimal":
        missed = [{"name": name, "step": int(step), "amount": _listed(by)} for name, step, by in plan.shortfalls]
        return facts | {"shortfalls": missed}
    rows = [
        {"name": name, "mean": mean, "std": std}
        for name, mean, std in zip(plan.labels, _listed(plan.mean), _listed(plan.std))
    ]
    keys = ["cost", "u0", "d", *(["G"] * with_feedback)]
    return facts | {key: _listed(getattr(plan, key)) for key in keys} | {"rows": rows}


def _listed(numbers: Any) -> Any:
    """None for what is None or not finite."""
    array = np.asarray(numbers, dtype=float)
    return np.where(np.isfinite(array), array, None).tolist()  # type: ignore[call-overload]


def print_status(found: dict[str, Any], terminal: Terminal) -> None:
    """Whether there is a plan and, if not, which rows are at fault."""
    outcome = f"optimal, expected cost {plain(found['cost'], 7)}" if found["status"] == "optimal" else found["status"]
    terminal.say(f"First plan of {found['controller']}: {outcome}", "bold")
    if found["message"]:
        terminal.say(found["message"], hanging=0)
    if missed := found["shortfalls"]:
        columns = {"step": lambda row: str(row["step"]), "short by": lambda row: plain(row["amount"], 4)}
        _print_rows("Rows that cannot be held, worst first", missed, columns, terminal)
    for note in found["notes"]:
        terminal.say(f"Note: {note}")


def print_out_of_reach(found: dict[str, Any], terminal: Terminal) -> None:
    if labels := found["out_of_reach"]:
        terminal.say()
        terminal.say("Rows that no input of a plan can move (they are still judged)", "bold")
        for label in labels[:_LISTED_ROWS]:
            terminal.say(label, indent=2)
        if len(labels) > _LISTED_ROWS:
            terminal.say(f"and {len(labels) - _LISTED_ROWS} more, which --json lists", indent=2)


def print_plan(found: dict[str, Any], scenario: Scenario, terminal: Terminal) -> None:
    print_status(found, terminal)
    if found["status"] != "optimal":
        return
    inputs = np.reshape(np.array(found["d"], dtype=float), (-1, scenario.system.m))
    unlisted = len(inputs) - _LISTED_STEPS
    # What a solver leaves of a zero only distracts.
    inputs[np.abs(inputs) < SOLVER_ZERO * np.abs(inputs).max(axis=0)] = 0.0
    inputs = inputs[:_LISTED_STEPS]
    terminal.say()
    terminal.say("Mean inputs d (--json also gives the feedback G)", "bold")
    terminal.grid(
        [Column("step", [str(step) for step in range(len(inputs))])],
        [Column(name, [plain(u, 4) for u in column]) for name, column in zip(scenario.system.inputs, inputs.T)],
    )
    if unlisted > 0:
        terminal.say(f"and {unlisted:,} more steps, which --json lists")
    if rows := [row for row in found["rows"] if row["mean"] is not None and row["std"]]:
        columns = {
            "margin": lambda row: plain(-row["mean"], 4),
            "std": lambda row: plain(row["std"], 4),
            "margin/std": lambda row: plain(-row["mean"] / row["std"]),
        }
        rows.sort(key=lambda row: -row["mean"] / row["std"])
        _print_rows("Uncertain rows, nearest to their bounds first", rows, columns, terminal)


def _print_rows(heading: str, rows: list[dict[str, Any]], columns: dict[str, Any], terminal: Terminal) -> None:
    listed = rows[:_LISTED_ROWS]
    terminal.say()
    terminal.say(heading, "bold")
    terminal.grid(
        [Column("row", [row["name"] for row in listed], numeric=False)],
        [Column(header, [cell(row) for row in listed]) for header, cell in columns.items()],
    )
    if len(rows) > len(listed):
        terminal.say(f"and {len(rows) - len(listed)} more")
