"""From nested dicts to checked tables: letter case, unknown and missing keys, loaded arrays."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np
from pydantic import ValidationError

from ccgym.errors import InputError, suggestion
from ccgym.model.parsing.arrays import as_numbers, refuse, shown
from ccgym.model.parsing.files.array_files import Context
from ccgym.model.parsing.schema import CONSTRAINTS, TABLES, UNBOUNDED, ScenarioKeys, SystemKeys, Table, folded
from ccgym.model.parsing.state_space import unpack_model

AnyTable = TypeVar("AnyTable", bound=Table)


def parse_keys(raw: Any, folder: Path) -> ScenarioKeys:
    """Check a scenario's keys, and load the arrays that they name from `folder`."""
    return _parse(ScenarioKeys, raw, "", Context(folder, _name_orders(raw)))


def given(table: Table) -> dict[str, Any]:
    """The keys that were set, as nested dicts."""

    def unpacked(value: Any) -> Any:
        if isinstance(value, list):
            return [unpacked(item) for item in value]
        return given(value) if isinstance(value, Table) else value

    return {key: unpacked(value) for key, value in table if key in table.model_fields_set}


def _name_orders(raw: Any) -> tuple[list[str], ...]:
    """A look ahead at the names, before anything is checked."""
    system = _known_keys(ScenarioKeys, raw, "").get("system")
    items = system.items() if isinstance(system, Mapping) else ()
    lists = [value for key, value in items if folded(key) in ("states", "inputs")]
    return tuple([str(name) for name in names] for names in lists if isinstance(names, list | tuple))


def _parse(kind: type[AnyTable], raw: Any, prefix: str, context: Context) -> AnyTable:
    if kind is SystemKeys:
        raw = unpack_model(raw)
    values = _known_keys(kind, raw, prefix)
    for key, field in kind.model_fields.items():
        where, value = prefix + key, values.get(key)
        if value is None:
            if field.is_required():
                raise InputError(f"{where}: this {'table' if key in TABLES else 'key'} is required, but missing")
        elif key in TABLES:
            values[key] = _parse(TABLES[key], value, f"{where}.", context)
        elif key == "constraints":
            values[key] = _parse_constraints(value, context)
        elif key == "terminal" and isinstance(value, str) and not re.search(r"[\d.]", value):
            if folded(value) != "riccati":
                refuse(where, 'a square or "riccati"', shown(value))
            values[key] = "riccati"
        elif key == "through" and isinstance(value, str) and not re.search(r"[\d.]", value):
            if folded(value) not in ("b", "e"):
                refuse(where, 'a matrix, "B" or "E"', shown(value))
            values[key] = folded(value).upper()
        elif np.ndarray in (field.annotation, *get_args(field.annotation)):
            values[key] = as_numbers(where, value, context, UNBOUNDED.get(key))
        elif isinstance(value, np.ndarray | np.generic) and value.size == 1:
            values[key] = value.item()
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        key = str(error.errors()[0]["loc"][0])
        expected = kind.model_fields[key].description
        raise InputError(f"{prefix}{key}: expected {expected}, but found {shown(values[key])}") from None


def _known_keys(kind: type[Table], raw: Any, prefix: str) -> dict[str, Any]:
    if not isinstance(raw, Mapping):
        refuse(prefix.rstrip(".") or "the scenario", "a table of keys", shown(raw))
    spelling = {folded(key): key for key in kind.model_fields}
    written: dict[str, Any] = {}
    for key in raw:
        proper = spelling.get(folded(key))
        if proper is None:
            raise InputError(f"{prefix}{key}: unknown key; {_advice(folded(key), spelling)}")
        if proper in written:
            refuse(prefix + proper, "it once", f"both {written[proper]!r} and {key!r}")
        written[proper] = key
    return {proper: raw[key] for proper, key in written.items() if raw[key] is not None}


def _advice(key: str, spelling: dict[str, str]) -> str:
    """Where the key belongs, if it is only misplaced; else the nearest one here."""
    homes: dict[str, type[Table]] = {
        "at the top, above the first table": ScenarioKeys,
        **{f"in [{name}]": kind for name, kind in TABLES.items()},
        **{f'in a constraint of type "{name}"': kind for name, kind in CONSTRAINTS.items()},
    }
    places = [place for place, kind in homes.items() if key in map(folded, kind.model_fields)]
    if places:
        return f"it belongs {' or '.join(places[:2])}"
    nearest = suggestion(key, spelling)
    for plain, proper in spelling.items():
        if repr(plain) in nearest:
            return nearest.replace(repr(plain), repr(proper))
    return f"expected one of: {', '.join(spelling.values())}"


def _parse_constraints(raw: Any, context: Context) -> list[Table]:
    # [constraints] for [[constraints]], and MATLAB's JSON for a list of one.
    tables = [raw] if isinstance(raw, Mapping) else raw
    if not isinstance(tables, list | tuple):
        refuse("constraints", "a list of tables", shown(raw))
    parsed: list[Table] = []
    for place, table in enumerate(tables):
        where = f"constraints.{place}"
        if not isinstance(table, Mapping):
            refuse(where, "a table of keys", shown(table))
        key = next((key for key in table if folded(key) == "type"), None)
        kind = folded(table[key]) if key else ""
        if kind not in CONSTRAINTS:
            found = f"unknown type {shown(table[key])}" if key else "this key is required, but missing"
            raise InputError(f"{where}.type: {found}; {suggestion(kind, CONSTRAINTS)}")
        parsed.append(_parse(CONSTRAINTS[kind], {**table, key: kind}, f"{where}.", context))
    return parsed
