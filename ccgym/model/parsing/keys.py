"""From nested dicts to checked tables: letter case, unknown and missing keys, loaded arrays."""

import re
from collections.abc import Mapping, Sized
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np
from pydantic import ValidationError

from ccgym.errors import InputError
from ccgym.model.linalg import Array
from ccgym.model.parsing.advice import about_key, about_type
from ccgym.model.parsing.arrays import as_numbers, refuse, shown
from ccgym.model.parsing.by_name import Names, as_array, by_position, is_by_name, letter_of, read_entries, takes_names
from ccgym.model.parsing.centers import read_center
from ccgym.model.parsing.files.array_files import ReadingContext
from ccgym.model.parsing.schedule_files import Source, with_schedules_read
from ccgym.model.parsing.schema import (
    CONSTRAINTS,
    NAMED_BY,
    TABLES,
    UNBOUNDED,
    ChargeKeys,
    KeyTable,
    OutputKeys,
    ParameterKeys,
    ScenarioKeys,
    folded,
)
from ccgym.model.parsing.state_space import ModelOutputs, with_model_unpacked
from ccgym.model.parsing.time_axis import OVER_TIME, matrices_over_time

AnyKeyTable = TypeVar("AnyKeyTable", bound=KeyTable)


class ModelOutputKeys(OutputKeys):
    """As `ModelOutputs`, once checked."""

    _supplied: frozenset[str] = frozenset()


def parse_keys(raw: Any, folder: Path, sources: list[Source] | None = None) -> ScenarioKeys:
    """Check a scenario's keys, and load the arrays that they name from `folder`. Tables by name stay dicts.

    `sources` gathers those of the schedules.
    """
    keys = with_model_unpacked(_known_keys(ScenarioKeys, raw, ""))
    context = ReadingContext(folder, _given_names(keys))
    keys = with_schedules_read(keys, context, [] if sources is None else sources)
    parsed = _parse(ScenarioKeys, keys, "", context)
    if isinstance(outputs := keys.get("outputs"), ModelOutputs):
        assert parsed.outputs is not None
        parsed.outputs = ModelOutputKeys().model_copy(update=given(parsed.outputs))
        parsed.outputs._supplied = outputs.supplied
    return parsed


def given(table: KeyTable) -> dict[str, Any]:
    """The keys that were set, as nested dicts."""

    def unpacked(value: Any) -> Any:
        if isinstance(value, list):
            return [unpacked(item) for item in value]
        if isinstance(value, dict):
            return {name: unpacked(item) for name, item in value.items()}
        return given(value) if isinstance(value, KeyTable) else value

    keys = {key: unpacked(value) for key, value in table if key in table.model_fields_set}
    return ModelOutputs(keys, table._supplied) if isinstance(table, ModelOutputKeys) else keys


def with_arrays(keys: ScenarioKeys, names: Names) -> ScenarioKeys:
    """The keys, with an array in the place of each table by name."""
    for where, letter in NAMED_BY.items():
        head, key = where.split(".")
        table = getattr(keys, head)
        if isinstance(entries := getattr(table, key, None), dict):
            if head == "measurement":
                letter = letter_of(where, dict(table))  # which refuses sensors without names
            array = as_array(where, entries, letter, names, None)
            keys = keys.model_copy(update={head: table.model_copy(update={key: array})})
    return by_position(keys, names, keys.period)


def _given_names(keys: dict[str, Any]) -> dict[str, list[str]]:
    """A look ahead at the names, before anything is checked."""
    letters = {
        "system": {"equations": "x", "states": "x", "inputs": "u", "disturbances": "d"},
        "outputs": {"equations": "y", "names": "y"},
    }
    found = {
        letter: list(map(str, names))
        for table in letters
        if isinstance(keys.get(table), Mapping)
        for own, letter in letters[table].items()
        for key, names in keys[table].items()
        if folded(key) == own and np.iterable(names) and isinstance(names, Sized) and not isinstance(names, str)
    }
    for place, table in enumerate(_listed_tables("constraints", keys.get("constraints", []))):
        for key, on in table.items() if isinstance(table, Mapping) else ():
            if folded(key) == "on":
                found[f"constraints.{place}"] = [str(name).strip() for name in np.array(on, dtype=object).ravel()]
    return found


def _parse(kind: type[AnyKeyTable], raw: Any, prefix: str, context: ReadingContext) -> AnyKeyTable:
    values = _known_keys(kind, raw, prefix)
    by_name: dict[str, Any] = {}
    for key, field in kind.model_fields.items():
        where, value = prefix + key, values.get(key)
        takes_numbers = np.ndarray in (field.annotation, *get_args(field.annotation))
        if value is None:
            if field.is_required():
                raise InputError(f"{where}: this {'table' if key in TABLES else 'key'} is required, but missing")
        elif key in TABLES:
            values[key] = _parse(TABLES[key], value, f"{where}.", context)
        elif key == "constraints":
            values[key] = _parse_constraints(value, context)
        elif key == "parameters":
            values[key] = _parse_parameters(value, context)
        elif key == "charges":
            tables = enumerate(_listed_tables(where, value))
            values[key] = [_parse(ChargeKeys, table, f"{where}.{place}.", context) for place, table in tables]
        elif key == "center":
            by_name[key] = read_center(where, value, context.names[prefix.rstrip(".")], context)
            values[key] = np.zeros(0)
        elif key == "levels":
            values[key] = _parse_levels(where, value, context)
        elif takes_numbers and (takes_names(key) or where in NAMED_BY) and is_by_name(value):
            by_name[key], values[key] = read_entries(where, value, context), np.zeros(0)
        elif key == "terminal" and isinstance(value, str) and not re.search(r"[\d.]", value):
            if folded(value) != "riccati":
                refuse(where, 'a square or "riccati"', shown(value))
            values[key] = "riccati"
        elif key == "through" and isinstance(value, str) and not re.search(r"[\d.]", value):
            if folded(value) not in ("b", "e"):
                refuse(where, 'a matrix, "B" or "E"', shown(value))
            values[key] = folded(value).upper()
        elif key in OVER_TIME:
            values[key] = matrices_over_time(where, value, context, values)
        elif takes_numbers:
            values[key] = as_numbers(where, value, context, UNBOUNDED.get(key))
        elif isinstance(value, np.ndarray | np.generic) and value.size == 1:
            values[key] = value.item()
    try:
        return kind.model_validate(values).model_copy(update=by_name)
    except ValidationError as error:
        key = str(error.errors()[0]["loc"][0])
        expected = kind.model_fields[key].description
        raise InputError(f"{prefix}{key}: expected {expected}, but found {shown(values[key])}") from None


def _known_keys(kind: type[KeyTable], raw: Any, prefix: str) -> dict[str, Any]:
    if not isinstance(raw, Mapping):
        refuse(prefix.rstrip(".") or "the scenario", "a table of keys", shown(raw))
    spelling = {folded(key): key for key in kind.model_fields}
    written: dict[str, Any] = {}
    for key in raw:
        proper = spelling.get(folded(key))
        if proper is None:
            raise InputError(f"{prefix}{key}: unknown key; {about_key(key, kind)}")
        if proper in written:
            refuse(prefix + proper, "it once", f"both {written[proper]!r} and {key!r}")
        written[proper] = key
    return {proper: raw[key] for proper, key in written.items() if raw[key] is not None}


def _parse_parameters(raw: Any, context: ReadingContext) -> dict[str, float | ParameterKeys]:
    if not isinstance(raw, Mapping):
        refuse("parameters", "a table of names", shown(raw))
    parsed: dict[str, float | ParameterKeys] = {}
    for name, value in raw.items():
        where = f"parameters.{name}"
        if isinstance(value, Mapping):
            parsed[str(name)] = _parse(ParameterKeys, value, f"{where}.", context)
        elif value is not None:
            number = as_numbers(where, value, context)
            if number.size > 1:
                refuse(where, "a number, or a table with its value", shown(number))
            parsed[str(name)] = number.item()
    return parsed


def _parse_levels(where: str, raw: Any, context: ReadingContext) -> Array | list[Array] | dict[str, Array]:
    """Unlike a matrix's rows, the inputs' lists may differ in length, and be empty."""

    def of_one(key: str, levels: Any) -> Array:
        is_empty = (
            levels is None or (isinstance(levels, list | tuple) and not levels) or getattr(levels, "size", 1) == 0
        )
        return np.zeros(0) if is_empty else as_numbers(key, levels, context)

    if isinstance(raw, Mapping):
        return {str(name): of_one(f"{where}.{name}", levels) for name, levels in raw.items() if levels is not None}
    if isinstance(raw, list | tuple) and any(isinstance(item, list | tuple | np.ndarray) for item in raw):
        return [of_one(where, levels) for levels in raw]
    return as_numbers(where, raw, context)


def _listed_tables(where: str, raw: Any) -> list[Any]:
    # [constraints] for [[constraints]], and MATLAB's JSON for a list of one.
    tables = [raw] if isinstance(raw, Mapping) else raw
    if not isinstance(tables, list | tuple):
        refuse(where, "a list of tables", shown(raw))
    return list(tables)


def _parse_constraints(raw: Any, context: ReadingContext) -> list[KeyTable]:
    parsed: list[KeyTable] = []
    for place, table in enumerate(_listed_tables("constraints", raw)):
        where = f"constraints.{place}"
        if not isinstance(table, Mapping):
            refuse(where, "a table of keys", shown(table))
        key = next((key for key in table if folded(key) == "type"), None)
        kind = folded(table[key]).replace("_", "-") if key else ""
        if kind not in CONSTRAINTS:
            found = f"unknown type {shown(table[key])}" if key else "this key is required, but missing"
            raise InputError(f"{where}.type: {found}; {about_type(kind)}")
        parsed.append(_parse(CONSTRAINTS[kind], {**table, key: kind}, f"{where}.", context))
    return parsed
