"""The table in a file, for matrices, schedules and logs alike: its header, its rows and their times.

Titles, legends, comments and empty rows are set aside. A cell that might have been meant as a number never is.
"""

import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ccgym.errors import InputError
from ccgym.model.linalg import Array
from ccgym.model.parsing.files.numerals import Marks, as_floats, decimal_mark, is_data, is_missing, is_number
from ccgym.model.parsing.files.resampling import usual_spacing
from ccgym.model.parsing.files.rows import Row, lower_half, read_rows
from ccgym.model.parsing.files.time_columns import TIME_HEADING, TimeColumns, stamp_places, time_columns
from ccgym.model.parsing.files.timestamps import Times, in_zone, is_newest_first, is_stamp

# A number behind a typeset dash, a currency or a comparison. It is no heading.
_MARKED = re.compile(r"[-+]?[\u2010-\u2014$\u20ac\u00a3\u00a5<>~\u2248] ?[-+]?[.,]?\d[\d.,]*")
_UNIT = re.compile(r"-+|1/[^\d\s]+\d?")
_USUAL_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%\u00b0].*|\W+|[kMm]?(Wh?|Pa|V|A|g|m|s|J|N|Hz|bar)|deg ?[CF]?|[CKh]|sec|min|rpm|EUR|USD|units?"
)
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.IGNORECASE)
_ENDING = re.compile(r"ending|(period|interval).?end|\bhe\b", re.IGNORECASE)
_STARTING = re.compile(r"start|begin|from", re.IGNORECASE)
_MOST_HEADER_LINES = 100
_SWITCH = {"true": "1", "on": "1", "false": "0", "off": "0"}
# What loggers and weather services write for a missing value.
_PLACEHOLDERS = (-999, -999.9, -999.99, -9999, -9999.9, -99999)


@contextmanager
def located(where: object) -> Iterator[None]:
    """Puts the file or the key before the message of an error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def matching(name: str, headers: Collection[str]) -> list[str]:
    """The headers that are this name: as it is, or else in any case, or else without spacing and units."""
    spellings = (str, str.casefold, lambda text: re.sub(r"[\W_]", "", text.casefold()))
    for plain in spellings:
        if found := [header for header in headers if plain(header) == plain(name) != ""]:
            return found
    return [header for header in headers if spellings[2](re.sub(r"[(\[].*", "", header)) == spellings[2](name) != ""]


def placeholders(values: Array) -> Array:
    """Which values are a mark such as -999, far from all the others."""
    marked = np.isin(values, _PLACEHOLDERS)
    return marked & (marked.any() and np.nanmin(values[~marked], initial=0) > values[marked].max() / 2)


class Table:
    """`names` are the columns that will be asked for, or None if they are taken by position."""

    def __init__(self, path: Path, names: Sequence[str] | None = None) -> None:
        self.where = str(path)
        rows, self._empty, comments, self.delimiter = read_rows(path, names or ())
        with_data = [row for row in rows if any(map(is_data, row.cells)) or any(map(is_stamp, row.cells))]
        if not with_data:
            found = f"; line {rows[-1].line} has {rows[-1].cells[0][:40]!r}" if rows else ""
            raise InputError(f"{path}: expected rows of numbers, but found none{found}")
        self.stamps = stamp_places(with_data)
        start, end = self._extent(rows, lower_half(with_data), names or ())
        # A header may be of numbers, such as years.
        if names and not any(matching(name, row.cells) for row in rows[:start] for name in names):
            start += end > start + 1 and all(name in rows[start].cells for name in names[1:] or names)
        self.above, self.body = rows[:start], rows[start:end]
        self.lines = [row.line for row in self.body]
        self._first_line, self._last_line = self.lines[0], self.lines[-1]
        self.width = max(len(row.cells) for row in self.body)
        self.header, self.below_header = self._header(comments if names is not None else [], names or ())
        # Between spaces, a date and its time are two cells under one name.
        if self.delimiter == " " and len(self.stamps) > 1 and len(self.header.cells) == self.width - 1:
            for row in (self.header, *self.below_header):
                row.cells.insert(self.stamps[1], "")
        last = self.body[-1].at(0)
        if _TOTAL.fullmatch(last) and not self.stamps and names is not None:
            raise InputError(f"{path}: line {self.lines[-1]}: expected data, but found {last!r}; delete that row")

    def keep_rows(self, order: Iterable[int]) -> None:
        self.body = [self.body[k] for k in order]
        self.lines = [row.line for row in self.body]

    def cells(self, place: int) -> list[str]:
        return [row.at(place) for row in self.body]

    def numbers(self, places: Sequence[int], *, missing: bool = False) -> Array:
        """These columns. With `missing`, an empty cell or a mark such as n/a is NaN, and a switch is 0 or 1."""
        columns = [self.cells(place) for place in places]
        if missing:
            columns = [_as_logged(cells) for cells in columns]
        own = Marks(columns, self.lines)
        mark = decimal_mark(own, self._marks if own.either else own, self.delimiter, self.where)
        return np.column_stack([as_floats(cells, self.lines, mark) for cells in columns])

    def check_aligned(self) -> None:
        """A row with a cell too many, or too few where nothing marks an empty one, has values under wrong names."""
        count, shortest = len(self.header.cells), min(len(row.cells) for row in self.body)
        for line, cells in self.body:
            if any(map(is_data, cells[count:])) or (self.delimiter == " " and not shortest <= count <= len(cells)):
                advice = "; if commas are decimal, separate the cells by semicolons" * (self.delimiter == ",")
                expected = f"{count} cells, as the header on line {self.header.line} has"
                raise InputError(f"line {line}: expected {expected}, but found {len(cells)}{advice}")
        if any(self.header.cells[self.width :]) and not self.time_columns:
            found = f"the header on line {self.header.line} has more names than any row has cells"
            warnings.warn(f"{self.where}: {found}; the names are taken from the left", stacklevel=2)

    def is_cut_off(self) -> bool:
        """Whether the last row lacks numbers that the one before has, so that its last cell may lack digits."""
        cells = self.body[-1].cells
        return len(self.body) > 1 and bool(cells[-1]) and any(map(is_data, self.body[-2].cells[len(cells) :]))

    @cached_property
    def time_columns(self) -> TimeColumns | None:
        units = self.below_header[0].cells if self.below_header else []
        return time_columns(self.body, self.stamps, self.header.cells, units, lambda at: self.numbers([at])[:, 0])

    def times(self) -> tuple[Times, Array]:
        """The times of the rows, the earlier end first, and which rows those are."""
        assert self.time_columns is not None
        places = self.time_columns.places
        heading = " ".join(row.at(places[0]) for row in (self.header, *self.below_header))
        times = self.time_columns.read()
        if len(places) > 1 and times.texts[0] != self.body[0].at(places[0]):
            heading += " " + " ".join(self.header.at(place) for place in places[1:])
        if _ENDING.search(heading) and not _STARTING.search(heading) and np.ptp(times.clock):
            times = replace(times, clock=times.clock - abs(usual_spacing(times.clock)))
        zoned, skipped = in_zone(times, heading)
        others = [place for place in range(self.width) if place not in places]
        # Some files keep an empty row for the hour that the clocks skip. With values there, the clock never changes.
        if any(is_number(self.body[k].at(place)) for k in np.flatnonzero(skipped) for place in others):
            zoned, skipped = times, np.zeros_like(skipped)
        rows = np.flatnonzero(~skipped)[:: -1 if is_newest_first(times.clock) else 1]
        return zoned.of_rows(rows), rows

    def empty_lines(self) -> list[int]:
        """Those among the rows that may stand for missing values."""
        top = self.above[-1].line if self.above and self.delimiter else self._first_line
        inside = [row for row in self._empty if (top if row.cells else self._first_line) < row.line < self._last_line]
        blank = [row.line for row in inside if not row.cells]
        # A blank line is a missing value only in a file of one column, and not if the file is double-spaced.
        counts_blank = self.width == 1 and len(blank) < len(self.body) - 1
        return [row.line for row in inside if row.cells or counts_blank]

    @cached_property
    def _marks(self) -> Marks:
        return Marks([self.cells(place) for place in range(self.width) if place not in self.stamps], self.lines)

    def _extent(self, rows: list[Row], sample: Sequence[Row], names: Sequence[str]) -> tuple[int, int]:
        """From the first row that is like most to the last, and the faulty rows next to those."""
        stamps = self.stamps
        places = [place for row in sample for place, cell in enumerate(row.cells) if is_data(cell)]
        values = [place for place in sorted(set(places) - set(stamps)) if 2 * places.count(place) >= len(sample)]
        width = int(np.median([sum(map(bool, row.cells)) for row in sample]) + 0.5)
        length = max(len(row.cells) for row in sample)

        def is_typical(row: Row) -> bool:
            if stamps:
                return is_stamp(row.at(stamps[0])) and any(is_data(row.at(place)) for place in values)
            is_filled = all(is_data(row.at(place)) for place in values)
            return is_filled and not any(row.cells[length:]) and not _is_heading(row.cells, width)

        def is_above(row: Row) -> bool:
            time = row.at(stamps[0]) if stamps else ""
            if is_stamp(time) or (is_data(time) and not _UNIT.fullmatch(time)):
                return False
            # pandas numbers columns that have no names.
            is_numbered = [row.at(place) for place in values] == list(map(str, range(len(values))))
            is_header = stamps and not re.search(r"\d", time) and (is_numbered or TIME_HEADING.search(time))
            return bool(is_header) or _is_heading(row.cells, width) or _are_units([row.at(place) for place in values])

        def first_typical(k: int) -> int:
            return next((j for j in range(k, len(rows)) if is_typical(rows[j])), rows.index(sample[0]))

        start = first_typical(0)
        end = next((k for k in range(len(rows), start, -1) if is_typical(rows[k - 1])), start + 1)
        # Details such as "Latitude,48" may be like the rows, but a header follows them.
        are_labelled = True
        for k in range(start + 1, min(end - 1, _MOST_HEADER_LINES)):
            is_apart = rows[k].line > rows[k - 1].line + 1
            are_labelled = are_labelled and not is_data(rows[k - 1].at(0)) and not is_stamp(rows[k - 1].at(0))
            if not are_labelled and (stamps or k > start + 2):
                break
            is_new = all(rows[k].cells != row.cells for row in rows[:k])
            is_set_off = is_apart or (are_labelled and (k == 1 or is_data(rows[end - 1].at(0))))
            has_name = any(matching(name, rows[k].cells) for name in names)
            is_wide = sum(map(bool, rows[k].cells)) >= width - 1
            if (is_set_off or has_name) and is_new and is_wide and is_above(rows[k]):
                start = first_typical(k)
                break
        while start and not is_above(rows[start - 1]):
            start -= 1
        while end < len(rows) and not (length > 1 and self._is_legend(rows, end, values, width)):
            end += 1
        return start, end

    def _is_legend(self, rows: list[Row], k: int, values: list[int], width: int) -> bool:
        """Whether the rows from k on are text below the table."""
        row = rows[k]
        if is_data(row.at(0)) or any(is_stamp(later.at(place)) for later in rows[k:] for place in self.stamps):
            return False
        is_apart = row.line > rows[k - 1].line + 1
        is_short = sum(map(bool, row.cells)) < width and (is_apart or len(row.cells) < width or not self.delimiter)
        has_value = any(is_data(row.at(place)) for place in values)
        if self.stamps:
            return is_apart or not has_value
        return is_short and 0 in values and (is_apart or not has_value)

    def _header(self, comments: list[Row], names: Sequence[str]) -> tuple[Row, list[Row]]:
        """The row that names the columns, among titles, groups and units, and the rows between it and the numbers."""
        used = [place for place in range(self.width) if any(row.at(place) for row in lower_half(self.body))]
        candidates = self.above[-1:]
        for row in reversed(self.above[:-1]):
            if any(map(is_number, row.cells)) and not any(name in row.cells for name in names):
                break
            candidates.insert(0, row)
        # NumPy writes its header as a comment.
        remarks = [row for row in comments if row.line < self.lines[0] and len(row.cells) == len(self.body[0].cells)]

        def merit(row: Row) -> tuple[int, ...]:
            cells = [row.at(place) for place in used if row.at(place)]
            is_whole = len(cells) >= len(used) - (not row.at(0))
            is_units = 2 * sum(bool(_USUAL_UNIT.fullmatch(cell)) for cell in cells) >= len(cells)
            has_names = sum(bool(matching(name, row.cells)) for name in names)
            is_timed = any(TIME_HEADING.match(cell) for cell in cells) and not any(map(is_stamp, cells))
            return has_names, is_whole, row not in remarks, not is_units, len(set(cells)), is_timed, row.line

        header = max(candidates + remarks[-2:], key=merit, default=Row(0, []))
        return header, [row for row in candidates if row.line > header.line]


def _is_heading(cells: list[str], width: int) -> bool:
    """A row of names or units, or a title such as "Run 3, 2024" that is not as wide as the numbers."""
    filled = [cell for cell in cells if cell]
    if width == 1 and re.fullmatch(r"\w+ [-+]?\d+[.,]\d+", " ".join(filled)):  # "about 0.5" is a value
        return False
    if len(filled) == width and all(map(_MARKED.fullmatch, filled)):
        return False
    if len(filled) != width and not is_data(filled[0]):
        return True
    return not any(is_data(cell) and not _UNIT.fullmatch(cell) for cell in filled)


def _are_units(cells: list[str]) -> bool:
    """Beside units such as kW, a 1 is that of a pure number."""
    others = [cell for cell in cells if cell != "1"]
    return bool(others) and all(_USUAL_UNIT.fullmatch(cell) and not re.search(r"^\W*\d|^\W+$", cell) for cell in others)


def _as_logged(cells: list[str]) -> list[str]:
    words = {cell for cell in set(cells) if not cell[-1:].isdigit() or cell.startswith("#")}
    spelt = {cell: "nan" if is_missing(cell) else _SWITCH.get(cell.lower(), cell) for cell in words}
    return [spelt.get(cell, cell) for cell in cells]
