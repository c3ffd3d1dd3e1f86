"""The centre of a keep-out, whose entries are numbers, schedules or the names of states."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ccgym.model.linalg import Array
from ccgym.model.parsing.arrays import as_numbers, is_file, refuse, shown
from ccgym.model.parsing.by_name import is_by_name, read_entries
from ccgym.model.parsing.files.array_files import ReadingContext, is_reference


def is_name(value: Any) -> bool:
    """Whether it is text that is neither a number nor a file."""
    return isinstance(value, str) and is_file(value) and not is_reference(value)


def read_center(where: str, value: Any, on: Sequence[str], context: ReadingContext) -> Array | dict[str, Array | str]:
    """With its arrays loaded. One that names a state becomes a table by name."""
    if _has_name(value):
        entries = _columns(where, [value] if is_name(value) else value)
        if len(entries) != len(on):
            refuse(where, f"an entry for each of {', '.join(on)}", shown(value))
        value = dict(zip(on, entries))
    if not is_by_name(value):
        return as_numbers(where, value, context)
    states = {str(name): entry.strip() for name, entry in value.items() if is_name(entry)}
    numbers = {name: entry for name, entry in value.items() if not is_name(entry)}
    return {**read_entries(where, numbers, context), **states}


def split_center(entries: Mapping[str, Array | str]) -> tuple[dict[str, Array], dict[str, str]]:
    """The entries that are numbers, and those that name a state."""
    numbers = {name: entry for name, entry in entries.items() if not isinstance(entry, str)}
    return numbers, {name: entry for name, entry in entries.items() if isinstance(entry, str)}


def _has_name(value: Any) -> bool:
    return any(map(_has_name, value)) if isinstance(value, list | tuple) else is_name(value)


def _columns(where: str, value: Sequence[Any]) -> list[Any]:
    """The entries of one row, or of a row for each time."""
    if not all(isinstance(row, list | tuple | np.ndarray) for row in value):
        return list(value)
    if len(set(map(len, value))) > 1:
        refuse(where, "rows alike", shown(value))
    columns = list(zip(*value))
    for column in filter(_has_name, columns):
        if any(entry != column[0] for entry in column):
            refuse(where, "an entry that names a state to do so in every row", shown(list(column)))
    return [column[0] if is_name(column[0]) else column for column in columns]
