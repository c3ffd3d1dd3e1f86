"""A matrix from delimited text, as spreadsheets, MATLAB, NumPy and pandas write it.

Titles, headers, row names, timestamps, comments and empty rows or columns are set aside. A cell that might have
been meant as a number never is.
"""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ccgym.errors import InputError, suggestion
from ccgym.model.linalg import Array
from ccgym.model.parsing.files.text import read_text
from ccgym.model.parsing.files.timestamps import Stamp, is_counted_time, is_stamp
from ccgym.model.sizes import MAX_ENTRIES, check_size

# A number, a mistyped one, or the mark of a missing one.
_DATA = re.compile(r"[-+(]?[.,]?\d\S*|[-+]?(inf|infinity|nan)|n/?a|null|none|#\S+|[-?]", re.IGNORECASE)
# A number behind a typeset dash, a currency or a comparison. It is no heading.
_MARKED = re.compile(r"[-+]?[\u2010-\u2014$\u20ac\u00a3\u00a5<>~\u2248] ?[-+]?[.,]?\d[\d.,]*")
_UNIT = re.compile(r"-|1/[^\d\s]+\d?")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\u00a0\u202f\u2019](?=\d{3}(?!\d))")
_GROUPED = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_COMMENT = re.compile(r"\s*(%|//|#(?!N/A|[A-Z/0]+[!?]))")
_MOST_HEADER_LINES = 100


class _Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    numbers: Array
    cells: list[list[str]]  # the numbers as they are written
    headings: list[str]  # the words above them, in their order
    row_names: list[str]  # the words to their left
    stamps: list[Stamp]  # one for each row, or none
    gaps: list[int]  # the lines between the rows where values may be missing


def read_spreadsheet(path: Path, columns: str | None = None) -> Sheet:
    """All its columns, or those that "name" or "name, name" picks by the header."""
    written = read_text(path).replace("\u2212", "-").split("\n")
    lines = dict(enumerate(written, start=1))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[1], re.IGNORECASE)
    if declared:
        del lines[1]
    lines = {number: line for number, line in lines.items() if line.strip() and not _COMMENT.match(line)}
    delimiter = declared[1] if declared else _delimiter(list(lines.values()))
    check_size(str(path), "cells", sum(line.count(delimiter) + 1 for line in lines.values()), MAX_ENTRIES)
    try:
        rows = [_Row(number, _split(line, delimiter)) for number, line in lines.items()]
        rows, stamps = _without_stamps([row for row in rows if any(row.cells)])
        rows, headings, row_names = _body(rows if columns is None else _named(rows, columns), delimiter)
        for line in sorted({stamp.line for stamp in stamps} - {row.line for row in rows})[:1]:
            raise InputError(f"line {line}: expected numbers beside the timestamp, but found none")
        decimal = _decimal_mark(rows, delimiter)
        numbers = [[_number(cell, decimal, row.line) for cell in row.cells] for row in rows]
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None
    cells = [row.cells for row in rows]
    return Sheet(np.array(numbers), cells, headings, row_names, stamps, _gaps(written, rows, delimiter))


def _gaps(written: list[str], rows: list[_Row], delimiter: str) -> list[int]:
    taken = {row.line for row in rows}
    skipped = {line: written[line - 1] for line in range(rows[0].line, rows[-1].line) if line not in taken}
    blank = [line for line, text in skipped.items() if not text.strip()]
    empty_cells = [line for line, text in skipped.items() if text.strip() and not _COMMENT.match(text)]
    # A blank line is a missing value only in a file of one column, and not if the file is double-spaced.
    is_column = len(_split(written[rows[0].line - 1], delimiter)) == 1
    return sorted(empty_cells + blank) if is_column and len(blank) < len(rows) - 1 else empty_cells


def _delimiter(lines: list[str]) -> str:
    """Judged on the last lines, which hold numbers: a title may contain anything."""
    last = re.sub(r'"[^"]*"', "0", lines[-1]).strip() if lines else ""
    last = re.sub(r"(?<=\d) +(?=\d\d?:\d\d)|(?<=:\d\d) +(?=[-+]\d\d:?\d\d)", "T", last)  # inside a timestamp
    for delimiter in ";\t|":
        if delimiter in last:
            return delimiter
    numeric = [line.strip() for line in lines if re.match(r"\s*[-+]?\d", line)]
    # In "0,05" the comma cannot separate two numbers.
    if all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", line) for line in numeric) and any(
        re.search(r",0\d", line) for line in numeric
    ):
        return ";"
    if re.search(r"\d +[-+.\d]", last) and not re.search(r", | ,|,\S*,", last):
        return " "
    return "," if any("," in line for line in [last, *numeric]) else " "


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [_SPACED_THOUSANDS.sub("", cell.strip()) for cell in cells]


def _is_data(cell: str) -> bool:
    return _DATA.fullmatch(cell) is not None


def _without_stamps(rows: list[_Row]) -> tuple[list[_Row], list[Stamp]]:
    """The rows without their columns of dates and times, and what stood in those."""
    if not rows:
        return rows, []
    # Neither a title nor a line of totals.
    sample = rows[min(len(rows) * 3 // 4, max(len(rows) - 2, 1), len(rows) - 1)].cells
    places = [place for place, cell in enumerate(sample) if is_stamp(cell)] or _counted_time(rows)
    if not places:
        return rows, []
    stamped = [[cell for place, cell in enumerate(row.cells) if place in places] for row in rows]
    rest = [_Row(row.line, [cell for place, cell in enumerate(row.cells) if place not in places]) for row in rows]

    def is_above(k: int) -> bool:
        """A header, or a title that may hold a date of its own."""
        if not any(is_stamp(cell) or _is_data(cell) for cell in stamped[k]):
            return _is_heading(rows[k].cells, sum(map(bool, sample)))
        return not any(map(_is_data, rest[k].cells)) and k + 1 < len(rows) and not any(map(is_stamp, stamped[k + 1]))

    start = next((k for k in range(len(rows)) if not is_above(k)), len(rows))
    # pandas numbers columns that have no names, beside an index of times.
    if start < len(rows) and not re.search(r"\d", "".join(stamped[start])) and _is_numbering(rest[start].cells):
        rest[start] = _Row(rows[start].line, [])
        start += 1
    # Of a period's start and end, the start.
    parts = 2 if len(places) > 1 and is_stamp(" ".join(sample[place] for place in places[:2])) else 1
    stamps = [Stamp(row.line, " ".join(cells[:parts])) for row, cells in zip(rows[start:], stamped[start:])]
    return rest, stamps


def _is_numbering(cells: list[str]) -> bool:
    return cells == [str(k) for k in range(len(cells))]


def _counted_time(rows: list[_Row]) -> list[int]:
    """The first column, if it holds times as plain numbers."""
    if len(rows[-1].cells) < 2:
        return []
    first = [row.cells[0] for row in rows]
    start = next((k for k, cell in enumerate(first) if _is_data(cell)), 0)
    return [0] if start and is_counted_time(" ".join(first[max(start - 2, 0) : start]), first[start:]) else []


def _named(rows: list[_Row], columns: str) -> list[_Row]:
    """The rows below the header, with these columns alone. What the others hold does not matter."""
    above = rows[:_MOST_HEADER_LINES]
    is_one = any(columns in row.cells for row in above)
    names = [name.strip().casefold() for name in ([columns] if is_one else columns.split(","))]
    header = max(above, key=lambda row: sum(cell.casefold() in names for cell in row.cells), default=_Row(0, []))
    headings = [cell.casefold() for cell in header.cells]
    for name in names:
        if headings.count(name) > 1:
            raise InputError(f"line {header.line}: expected one column named {name!r}, but found several")
        if name not in headings:
            known = {cell for row in above if not any(map(_is_data, row.cells)) for cell in row.cells if cell}
            raise InputError(f"found no column named {name!r}; {suggestion(name, known)}")
    picked = []
    for row in rows[rows.index(header) + 1 :]:
        cells = ["".join(row.cells[headings.index(name) :][:1]) for name in names]
        if not all(cells) and any(map(_is_data, row.cells)):
            raise InputError(f"line {row.line}: expected a number under {names[cells.index('')]!r}, but found none")
        picked.append(_Row(row.line, cells))
    return picked


def _body(rows: list[_Row], delimiter: str) -> tuple[list[_Row], list[str], list[str]]:
    """The rectangle of numbers, the cells above it, and those to its left."""
    rows = [row for row in rows if any(row.cells)]
    width = sum(map(bool, rows[-1].cells)) if rows else 0
    # Above a header, a title may have any width.
    start = int(len(rows) > 1 and not _is_data(rows[0].cells[0]) and not any(map(_is_data, rows[1].cells)))
    while start < len(rows) and _is_heading(rows[start].cells, width):
        start += 1
    header, body = rows[start - 1].cells if start else [], rows[start:]
    if not body:
        raise InputError("expected rows of numbers, but found none")
    # pandas writes its column numbers above its row numbers, with an empty corner.
    if len(body) > 1 and body[0].cells == ["", *map(str, range(width - 1))]:
        header, body = body[0].cells, body[1:]
    used = sorted({place for row in body for place, cell in enumerate(row.cells) if cell})
    for row in body:
        filled = sum(map(bool, row.cells))
        if filled != len(used):
            hint = "; if the commas are decimal, end each line with a semicolon"
            hint = hint if delimiter == "," and len(used) == 2 else ""
            widest = max(body, key=lambda other: sum(map(bool, other.cells))).line
            expected = f"{len(used)} values" + (f", like line {widest}" if widest != row.line else "")
            raise InputError(f"line {row.line}: expected {expected}, but found {filled}{hint}")
    first = [row.cells[used[0]] for row in body]
    counts = first in ([str(k + base) for k in range(len(body))] for base in (0, 1))
    numbered = counts and len(header) > used[-1] and not header[used[0]] and all(header[k] for k in used[1:])
    has_row_names = len(used) > 1 and (numbered or not any(map(_is_data, first)))
    used = used[1:] if has_row_names else used
    headings = [cell for row in rows[:start] for cell in row.cells if cell]
    numbers = [_Row(row.line, [row.cells[place] for place in used]) for row in body]
    return numbers, headings, first if has_row_names else []


def _is_heading(cells: list[str], width: int) -> bool:
    """A row of names or units, or a title such as "Run 3, 2024" that is not as wide as the numbers."""
    filled = [cell for cell in cells if cell]
    if width == 1 and re.fullmatch(r"\w+ [-+]?\d+[.,]\d+", " ".join(filled)):  # "about 0.5" is a value
        return False
    if len(filled) == width and all(map(_MARKED.fullmatch, filled)):
        return False
    if len(filled) != width and not _is_data(filled[0]):
        return True
    return not any(_is_data(cell) and not _UNIT.fullmatch(cell) for cell in filled)


def _decimal_mark(rows: list[_Row], delimiter: str) -> str:
    """One mark for the whole file: the one that some cell cannot be using to group thousands."""
    proof: dict[str, str] = {}
    doubt: dict[str, str] = {}
    for row in rows:
        for cell in row.cells:
            place = max(cell.rfind(","), cell.rfind("."))
            if place < 0 or not _is_data(cell):
                continue
            mark = cell[place]
            seen = doubt if _GROUPED[mark].fullmatch(cell) else proof
            if mark not in seen:
                seen[mark] = f"{cell!r} on line {row.line}"
    if len(proof) == 2:
        raise InputError(f"expected one decimal mark, but found {proof['.']} and {proof[',']}")
    if "," in proof and "." not in doubt:
        return ","
    if "," in doubt and "." not in doubt and not proof and delimiter == ";":
        return ","
    if "," not in proof and "," not in doubt:
        return "."
    # A cell with both marks settles it. Otherwise 1,234 may be one thing or a thousand times that.
    for mark in proof:
        if any("," in cell and "." in cell for row in rows for cell in row.cells):
            return mark
    unclear = doubt["." if "," in proof else ","]
    raise InputError(f"{unclear} may be a decimal or thousands; write decimal points and no separators")


def _number(cell: str, decimal: str, line: int) -> float:
    thousands = "," if decimal == "." else "."
    plain = cell.replace(thousands, "") if thousands in cell and _GROUPED[thousands].fullmatch(cell) else cell
    try:
        # Python alone reads 1_0 as ten.
        return float(plain.replace(decimal, ".").replace("_", "?"))
    except ValueError:
        raise InputError(f"line {line}: expected a number, but found {cell[:40]!r}") from None
