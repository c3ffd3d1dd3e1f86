"""A log's columns for a plant, a row per step, and where they lie on a scenario's clock."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ccgym.errors import InputError, suggestion
from ccgym.model.linalg import Array
from ccgym.model.parsing.files.logs import Log, SampledLog
from ccgym.model.parsing.files.timestamps import DAY
from ccgym.model.scenario import Scenario

_A_MONDAY = datetime(2001, 1, 1)


class Names(NamedTuple):
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    outputs: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class LoggedData:
    """NaN is a missing value, and a name without a column has nothing else."""

    names: Names
    u: Array
    d: Array
    y: Array
    sampled: SampledLog

    def __len__(self) -> int:
        return len(self.y)

    def first(self, steps: int) -> "LoggedData":
        return replace(self, u=self.u[:steps], d=self.d[:steps], y=self.y[:steps])

    def date(self, step: int) -> datetime | None:
        start, seconds = self.sampled.start, self.sampled.step_seconds
        return start + timedelta(seconds=round(step * seconds, 3)) if start and seconds else None

    def place(self, step: int) -> str:
        return str(self.date(step) or f"step {step:,}")


def check_headers(headers: Mapping[str, str], names: Sequence[str]) -> None:
    for name in headers:
        if name not in names:
            raise InputError(f"--column: there is nothing named {name!r}; {suggestion(name, set(names))}")


def record_of(
    log: Log, names: Names, dt: float | None, headers: Mapping[str, str] = {}, time_unit: str | None = None
) -> LoggedData:
    """Inputs and disturbances are averaged over each step, and outputs are read at its start."""
    found = [name for group in names for name in group if log.header(name, headers)]
    # Letter case tells names apart, but need not tell headers apart.
    owners: dict[str | None, str] = {}
    for name in [name for name in found if name not in headers]:
        if (other := owners.setdefault(log.header(name), name)) != name:
            shared = f"{log.header(name)!r} for both {other} and {name}"
            raise InputError(f"{log.where}: expected a column for each name, but found {shared}; use --column")
    sampled = log.sampled(found, dt, headers=headers, held=names.inputs + names.disturbances, time_unit=time_unit)
    values = np.column_stack([sampled.values, np.full(len(sampled.values), np.nan)])
    u, d, y = (values[:, [found.index(name) if name in found else -1 for name in group]] for group in names)
    return LoggedData(names, u, d, y, sampled)


def time_of_first_row(sampled: SampledLog, period: int | None, start: datetime | None = None) -> int:
    """On a scenario's clock, whose time 0 is its `start`.

    Without one, a period of a week begins on Monday, one that divides a day at midnight, and any other with the log.
    """
    if sampled.start is None or sampled.step_seconds is None:
        return 0
    if start is None:
        in_a_week = 7 * DAY / (period * sampled.step_seconds) if period else 0.5
        if not (np.isclose(in_a_week, 1) or np.isclose(in_a_week / 7, max(round(in_a_week / 7), 1))):
            return 0
    origin = (start or _A_MONDAY).replace(tzinfo=None)
    steps = int(np.floor((sampled.start.replace(tzinfo=None) - origin).total_seconds() / sampled.step_seconds + 0.5))
    return steps % period if period else steps


def lasting(scenario: Scenario, steps: int) -> Scenario:
    """With its schedules laid out for so many steps, and its episodes as they are.

    Without a `period`, a column that repeats and an equation that reads t are laid out for one episode only.
    """
    equations = scenario.system.equations
    goes_on = any(source.series.period for source in scenario.sources) or (equations and equations.reads_time)
    if scenario.period or not goes_on or steps <= scenario.steps:
        return scenario
    longer = scenario.replace(steps=steps)
    vars(longer)["steps"] = scenario.steps
    return longer


def check_schedules_cover(scenario: Scenario, record: LoggedData, time: int) -> None:
    """A fit reads the offset, and the forecast of a disturbance that the log lacks. They must be those of its rows."""
    system, is_unlogged = scenario.system, np.isnan(record.d).all(axis=0)
    for key, rows in (("offset", system.stated_offset), ("forecast", system.forecast[:, is_unlogged])):
        if (rows == rows[0]).all() or len(rows) == scenario.period or (key == "offset" and system.step):
            continue
        files = [source.series for source in scenario.sources if source.path[:2] == ("system", key)]
        if not scenario.start and record.date(0) and any(each.times and each.times.kind != "elapsed" for each in files):
            raise InputError(f"start: this key is required to align system.{key} with the log, as in {record.date(0)}")
        if time < 0 or (files and time + len(record) > len(rows) + 1):
            found = f"{len(rows):,} from step {-time:,} on"
            raise InputError(f"system.{key}: expected a row for each of the log's {len(record):,} steps, not {found}")


def fitted_on(log: Log, headers: Sequence[str], rows: int, steps: int) -> dict[str, Any]:
    """The [fitted_on] table, for a fit on these columns of the log's first rows."""
    name, digest = Path(log.where).name, _digest(log, headers, rows)
    return {"log": name, "columns": list(headers), "rows": rows, "steps": steps, "digest": digest}


def steps_fitted_on(scenario: Scenario, log: Log) -> int:
    """How many of this log's first steps the scenario was fitted on. The log may since have grown, or been renamed."""
    table = scenario.given.get("fitted_on")
    if not table or not set(table["columns"]) <= set(log.columns):
        return 0
    return table["steps"] if _digest(log, table["columns"], table["rows"]) == table["digest"] else 0


def _digest(log: Log, headers: Sequence[str], rows: int) -> str:
    """In single precision, which a spreadsheet keeps."""
    values = np.nan_to_num([log.columns[header][:rows] for header in headers]) + 0.0
    return hashlib.sha256(values.astype("<f4").tobytes()).hexdigest()[:16]
