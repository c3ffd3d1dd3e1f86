"""Vectors and diagonals as tables by name, such as `x_max = { temperature = 355 }`."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from ccgym.errors import InputError, suggestion
from ccgym.model.linalg import Array
from ccgym.model.parsing.arrays import as_numbers, check_period, is_flat, refuse, schedule, shown, square
from ccgym.model.parsing.files.array_files import ReadingContext
from ccgym.model.parsing.schema import SCHEDULES, UNBOUNDED, KeepOutKeys, KeyTable, ScenarioKeys
from ccgym.model.schedules.schedule import aligned

# Of states, inputs, disturbances and outputs, under x, u, d and y. A keep-out's `on` is under its table's key.
Names = Mapping[str, tuple[str, ...]]
AnyKeyTable = TypeVar("AnyKeyTable", bound=KeyTable)

_KEYS = {
    "x": "x0 x0_covariance Q terminal x_ref x_price x_min x_max Hx Wx x_center",
    "u": "u_before delay u_limit R R_move u_ref u_price u_min u_max du_min du_max Hu Wu u_center",
    "d": "forecast",
    "y": "Qy y_ref y_min y_max",
}
_LETTERS = {key: letter for letter, keys in _KEYS.items() for key in keys.split()}
# What these are about depends on their table.
_OF_TABLE = ("offset", "std", "covariance", "intensity", "mean", "drift", "correlation", "center", "radius")
_WORDS = {"x": "state", "u": "input", "d": "disturbance", "y": "output"}


def takes_names(key: str) -> bool:
    return key in _LETTERS or key in _OF_TABLE


def is_by_name(value: Any) -> bool:
    """A table with a `file` is a column of that file."""
    return isinstance(value, Mapping) and "file" not in value


def is_schedule(where: str) -> bool:
    is_constant = where in ("outputs.offset", "measurement.offset")
    return where == "forecast_error.std" or (where.rpartition(".")[2] in SCHEDULES and not is_constant)


def read_entries(where: str, table: Mapping[Any, Any], context: ReadingContext) -> dict[str, Array]:
    """With their arrays loaded."""
    entries = {}
    for name, value in table.items():
        try:
            if value is not None:
                entries[str(name)] = as_numbers(where, value, context, UNBOUNDED.get(where.rpartition(".")[2]))
        except InputError as error:
            raise InputError(str(error).replace(f"{where}:", f"{where}.{name}:", 1)) from None
    return entries


def names_of(keys: ScenarioKeys) -> Names:
    """Those that are stated, or else x1, x2, ... as far as the matrices show. They are checked later."""
    system, outputs = keys.system, keys.outputs

    def named(letter: str, stated: Any, count: int) -> tuple[str, ...]:
        return tuple(name.strip() for name in stated or (f"{letter}{place + 1}" for place in range(count)))

    def across(matrix: Array | None, side: int) -> int:
        return 0 if matrix is None or not side else int(np.prod(matrix.shape[-2:])) // side

    states = named("x", system.states or system.equations, 0 if system.A is None else np.atleast_1d(system.A).shape[-1])
    inputs = named("u", system.inputs, across(system.B, len(states)))
    names = {"x": states, "u": inputs, "d": named("d", system.disturbances, across(system.E, len(states))), "y": ()}
    if outputs is not None:
        count = across(outputs.C, len(states)) or across(outputs.D, len(inputs))
        names["y"] = named("y", outputs.names or outputs.equations, count)
    return names


def by_position(table: AnyKeyTable, names: Names, period: int | None, prefix: str = "") -> AnyKeyTable:
    """The keys, with an array in the place of each table by name."""
    if isinstance(table, KeepOutKeys):  # its names are its own
        return table
    changes: dict[str, Any] = {}
    for key, value in table:
        if isinstance(value, KeyTable):
            changes[key] = by_position(value, names, period, f"{key}.")
        elif key == "constraints" and value:
            changes[key] = [by_position(one, names, period, f"{key}.{place}.") for place, one in enumerate(value)]
        elif isinstance(value, dict) and takes_names(key):
            changes[key] = as_array(prefix + key, value, letter_of(prefix + key, dict(table)), names, period)
    return table.model_copy(update=changes)


def letter_of(where: str, beside: Mapping[str, Any]) -> str:
    """Which names the entries of a key have. `beside` is the rest of its table."""
    table, _, key = where.rpartition(".")
    if key in ("center", "radius") or (key == "Hx" and "on" in beside):
        return table
    if key in _LETTERS:
        return _LETTERS[key]
    through = beside.get("through")
    if isinstance(through, np.ndarray) or (table == "measurement" and beside.get("C") is not None):
        matrix = "the rows of measurement.C" if table == "measurement" else f"the columns of {table}.through"
        refuse(where, f"a list, as {matrix} have no names", "a table by name")
    if through is not None:
        return "u" if through == "B" else "d"
    return {"outputs": "y", "measurement": "y", "forecast_error": "d"}.get(table, "x")


def as_array(where: str, entries: Mapping[str, Array], letter: str, names: Names, period: int | None) -> Array:
    """A vector or, if an entry changes over time, a row for each time."""
    own, word = names[letter], _WORDS.get(letter, "axis")
    if not own:
        refuse(where, f"a table by name only where the {word}s have names", "none that have")
    for name, entry in entries.items():
        if name not in own:
            raise InputError(f"{where}.{name}: unknown {word}; {suggestion(name, own)}")
        if entry.size > 1 and not (is_schedule(where) and is_flat(entry)):
            refuse(f"{where}.{name}", "a number" + ", or a list over time" * is_schedule(where), shown(entry))
        check_period(f"{where}.{name}", entry.size, period)
    if where == "x0" and (missing := [name for name in own if name not in entries]):
        refuse(where, "a value for every state", f"none for {', '.join(missing)}")
    left_out = np.array(UNBOUNDED.get(where.rpartition(".")[2], 0.0))
    columns = aligned(*(entries.get(name, left_out).ravel() for name in own))
    rows = np.stack(np.broadcast_arrays(*columns), axis=1)
    return rows if len(rows) > 1 else rows[0]


def as_entries(where: str, array: Array, own: tuple[str, ...]) -> dict[str, Array]:
    """The reverse of `as_array`, so that one entry of a list can be changed by its name."""
    if is_schedule(where):
        rows = schedule(where, array, len(own))
        return dict(zip(own, rows.T if len(rows) > 1 else rows[0]))
    matrix = square(where, array, len(own)) if array.size in (1, len(own)) or array.shape == (len(own),) * 2 else None
    if matrix is None or np.count_nonzero(matrix) > np.count_nonzero(np.diag(matrix)):
        refuse(where, "a vector or a diagonal, to change an entry by its name", shown(array))
    return dict(zip(own, np.diag(matrix)))
