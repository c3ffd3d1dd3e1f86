"""A log of measurements: named columns with gaps, at times of their own."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from ccgym.errors import InputError, suggestion
from ccgym.model.linalg import Array
from ccgym.model.parsing.files.resampling import (
    UNITS,
    averaged,
    in_steps,
    interpolated,
    matching_unit,
    nearest_unit,
    usual_spacing,
)
from ccgym.model.parsing.files.spreadsheet import read_spreadsheet
from ccgym.model.parsing.files.timestamps import read_timeline, span
from ccgym.model.sizes import check_shape


@dataclass(frozen=True, eq=False)
class SampledLog:
    """Some columns of a log, with one row per step."""

    values: Array  # (steps, names), with NaN where the log has no value
    dt: float | None  # as asked for, or else the log's spacing; None if there is neither
    step_seconds: float | None  # None if the log's times have no unit
    start: datetime | None  # of row 0, on the log's clock; None without dates
    notes: tuple[str, ...]  # what was assumed or is missing, for the user

    def step_at(self, moment: str | datetime) -> int:
        """The first step at or after a date and time, which must be within the log."""
        if self.start is None or self.step_seconds is None:
            raise InputError(f"expected a log with dates in which to find {moment}, but it has none")
        try:
            moment = datetime.fromisoformat(str(moment))
        except ValueError:
            raise InputError(f"expected a date such as 2024-03-31 or 2024-03-31 06:00, but found {moment!r}") from None
        step = int(np.ceil((moment - self.start).total_seconds() / self.step_seconds - 1e-6))
        if not 0 <= step < len(self.values):
            end = self.start + timedelta(seconds=(len(self.values) - 1) * self.step_seconds)
            raise InputError(f"expected a time within the log, from {self.start} to {end}, but found {moment}")
        return step


@dataclass(frozen=True, eq=False)
class Log:
    where: str
    columns: Mapping[str, Array]  # by header, in order of time, with NaN for a missing value; times are not among them
    times: Array | None  # rising from 0: in seconds if there is a `unit`, and otherwise as written
    unit: str | None  # a key of UNITS, in which the times are written; "second" for timestamps
    start: datetime | None  # of the first row, if it has a date

    def header(self, name: str, headers: Mapping[str, str] = {}) -> str | None:
        """The column for a name, or None. `headers` maps names to headers, and what it names must be there."""
        wanted = headers.get(name, name)
        for plain in (str, str.casefold, lambda text: re.sub(r"[(\[].*|[\W_]", "", text.casefold())):
            found = [header for header in self.columns if plain(header) == plain(wanted)]
            if len(found) > 1:
                raise InputError(f"{self.where}: expected one column named {wanted!r}, but found {', '.join(found)}")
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
        for name, missing in zip(names, np.isnan(values).sum(axis=0)):
            if missing:
                notes.append(f"{name} has no value at {missing} of the {len(values)} steps of {self.where}.")
        return SampledLog(values, dt, step_seconds, self.start, tuple(notes))

    def _step(
        self, spacing: float, dt: float | None, time_unit: str | None
    ) -> tuple[float, float, float | None, list[str]]:
        """dt, a step in the units of `times` and in seconds, and notes."""
        if dt is None:
            dt = spacing / UNITS[time_unit or self.unit] if self.unit else spacing
            return float(f"{dt:.6g}"), spacing, spacing if self.unit else None, []
        match = matching_unit(spacing, dt)
        if self.unit is None and match in (None, "second"):
            note = f"The times of {self.where} have no unit, and are taken to be in that of dt."
            return dt, dt, dt * UNITS[time_unit] if time_unit else None, [] if match else [note]
        unit = time_unit or match or nearest_unit(spacing, dt)
        step = spacing if unit == match else dt * UNITS[unit]
        note = f"dt = {dt:g} is taken to be {span(step)}; the rows of {self.where} are {span(spacing)} apart."
        return dt, step, step, [] if self.unit and (time_unit or match) else [note]


def read_log(path: str | os.PathLike[str]) -> Log:
    """The log in a file."""
    sheet = read_spreadsheet(Path(os.path.expanduser(path)))
    columns = dict(zip(sheet.headings[-sheet.numbers.shape[1] :], sheet.numbers.T))
    if len(sheet.stamps) > 1:
        timeline = read_timeline(str(path), sheet.stamps, "line")
        start = datetime(1970, 1, 1) + timedelta(seconds=timeline.start)
        return Log(str(path), columns, timeline.spacing * np.arange(len(sheet.stamps)), "second", start)
    for header in columns:
        if re.match(r"time\b", header, re.IGNORECASE):
            times = columns.pop(header)
            return Log(str(path), columns, times - times[0], "second" if "(s" in header else None, None)
    return Log(str(path), columns, None, None, None)
