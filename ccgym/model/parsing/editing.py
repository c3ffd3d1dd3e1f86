"""Changing some keys of a scenario and keeping the rest."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from ccgym.errors import InputError
from ccgym.model.parsing.arrays import as_numbers
from ccgym.model.parsing.by_name import Names, as_entries, is_by_name, letter_of, takes_names
from ccgym.model.parsing.files.array_files import ReadingContext
from ccgym.model.parsing.schema import CONSTRAINTS, NAMED_BY, SPREADS, TABLES, UNBOUNDED, KeyTable, ScenarioKeys, folded
from ccgym.model.parsing.state_space import ModelOutputs

_KINDS: tuple[type[KeyTable], ...] = (ScenarioKeys, *TABLES.values(), *CONSTRAINTS.values())
_SPELLINGS = {folded(key): key for kind in _KINDS for key in kind.model_fields}
_NAMED = [where.partition(".")[2] for where in NAMED_BY]


def edited(keys: Mapping[str, Any], changes: Mapping[str, Any], names: Names) -> dict[str, Any]:
    """A copy of `keys` with the changes made. Unknown keys are kept, for the check that follows to refuse."""
    merged = dict(keys)
    table_changes: dict[str, dict[str, Any]] = {}
    for dotted, value in changes.items():
        head, _, rest = dotted.partition(".")
        table = folded(head)
        if table == "constraints" and rest:
            merged[table] = _edited_list(table, merged.get(table), rest, value, names)
        elif table in TABLES and rest:
            table_changes.setdefault(table, {})[rest] = value
        elif table in TABLES and isinstance(value, Mapping):
            table_changes.setdefault(table, {}).update(value)
        elif table == "system" and value is not None:
            table_changes.setdefault(table, {})["model"] = value
        else:
            merged = _merged(merged, {dotted: value}, "", names)
    # What the old model said of its outputs does not hold for a new plant.
    outputs = keys.get("outputs")
    if merged.get("outputs") is outputs and isinstance(outputs, ModelOutputs):
        plant = {folded(key): value for key, value in table_changes.get("system", {}).items()}
        if "model" in plant or _resizes(keys["system"], plant):
            merged["outputs"] = {key: value for key, value in outputs.items() if key not in outputs.supplied} or None
    for table, changed in table_changes.items():
        old = merged.get(table)
        kept = dict(old or {})
        new = {folded(key): value for key, value in changed.items() if value is not None}
        for key in _displaced(table, new):
            if folded(key) not in new:
                kept.pop(key, None)
        merged[table] = _without_removed(_merged(kept, changed, f"{table}.", names), "charges")
        touched = {folded(key).partition(".")[0] for key in changed}
        if isinstance(old, ModelOutputs) and not touched & {"c", "d", "equations"}:
            merged[table] = ModelOutputs(merged[table], old.supplied - touched)
    # Removed last, so that positions mean the same in every change.
    return _without_removed(merged, "constraints")


def _without_removed(table: dict[str, Any], key: str) -> dict[str, Any]:
    if isinstance(table.get(key), list):
        table[key] = [each for each in table[key] if each is not None]
    return table


def folded_path(dotted: str) -> str:
    """`folded`, for a dotted key that may end in a name of the user's, which keeps its case."""
    head, dot, rest = dotted.partition(".")
    key = _SPELLINGS.get(folded(head), head)
    has_names = key in ("parameters", "equations", "terms", "levels", *_NAMED) or takes_names(key)
    return folded(head) + dot + (rest if has_names or not rest else folded_path(rest))


def _resizes(system: Mapping[str, Any], changes: dict[str, Any]) -> bool:
    """Whether a new B has another size than the old. A file does not show that before it is read."""
    new = changes.get("b")
    if "B" not in system or not isinstance(new, int | float | list | tuple | np.ndarray):
        return False
    shape = np.array(new, dtype=object).shape
    return prod(shape[-2:]) != prod(system["B"].shape[-2:])


def _merged(table: Mapping[str, Any], changes: Mapping[str, Any], prefix: str, names: Names) -> dict[str, Any]:
    """Of one table, whose keys may be in any case. The user's own names, a level below, may not."""
    changed: dict[str, Any] = {}
    for dotted, value in changes.items():
        head, _, name = str(dotted).partition(".")
        key = _SPELLINGS.get(folded(head), head)
        entries = {name: value} if name else value
        old = changed.get(key, table.get(key))
        if key == "parameters" and isinstance(entries, Mapping):
            changed[key] = _merged_parameters(old or {}, entries)
        elif key in ("equations", "terms") and isinstance(entries, Mapping):
            changed[key] = {**(old or {}), **entries}
        elif key == "charges" and name:
            changed[key] = _edited_list(prefix + key, old, name, value, names)
        elif key == "levels" and isinstance(entries, Mapping):
            changed[key] = {**_levels_by_name(old, names.get("u", ())), **entries}
        elif (takes_names(key) or prefix + key in NAMED_BY) and is_by_name(entries):
            if names and old is not None and not is_by_name(old) and str(old) != "riccati":
                array = as_numbers(prefix + key, old, ReadingContext(), UNBOUNDED.get(key))
                letter = NAMED_BY.get(prefix + key) or letter_of(prefix + key, table)
                own = names.get(letter) or tuple(np.ravel(table.get("on", ())).tolist())
                old = as_entries(prefix + key, array, own)
            changed[key] = {**(old if isinstance(old, Mapping) else {}), **entries}
        else:
            changed[dotted] = value
    replaced = set(map(folded, changed))
    return {key: value for key, value in table.items() if folded(key) not in replaced} | changed


def _levels_by_name(levels: Any, inputs: tuple[str, ...]) -> Mapping[str, Any]:
    if levels is None or isinstance(levels, Mapping):
        return levels or {}
    is_for_each = len(levels) == len(inputs) and np.ndim(levels[0]) > 0
    return dict(zip(inputs, levels)) if is_for_each else dict.fromkeys(inputs, levels)


def _merged_parameters(old: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A number makes a parameter certain, and a table merges."""
    merged = dict(old)
    for dotted, value in changes.items():
        name, _, key = str(dotted).partition(".")
        change, before = {key: value} if key else value, merged.get(name)
        if isinstance(change, Mapping) and before is not None:
            kept = before if isinstance(before, Mapping) else {"value": before}
            new = {folded(key) for key, value in change.items() if value is not None}
            displaced = set(map(folded, change))
            displaced |= {"low", "high"} if "std" in new else set()
            displaced |= {"std", "value"} if {"low", "high"} <= new else set()
            displaced |= {"value"} if "guess" in new else set()
            change = {key: value for key, value in kept.items() if key not in displaced} | dict(change)
        merged[name] = change
    return merged


def _displaced(table: str, changes: dict[str, Any]) -> list[str]:
    """The old keys that cannot stand beside the new ones."""
    displaced: list[str] = []
    if table in ("noise", "measurement") and changes.keys() & set(SPREADS):
        displaced += SPREADS
    if "distribution" in changes and folded(changes["distribution"]) != "student_t":
        displaced.append("dof")
    if "model" in changes:
        displaced += [
            "equations",
            "terms",
            "A",
            "B",
            "continuous",
            *(["dt"] if getattr(changes["model"], "dt", None) else []),
        ]
    if "equations" in changes:
        displaced += ["A", "B", "E", "step", "C", "D", "offset"]
    if {"a", "b"} <= changes.keys() or (table == "outputs" and "c" in changes):
        displaced += ["equations"]
    return displaced


def _edited_list(where: str, old: Any, dotted: str, value: Any, names: Names) -> list[Any]:
    tables = [old] if isinstance(old, Mapping) else list(old or [])
    position, _, key = dotted.partition(".")
    # One past the end adds a table.
    last = len(tables) - (value is None)
    if not position.removeprefix("-").isdecimal() or not -len(tables) <= int(position) <= last:
        word, example = ("constraint", "u_max") if where == "constraints" else ("charge", "price")
        expected = f"a position from 0 to {len(tables) - 1}, as in {where}.0.{example}"
        expected = expected if tables else f"0, for a first {word}"
        raise InputError(f"{where}.{dotted}: expected {expected}, but found {position!r}")
    place = int(position)
    if place == len(tables):
        tables.append({})
    change = {key: value} if key else value
    if isinstance(change, Mapping):
        change = _merged(tables[place] or {}, change, f"{where}.{position}.", names)
    tables[place] = change
    return tables
