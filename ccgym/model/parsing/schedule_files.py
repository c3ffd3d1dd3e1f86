"""The schedules that come from files and DataFrames. They are read together, since they must keep one time."""

import os
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import reduce
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from ccgym.errors import InputError, suggestion
from ccgym.model.linalg import Array
from ccgym.model.parsing.arrays import as_numbers, is_file, is_flat, refuse, shown
from ccgym.model.parsing.by_name import is_by_name, is_schedule
from ccgym.model.parsing.centers import is_name
from ccgym.model.parsing.files.array_files import ReadingContext, read_array, read_sheet
from ccgym.model.parsing.files.data_frames import times_of
from ccgym.model.parsing.files.resampling import UNITS
from ccgym.model.parsing.files.series import Clock, Series, on_steps
from ccgym.model.parsing.files.table import located, placeholders
from ccgym.model.parsing.files.timestamps import Times, across_clock_changes, as_moment
from ccgym.model.parsing.schema import TABLES, UNBOUNDED, folded, unit_of_time
from ccgym.model.parsing.time_axis import matrices_over_time

KeyPath = tuple[str | int, ...]
_COLUMN_KEYS = ("file", "column", "scale", "period", "resample")
_METHODS = ("hold", "mean", "linear")
_TIME_AXIS = re.compile(r"(.+?)\s*\(\s*(?:(t\s*,\s*:)|:\s*,\s*t)\s*\)\s*")


class Source(NamedTuple):
    """Where a schedule came from. A changed scenario puts it on its own steps."""

    path: KeyPath  # of its key
    series: Series
    clock: Clock


def with_schedules_read(keys: dict[str, Any], context: ReadingContext, sources: list[Source]) -> dict[str, Any]:
    """A scenario's keys before they are checked, with arrays for the schedules that name a file or have times."""
    clock, are_known = clock_of(keys), []

    def read(path: KeyPath, value: Any) -> None:
        if series := value.series if isinstance(value, Source) else _series(path, value, context, keys):
            sources.append(Source(path, series, clock))
            are_known.append(isinstance(value, Source) and value.clock == clock)

    _each_schedule(keys, read)
    if not sources:
        return keys
    # Their warnings have been given once.
    with warnings.catch_warnings(action="ignore") if all(are_known) else nullcontext():
        rows = on_steps({_dotted(source.path): source.series for source in sources}, clock)
    return _each_schedule(keys, lambda path, value: rows.get(_dotted(path), value))


def updates_read(changes: dict[str, Any], context: ReadingContext, clock: Clock) -> dict[str, Any]:
    """The same for the dotted keys of an update."""
    schedules: dict[str, Series] = {}

    def each(change: Callable[[KeyPath, Any], Any]) -> dict[str, Any]:
        return {key: _each_entry(tuple(key.split(".")), value, change) for key, value in changes.items()}

    def read(path: KeyPath, value: Any) -> None:
        if series := _series(path, value, context, {}):
            schedules[_dotted(path)] = series

    each(read)
    rows = on_steps(schedules, clock)
    return each(lambda path, value: rows.get(_dotted(path), value))


def with_sources(keys: dict[str, Any], given: Mapping[str, Any], sources: Iterable[Source]) -> dict[str, Any]:
    """`keys`, with its source in the place of each array that they still share with `given`."""
    own = {id(reduce(getitem, source.path, given)): source for source in sources}  # type: ignore[arg-type]
    return _each_schedule(keys, lambda _, value: own.get(id(value), value)) if own else keys


def _dotted(path: Iterable[str | int]) -> str:
    return ".".join(map(str, path))


def _each_schedule(keys: dict[str, Any], change: Callable[[KeyPath, Any], Any]) -> dict[str, Any]:
    def of_table(prefix: KeyPath, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        paths = {key: (*prefix, folded(key)) for key in table}
        # With its case folded, system.B looks like a polytope's b.
        paths = {key: path for key, path in paths.items() if is_schedule(_dotted(path)) and path != ("system", "b")}
        changed = {key: _each_entry(path, table[key], change) for key, path in paths.items()}
        changed |= {key: of_list((*prefix, "charges"), table[key]) for key in table if folded(key) == "charges"}
        return {**table, **changed} if changed else table

    def of_list(prefix: KeyPath, tables: Any) -> Any:
        if not isinstance(tables, Mapping | list | tuple):
            return tables
        listed = [tables] if isinstance(tables, Mapping) else tables
        return [of_table((*prefix, place), each) for place, each in enumerate(listed)]

    changed = dict(keys)
    for key, table in keys.items():
        if folded(key) == "constraints":
            changed[key] = of_list(("constraints",), table)
        elif folded(key) in TABLES:
            changed[key] = of_table((folded(key),), table)
    return changed


def _each_entry(path: KeyPath, value: Any, change: Callable[[KeyPath, Any], Any]) -> Any:
    if is_by_name(value):
        return {name: change((*path, str(name)), entry) for name, entry in value.items()}
    return change(path, value)


def clock_of(keys: Mapping[str, Any]) -> Clock:
    """Of keys that need not have been checked. What is wrong with them is said when they are."""
    system = _folded_keys(keys.get("system"))

    def positive(value: Any) -> float | None:
        with suppress(TypeError, ValueError, OverflowError):
            number = float(np.asarray(value).item())
            return number if 0 < number < np.inf else None
        return None

    horizon, steps, period = (int(positive(keys.get(key)) or 0) for key in ("horizon", "steps", "period"))
    with located("start"):
        start = as_moment(keys["start"]) if "start" in keys else None
    unit = unit_of_time(system.get("time_unit"))
    length = (steps or 4 * horizon) + horizon + 1
    return Clock(positive(system.get("dt")), unit if unit in list(UNITS) else None, start, period or None, length)


def _folded_keys(table: Any) -> dict[str, Any]:
    return {folded(key): value for key, value in table.items()} if isinstance(table, Mapping) else {}


def _series(path: KeyPath, value: Any, context: ReadingContext, keys: Mapping[str, Any]) -> Series | None:
    where = _dotted(path)
    is_entry = len(path) > 2 + (path[0] == "constraints") + 2 * (path[1] == "charges")
    key = _dotted(path[: len(path) - is_entry])
    if key.endswith(".center") and is_name(value):
        return None
    if not isinstance(value, Mapping) and not is_file(value):
        if (times := times_of(where, value)) is None:
            return None
        times = across_clock_changes(times, where, has_gaps=False)
        return Series("", as_numbers(where, value, context, UNBOUNDED.get(key.rpartition(".")[2])), times)
    table = _column_table(where, value) if isinstance(value, Mapping) else {"file": value}
    reference = os.fspath(table["file"]) + (f":{table['column']}" if "column" in table else "")
    stated = _TIME_AXIS.fullmatch(reference)
    reference, resample = stated[1] if stated else reference, table.get("resample")
    with located(where):
        sheet = read_sheet(reference, context, key, is_schedule=True, missing=bool(resample))
        values, times = (sheet.numbers, sheet.times) if sheet else (read_array(reference, context, key), None)
    if sheet is None:
        values = as_numbers(where, values, context, UNBOUNDED.get(key.rpartition(".")[2]))
        if not values.ndim:
            values = values.reshape(1, 1)
        elif stated and not stated[2]:
            values = values.T
        elif not stated and values.ndim == 2 and not is_flat(values) and re.search(r"\.mat\s*(:|$)", reference, re.I):
            values, times = _time_down(values, 1 if is_entry else _width(key, keys, context))
    else:
        for row in np.flatnonzero(np.isnan(values).any(axis=1) & (not resample))[:1]:
            refuse(f"{where}: {reference}: line {sheet.lines[row]}", "a number", "NaN")
        for row, column in np.argwhere(np.apply_along_axis(placeholders, 0, values))[:1]:
            found = f"{values[row, column]:g} is read as a number, but may mark a missing one"
            warnings.warn(f"{where}: {reference}: line {sheet.lines[row]}: {found}", stacklevel=2)
    times = times and across_clock_changes(times, f"{where}: {reference}", has_gaps=bool(resample))
    series = Series(reference, values, times, table.get("period", False), resample)
    if "scale" in table:
        scale = as_numbers(f"{where}.scale", table["scale"], context)
        if scale.size != 1 and scale.shape != values.shape[1:]:
            refuse(f"{where}.scale", "a number, or one for each column", shown(scale))
        series = replace(series, values=values * scale)
    if values.ndim == 2 and len(values) == 1 and series.period and values.size > 1 and (is_entry or sheet is None):
        series = replace(series, values=series.values.T)
    return series


def _column_table(where: str, written: Mapping[str, Any]) -> dict[str, Any]:
    table = {key: value for key, value in _folded_keys(written).items() if value is not None and value is not False}
    for key in table.keys() - set(_COLUMN_KEYS):
        raise InputError(f"{where}.{key}: unknown key; {suggestion(key, _COLUMN_KEYS)}")
    if not isinstance(table.get("file"), str | os.PathLike):
        refuse(f"{where}.file", "a path", shown(table.get("file")))
    if isinstance(table.get("column"), list | tuple):
        table["column"] = ", ".join(map(str, table["column"]))
    period = table.get("period", True)
    if not isinstance(period, int | np.integer | float) or not 1 <= period < np.inf or period != int(period):
        refuse(f"{where}.period", "a whole number of steps, or true", shown(period))
    if period is not True:
        table["period"] = int(period)
    if "resample" in table:
        table["resample"] = "mean" if table["resample"] is True else folded(table["resample"])
        if table["resample"] not in _METHODS:
            refuse(f"{where}.resample", '"hold", "mean" or "linear"', shown(table["resample"]))
    return table


def _width(key: str, keys: Mapping[str, Any], context: ReadingContext) -> int | None:
    """The entries of a schedule's row, where the names or the plant's matrices show them."""
    name, system = key.rpartition(".")[2], _folded_keys(keys.get("system"))
    if key.startswith("cost.charges."):
        return 1
    letter = {"forecast": "d", "offset": "x", "center": key.rpartition(".")[0]}.get(name, name.removeprefix("d")[0])
    if letter in context.names:
        return len(context.names[letter])
    matrix = {"x": "A", "u": "B", "d": "E"}.get(letter)
    if matrix is None or system.get("a") is None or system.get(matrix.lower()) is None:
        return None
    A = matrices_over_time("system.A", system["a"], context, {})
    entry = matrices_over_time(f"system.{matrix}", system[matrix.lower()], context, {"A": A})
    return int(np.prod(entry.shape[-2:])) // np.atleast_1d(A).shape[-1]


def _time_down(values: Array, width: int | None) -> tuple[Array, Times | None]:
    """MATLAB's signals often have a column for each time, and Simulink's have the times in their first row."""
    if width is None or values.shape[1] == width:
        return values, None
    if len(values) == width + 1 and (np.diff(values[0]) > 0).all():
        texts, columns = [f"{time:g}" for time in values[0]], range(1, values.shape[1] + 1)
        return values[1:].T, Times(values[0], 0 * values[0], texts, columns, "elapsed", None, counted="column")
    return (values.T if len(values) == width else values), None
