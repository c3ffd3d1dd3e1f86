"""Changing some keys of a scenario and keeping the rest."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from ccgym.errors import InputError
from ccgym.model.parsing.schema import SPREADS, TABLES, folded
from ccgym.model.parsing.state_space import ModelOutputs


def edited(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `keys` with the changes made. Unknown keys are kept, for the check that follows to refuse."""
    merged = dict(keys)
    table_changes: dict[str, dict[str, Any]] = {}
    for dotted, value in changes.items():
        head, _, rest = dotted.partition(".")
        table = folded(head)
        if table == "constraints" and rest:
            merged[table] = _edited_constraints(merged.get(table), rest, value)
        elif table in TABLES and rest:
            table_changes.setdefault(table, {})[rest] = value
        elif table in TABLES and isinstance(value, Mapping):
            table_changes.setdefault(table, {}).update(value)
        elif table == "system" and value is not None:
            table_changes.setdefault(table, {})["model"] = value
        else:
            merged = _merged(merged, {dotted: value})
    # What the old model said of its outputs does not hold for a new plant.
    outputs = keys.get("outputs")
    if merged.get("outputs") is outputs and isinstance(outputs, ModelOutputs):
        plant = {folded(key): value for key, value in table_changes.get("system", {}).items()}
        if "model" in plant or _resizes(keys["system"], plant):
            merged["outputs"] = {key: value for key, value in outputs.items() if key not in outputs.supplied} or None
    for table, changed in table_changes.items():
        old = merged.get(table)
        kept = dict(old or {})
        for key in _displaced(table, {folded(key): value for key, value in changed.items() if value is not None}):
            kept.pop(key, None)
        merged[table] = _merged(kept, changed)
        names = set(map(folded, changed))
        if isinstance(old, ModelOutputs) and not names & {"c", "d"}:
            merged[table] = ModelOutputs(merged[table], old.supplied - names)
    # Removed last, so that positions mean the same in every change.
    if isinstance(merged.get("constraints"), list):
        merged["constraints"] = [table for table in merged["constraints"] if table is not None]
    return merged


def _resizes(system: Mapping[str, Any], changes: dict[str, Any]) -> bool:
    """Whether a new B has another size than the old. A file does not show that before it is read."""
    new = changes.get("b")
    if not isinstance(new, int | float | list | tuple | np.ndarray):
        return False
    shape = np.array(new, dtype=object).shape
    return prod(shape[-2:]) != prod(system["B"].shape[-2:])


def _merged(table: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    changed = set(map(folded, changes))
    return {key: value for key, value in table.items() if folded(key) not in changed} | dict(changes)


def _displaced(table: str, changes: dict[str, Any]) -> list[str]:
    """The old keys that cannot stand beside the new ones."""
    displaced: list[str] = []
    if table in ("noise", "measurement") and changes.keys() & set(SPREADS):
        displaced += SPREADS
    if "distribution" in changes and folded(changes["distribution"]) != "student_t":
        displaced.append("dof")
    if "model" in changes:
        displaced += ["A", "B", "continuous", *(["dt"] if getattr(changes["model"], "dt", None) else [])]
    return displaced


def _edited_constraints(old: Any, dotted: str, value: Any) -> list[Any]:
    tables = [old] if isinstance(old, Mapping) else list(old or [])
    position, _, key = dotted.partition(".")
    # One past the end adds a constraint.
    last = len(tables) - (value is None)
    if not position.removeprefix("-").isdecimal() or not -len(tables) <= int(position) <= last:
        expected = f"a position from 0 to {len(tables) - 1}, as in constraints.0.u_max"
        expected = expected if tables else "0, for a first constraint"
        raise InputError(f"constraints.{dotted}: expected {expected}, but found {position!r}")
    place = int(position)
    if place == len(tables):
        tables.append({})
    change = {key: value} if key else value
    tables[place] = _merged(tables[place] or {}, change) if isinstance(change, Mapping) else change
    return tables
