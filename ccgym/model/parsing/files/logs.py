"""A log of measurements: named columns with gaps, at times of their own."""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from ccgym.errors import InputError, suggestion
from ccgym.model.linalg import Array
from ccgym.model.parsing.files.resampling import (
    JITTER,
    UNITS,
    averaged,
    in_steps,
    interpolated,
    matching_unit,
    nearest_unit,
    usual_spacing,
)
from ccgym.model.parsing.files.table import Table, located, matching, placeholders
from ccgym.model.parsing.files.time_columns import TIME_HEADING
from ccgym.model.parsing.files.timestamps import (
    Times,
    across_clock_changes,
    as_moment,
    check_rising,
    moment,
    seconds_of,
    span,
)
from ccgym.model.sizes import check_shape


@dataclass(frozen=True, eq=False)
class SampledLog:
    """Some columns of a log, with one row per step."""

    values: Array  # (steps, names), with NaN where the log has no value
    dt: float | None  # as asked for, or else the log's spacing; None if there is neither
    step_seconds: float | None  # None if the log's times have no unit
    start: datetime | None  # of row 0, on the log's clock; None without dates
    notes: tuple[str, ...]  # what was assumed or is missing, for the user
    utc_offset: float | None = None
    doubt: str = ""

    def step_at(self, date: str | datetime) -> int:
        """The first step at or after a date and time, which must be within the log."""
        if self.start is None or self.step_seconds is None:
            raise InputError(f"expected a log with dates in which to find {date}, but it has none")
        if self.doubt:
            raise InputError(f"cannot find {date} in the log: {self.doubt}")
        when = as_moment(date)
        seconds = seconds_of(when) - seconds_of(self.start)
        if self.utc_offset is not None and (offset := when.utcoffset()) is not None:
            seconds += self.utc_offset - offset.total_seconds()
        step = int(np.ceil(seconds / self.step_seconds - JITTER))
        if not 0 <= step < len(self.values):
            end = self.start + timedelta(seconds=(len(self.values) - 1) * self.step_seconds)
            raise InputError(f"expected a time within the log, from {self.start} to {end}, but found {date}")
        return step


@dataclass(frozen=True, eq=False)
class Log:
    where: str
    columns: Mapping[str, Array]  # by header, in order of time, with NaN for a missing value; times are not among them
    times: Array | None  # rising from 0: in seconds if there is a `unit`, and otherwise as written
    unit: str | None  # a key of UNITS, in which the times are written; "second" for timestamps
    start: datetime | None  # of the first row, if it has a date
    faults: Mapping[str, str] = field(default_factory=dict)  # why the other columns cannot be read, by header
    utc_offset: float | None = None  # of `start`, in seconds
    doubt: str = ""  # why the dates may be other ones

    def header(self, name: str, headers: Mapping[str, str] = {}) -> str | None:
        """The column for a name, or None. `headers` maps names to headers, and what it names must be there."""
        wanted = headers.get(name, name)
        found = matching(wanted, [*self.columns, *self.faults])
        if len(found) > 1:
            raise InputError(f"{self.where}: expected one column named {wanted!r}, but found {', '.join(found)}")
        if found and found[0] in self.faults:
            raise InputError(self.faults[found[0]])
        if found:
            return found[0]
        if name in headers:
            raise InputError(f"{self.where}: found no column named {wanted!r}; {suggestion(wanted, self.columns)}")
        return None

    def column(self, name: str, headers: Mapping[str, str] = {}) -> Array:
        header = self.header(name, headers)
        if header is None:
            advice = f"{suggestion(name, self.columns)} (name its column with --column {name}=HEADER)"
            raise InputError(f"{self.where}: found no column named {name!r}; {advice}")
        return self.columns[header]

    def sampled(
        self,
        names: Sequence[str],
        dt: float | None = None,
        *,
        headers: Mapping[str, str] = {},
        held: Collection[str] = (),
        time_unit: str | None = None,
    ) -> SampledLog:
        """These columns at every dt from the first row, or at the log's own spacing.

        Those that are `held`, as inputs and disturbances are, give their mean over the step that follows. The others
        give their value at the step. `time_unit` is that of dt, a key of UNITS. Without it a note says which was taken.
        """
        columns = [self.column(name, headers) for name in names]
        if self.times is None:
            notes = [f"{self.where} has no column of times, so each row is taken for one step."]
            values, step_seconds = np.column_stack(columns), None
        else:
            dt, step, step_seconds, notes = self._step(usual_spacing(self.times), dt, time_unit)
            times = in_steps(self.times, step)
            count, spacing = int(times[-1] + 1e-6) + 1, usual_spacing(times)
            check_shape(f"{self.where}, at steps of {dt:g}", (count, len(names)))
            methods = [averaged if name in held else interpolated for name in names]
            values = np.column_stack([at(times, column, spacing, count) for at, column in zip(methods, columns)])
            if spacing > 1.5:
                notes.append(f"The rows of {self.where} are {spacing:.3g} steps apart; those between are filled in.")
        if self.doubt:
            notes.append(f"The dates of {self.where} are not certain: {self.doubt}.")
        for name, missing in zip(names, np.isnan(values).sum(axis=0)):
            if missing:
                notes.append(f"{name} has no value at {missing} of the {len(values)} steps of {self.where}.")
        return SampledLog(values, dt, step_seconds, self.start, tuple(notes), self.utc_offset, self.doubt)

    def _step(
        self, spacing: float, dt: float | None, time_unit: str | None
    ) -> tuple[float, float, float | None, list[str]]:
        """dt, a step in the units of `times` and in seconds, and notes."""
        if dt is None:
            dt = spacing / UNITS[time_unit or self.unit] if self.unit else spacing
            return float(f"{dt:.6g}"), spacing, spacing if self.unit else None, []
        match = matching_unit(spacing, dt)
        unit = time_unit or match or nearest_unit(spacing, dt)
        step = spacing if unit == match else dt * UNITS[unit]
        # Times without a unit are in seconds or in that of dt, whichever brings them nearer to a step.
        if self.unit is None and abs(np.log(dt / spacing)) <= abs(np.log(step / spacing)) + JITTER:
            note = f"The times of {self.where} have no unit, and are taken to be in that of dt."
            return dt, dt, dt * UNITS[time_unit] if time_unit else None, [] if match else [note]
        note = f"dt = {dt:g} is taken to be {span(step)}; the rows of {self.where} are {span(spacing)} apart."
        # A dt of 1 matches rows of a second, a minute and an hour alike.
        is_certain = self.unit and (time_unit or (match and dt != 1))
        return dt, step, step, [] if is_certain else [note]


def read_log(path: str | os.PathLike[str], names: Iterable[str] = ()) -> Log:
    """The log in a table with a header. `names` that it may have help to find that header, and a workbook's sheet."""
    table = Table(Path(os.path.expanduser(path)), list(names))
    with located(path):
        if not table.header.cells:
            raise InputError(f"line {table.lines[0]}: expected a header that names the columns, but found numbers")
        if table.is_cut_off():  # as a logger leaves it when it is stopped
            table.keep_rows(range(len(table.body) - 1))
        table.check_aligned()
        timed = table.time_columns.places if table.time_columns else []
        times, order = table.times() if timed else (None, np.arange(len(table.body)))
        if len(order) < 2:
            raise InputError("expected at least two rows, but found one")
        if times:
            times = across_clock_changes(times, str(path), has_gaps=True)
            check_rising(times)
    table.keep_rows(order)
    # Without times, only its place says when a row is, so an empty one is a step without values.
    empty = np.searchsorted(table.lines, [] if times else table.empty_lines())
    columns, faults = {}, {}
    for place, header in enumerate(table.header.cells):
        if place in timed or not header:
            continue
        header += f" (column {place + 1})" * (table.header.cells.count(header) > 1)
        try:
            columns[header] = np.insert(_measurements(table, place), empty, np.nan)
        except InputError as error:
            faults[header] = f"{path}: column {header!r}: {error}"
    if times is None:
        for header, cell in zip(table.header.cells, table.body[0].cells):
            if header in faults and TIME_HEADING.match(header) and re.search(r"\d", cell):
                expected = f"seconds or a time such as 2024-03-31 06:00 under {header!r}"
                raise InputError(f"{path}: line {table.lines[0]}: expected {expected}, but found {cell[:40]!r}")
        return Log(str(path), columns, None, None, None, faults)
    has_dates = times.kind in ("dates", "typical year")
    start = moment(times.clock[0]) if has_dates else None
    ahead = float(times.ahead[0]) if times.has_zone else None
    return Log(str(path), columns, times.seconds - times.seconds[0], times.unit, start, faults, ahead, _doubt(times))


def _measurements(table: Table, place: int) -> Array:
    values = table.numbers([place], missing=True)[:, 0]
    for row in np.flatnonzero(np.isinf(values))[:1]:
        raise InputError(f"line {table.lines[row]}: expected a finite number, but found {table.cells(place)[row]!r}")
    if np.isnan(values).all():
        raise InputError("expected numbers, but found none")
    return np.where(placeholders(values), np.nan, values)


def _doubt(times: Times) -> str:
    if times.kind == "typical year":
        return f"its months are of different years or of none, and are put in {moment(times.clock[0]).year}"
    return times.doubt
