"""The numbers that a key takes from a table: all its columns by position, or some by name."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ccgym.errors import InputError, suggestion
from ccgym.model.linalg import Array
from ccgym.model.parsing.files.numerals import is_data, is_number
from ccgym.model.parsing.files.rows import Row
from ccgym.model.parsing.files.table import Table, located, matching
from ccgym.model.parsing.files.timestamps import Times


class Sheet(NamedTuple):
    numbers: Array
    cells: list[list[str]]  # the numbers as they are written
    lines: list[int]
    headings: list[str]  # the words above them, in their order
    row_names: list[str]  # the words to their left
    is_timed: bool
    times: Times | None  # of a schedule
    gaps: list[int]  # the lines between the rows where values may be missing


def read_spreadsheet(
    path: Path,
    columns: str | None = None,
    *,
    is_schedule: bool = False,
    missing: bool = False,
    variables: frozenset[str] = frozenset(),
) -> Sheet:
    """All its columns, or those that "name" or "name, name" picks by the header. A schedule's are in order of time.

    With `missing`, a value may be left out. A column named after one of the `variables` is not elapsed time.
    """
    table = Table(path, None if columns is None else [columns, *(name.strip() for name in columns.split(","))])
    with located(path):
        found = table.time_columns
        is_variable = found and table.header.at(found.places[0]) in variables and columns is None
        if found and found.is_elapsed and (is_variable or not is_schedule):
            found = None
        timed = found.places if found else []
        times, order = table.times() if found and is_schedule else (None, np.arange(len(table.body)))
        table.keep_rows(order)
        gaps = table.empty_lines()
        if columns is None:
            places, row_names = _by_position(table, timed)
        else:
            places, row_names = _by_name(table, columns), []
            gaps = sorted(gaps + _drop_rows_without_values(table, places, is_timed=bool(timed)))
        if not missing:
            _check_filled(table, places, is_timed=bool(timed), is_named=columns is not None)
        numbers = table.numbers(places, missing=missing)
    headings = [cell for row in table.above for place, cell in enumerate(row.cells) if cell and place not in timed]
    cells = [[row.at(place) for place in places] for row in table.body]
    return Sheet(numbers, cells, table.lines, headings, row_names, bool(timed), times, gaps)


def _by_name(table: Table, columns: str) -> list[int]:
    """What the other columns hold does not matter."""
    rows = [table.header, *table.below_header]
    is_one = any(columns.casefold() == cell.casefold() for row in rows for cell in row.cells)
    places = []
    for name in [columns] if is_one else [name.strip() for name in columns.split(",")]:
        row = next((row for row in rows if matching(name, row.cells)), None)
        if row is None:
            raise InputError(f"found no column named {name!r}; {suggestion(name, filter(None, table.header.cells))}")
        first, *others = matching(name, row.cells)
        if others:
            found = ", ".join([first, *others])
            raise InputError(f"line {row.line}: expected one column named {name!r}, but found several: {found}")
        places.append(row.cells.index(first))
    table.check_aligned()
    if table.is_cut_off() and len(table.body[-1].cells) - 1 in places:
        raise InputError(f"line {table.lines[-1]}: expected a whole row, but it is cut off; complete it, or delete it")
    return places


def _drop_rows_without_values(table: Table, places: list[int], *, is_timed: bool) -> list[int]:
    """Their lines. A row with a time or with other numbers stays, to be refused."""
    if is_timed:
        return []

    def is_void(row: Row) -> bool:
        return not any(row.at(place) for place in places) and not any(map(is_data, row.cells))

    lines = [row.line for row in table.below_header if is_void(row) and len(row.cells) == table.width]
    lines += [row.line for row in table.body if is_void(row)]
    table.keep_rows([k for k, row in enumerate(table.body) if not is_void(row)])
    return lines


def _by_position(table: Table, timed: list[int]) -> tuple[list[int], list[str]]:
    """The columns of numbers, and the names of the rows."""
    if not timed:
        # Nothing tells a second matrix, or a faulty row, from details of the file.
        for row in [row for row in table.above if all(map(is_number, filter(None, row.cells)))][:1]:
            raise InputError(
                f"line {row.line}: expected one table, but found numbers above line {table.above[-1].line}"
            )
    headers = [row.cells for row in (table.header, *table.above[-1:])]
    # pandas writes its column numbers above its row numbers, with an empty corner.
    if len(table.body) > 1 and table.body[0].cells == ["", *map(str, range(table.width - 1))]:
        headers = [table.body[0].cells]
        table.keep_rows(range(1, len(table.body)))
    used = [place for place in range(table.width) if place not in timed and any(table.cells(place))]
    if timed and table.delimiter != " ":  # words such as a currency
        used = [
            place for place in used if any(is_data(cell) or re.match(r"\W*\d", cell) for cell in table.cells(place))
        ]
    if not used:
        raise InputError("expected rows of numbers, but found none")
    first = table.cells(used[0])
    counts = first in ([str(k + base) for k in range(len(first))] for base in (0, 1))
    has_empty_corner = any(
        len(header) > used[-1] and not header[used[0]] and all(header[k] for k in used[1:]) for header in headers
    )
    are_names = not any(is_data(cell) or re.match(r"\W+\d|\d+[.,]\d+ ", cell) for cell in first)
    has_row_names = len(used) > 1 and ((counts and has_empty_corner) or are_names)
    if not timed and (doubt := _doubt(table, has_row_names, counts)):
        warnings.warn(f"{table.where}: {doubt}", stacklevel=2)
    return (used[1:], first) if has_row_names else (used, [])


def _doubt(table: Table, has_row_names: bool, counts: bool) -> str:
    """Where what stands above the numbers suggests that some of them are not data."""
    if not table.above:
        return ""
    heading, first, skips = table.above[-1], table.body[0], np.diff(table.lines) > 1
    if has_row_names and heading.at(0) and skips.sum() == 1 and heading.line == first.line - 1:
        last = table.lines[skips.argmax()]
        return f"the rows up to line {last} are read as data; if they are details of the file, delete them"
    if has_row_names or len(heading.cells) != table.width - 1 or heading.line != first.line - 1:
        return ""
    found = f"line {heading.line} has one name fewer than there are columns"
    if table.delimiter == "," and all(re.fullmatch(r"[-+]?\d+,\d+", ",".join(row.cells)) for row in table.body):
        return f"{found}; if the commas are decimal, end each line with a semicolon"
    return f"{found}; the first is read as data, so delete it if it numbers the rows" * (counts and len(table.body) > 1)


def _check_filled(table: Table, places: list[int], *, is_timed: bool, is_named: bool) -> None:
    for row in table.body:
        empty = [place for place in places if not row.at(place)]
        if not empty:
            continue
        if is_named:
            raise InputError(f"line {row.line}: expected a number under {table.header.at(empty[0])!r}, but found none")
        if is_timed and len(empty) == len(places):
            raise InputError(f"line {row.line}: expected numbers beside the timestamp, but found none")
        is_pair = table.delimiter == "," and len(places) == 2
        hint = "; if the commas are decimal, end each line with a semicolon" * is_pair
        widest = max(table.body, key=lambda other: sum(map(bool, other.cells))).line
        expected = f"{len(places)} values" + (f", like line {widest}" if widest != row.line else "")
        raise InputError(f"line {row.line}: expected {expected}, but found {len(places) - len(empty)}{hint}")
