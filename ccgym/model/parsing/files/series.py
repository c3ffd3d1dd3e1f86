"""A schedule's rows as a file has them, and where they fall on a scenario's steps."""

import warnings
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from ccgym.errors import InputError
from ccgym.model.linalg import Array
from ccgym.model.parsing.files.resampling import (
    DT_ROUNDING,
    JITTER,
    UNITS,
    averaged,
    in_steps,
    matching_unit,
    nearest_unit,
    usual_spacing,
)
from ccgym.model.parsing.files.table import located
from ccgym.model.parsing.files.timestamps import DAY, Times, check_even, check_rising, moment, seconds_of, span, uneven
from ccgym.model.sizes import check_shape


class Clock(NamedTuple):
    """What a scenario says of time."""

    dt: float | None = None
    time_unit: str | None = None
    start: datetime | None = None
    period: int | None = None
    length: int = 0  # the rows that an episode and its plans read
    now: int = 0  # the step for which an update has its first row


@dataclass(frozen=True, eq=False)
class Series:
    where: str  # the file, or empty for a DataFrame
    values: Array
    times: Times | None
    period: int | bool = False  # True for as long as the file
    resample: str | None = None

    @property
    def spacing(self) -> float | None:
        if self.times is None or len(self.values) < 2:
            return None
        seconds = self.times.seconds
        return usual_spacing(seconds) if self.resample else float(np.ptp(seconds) / (len(seconds) - 1))

    def in_words(self) -> str:
        times, (low, high) = self.times, (np.nanmin(self.values), np.nanmax(self.values))
        rows = f"{len(self.values)} row{'s' * (len(self.values) != 1)}"
        if times is None:
            extent = f"{rows} with no timestamps, read one per step"
        else:
            first, last = (_told(times, k) for k in (0, -1))
            apart = f", {times.span(self.spacing)} apart" if self.spacing else ""
            extent = f"{rows}{apart}, from {first} to {last}" + " of a typical year" * (times.kind == "typical year")
        treated = f", resampled ({self.resample})" * bool(self.resample) + ", repeating" * bool(self.period)
        return f"{extent}{treated}; values from {low:.6g} to {high:.6g}"


def on_steps(schedules: dict[str, Series], clock: Clock) -> dict[str, Array]:
    """The rows of each key from time 0, one per step."""
    labels = {key: f"{key} ({each.where})" if each.where else key for key, each in schedules.items()}
    timed = {labels[key]: each for key, each in schedules.items() if each.spacing is not None}
    for key, each in schedules.items():
        if each.times is not None and len(each.values) > 1:
            with located(f"{key}: {each.where}" if each.where else key):
                (check_rising if each.resample else check_even)(each.times)
    step = _step(timed, clock)
    _check_starts(timed, clock)
    rows, repeats = {}, {}
    for key, each in schedules.items():
        with located(labels[key]):
            rows[key], repeats[key] = _placed(each, clock, step, labels[key])
    longest = max([len(each) for key, each in rows.items() if not repeats[key]], default=0)
    for key in filter(repeats.get, rows):
        length = clock.period or max(clock.length, longest, len(rows[key]))
        if clock.period and clock.period % len(rows[key]):
            expected = f"a period that divides the top-level one, {clock.period}"
            raise InputError(f"{labels[key]}: expected {expected}, but found {len(rows[key])} steps")
        check_shape(key, (length, rows[key][0].size))
        rows[key] = rows[key][np.arange(length) % len(rows[key])]
    return rows


def _told(times: Times, k: int) -> str:
    if times.doubt or times.kind in ("elapsed", "times of day"):
        return times.texts[k]
    when = moment(round(times.clock[k]))
    return when.strftime("%d %b %H:%M") if times.kind == "typical year" else str(when).removesuffix(":00")


def _step(timed: dict[str, Series], clock: Clock) -> float | None:
    """A step in seconds. dt has no unit, so a spacing fits it if it is dt days, hours, minutes, seconds or ms."""
    dt, step, first = clock.dt, None, ""
    units = [clock.time_unit] if clock.time_unit else list(UNITS)
    for where, each in timed.items():
        assert each.times is not None and each.spacing is not None
        if each.resample:
            continue
        spacing, is_counted = each.spacing, each.times.unit is None
        rounding = DT_ROUNDING + np.ptp(np.diff(each.times.seconds)) / np.ptp(each.times.seconds)
        steps = [dt * UNITS[unit] for unit in units] if dt else [spacing]
        # Times without a unit may be in any, or count the rows.
        steps = [1, *(seconds / unit for seconds in steps for unit in UNITS.values())] if is_counted and dt else steps
        if not np.isclose(spacing, steps, rtol=rounding, atol=0).any():
            in_units = ", ".join(f"{unit}s" for unit in units).replace(", milli", " or milli")
            raise InputError(
                f"{where}: its timestamps are {each.times.span(spacing)} apart, which is not system.dt = {dt:g} in "
                f'{in_units}; rows are read one per step, so change dt or write {{ file = ..., resample = "mean" }}'
            )
        if is_counted:
            continue
        if step is None:
            step, first = spacing, where
        elif not np.isclose(spacing, step, rtol=rounding, atol=0):
            expected = f"timestamps {span(step)} apart, as in {first}"
            raise InputError(f"{where}: expected {expected}, but found them {span(spacing)} apart")
    resampled = {where: each for where, each in timed.items() if each.resample and each.times and each.times.unit}
    if step is not None or not resampled:
        return step and _rounded(step)
    where, each = next(iter(resampled.items()))
    if dt is None:
        raise InputError(f"{where}: resample needs system.dt, or a schedule with timestamps that is not resampled")
    return _rounded(dt * UNITS[clock.time_unit or _unit_of_dt(where, each, clock, dt)])


def _unit_of_dt(where: str, series: Series, clock: Clock, dt: float) -> str:
    assert series.times is not None and series.spacing is not None
    steps = clock.period if isinstance(series.period, bool) else series.period
    if steps and steps != len(series.values) and (unit := matching_unit(_cycle(series) / steps, dt)):
        return unit
    unit = nearest_unit(series.spacing, dt)
    if not matching_unit(series.spacing, dt):
        guess = f"system.dt = {dt:g} is taken to be {span(dt * UNITS[unit])}"
        warnings.warn(f'{where}: {guess}; state its unit, as in system.time_unit = "{unit}"', stacklevel=2)
    return unit


def _rounded(seconds: float) -> float:
    """A dt of 0.0833 hours must not drift from five minutes over a year."""
    for whole in (60 * round(seconds / 60), round(seconds)):
        if abs(whole / seconds - 1) < DT_ROUNDING:
            return whole
    return seconds


def _cycle(series: Series) -> float:
    """The time after which it would start again."""
    assert series.times is not None and series.spacing is not None
    seconds = series.times.seconds
    if series.period and series.times.kind == "times of day" and len(uneven(seconds)):
        return DAY * (np.ptp(seconds) // DAY + 1)
    return float(np.ptp(seconds) + series.spacing)


def _check_starts(timed: dict[str, Series], clock: Clock) -> None:
    dated = [(where, each, each.times) for where, each in timed.items() if each.times and each.times.kind != "elapsed"]
    if clock.start is None:
        for where, each, times in dated[1:]:
            other, first, its_times = dated[0]
            both = times.has_zone and its_times.has_zone
            apart = times.seconds[0] - its_times.seconds[0] if both else times.clock[0] - its_times.clock[0]
            cycles = [_cycle(one) for one in (each, first) if one.period]
            cycles += [DAY] * ("times of day" in (times.kind, its_times.kind))
            apart = min([abs(apart), *(abs((apart + cycle / 2) % cycle - cycle / 2) for cycle in cycles)])
            if times.kind != its_times.kind and "typical year" in (times.kind, its_times.kind):
                apart *= len({moment(one.clock[0]).strftime("%m%d%H%M") for one in (times, its_times)}) - 1
            if apart > JITTER * (each.spacing or 0):
                starts = f"{where} starts at {_told(times, 0)}, and {other} at {_told(its_times, 0)}"
                advice = "set the top-level start to align them"
                warnings.warn(f"{starts}; the first row of each is taken for time 0, so {advice}", stacklevel=2)
    elif clock.start.tzinfo is None:
        zones = {_ahead_at(times, clock.start): where for where, _, times in dated if times.has_zone}
        advice = f"give start its offset from UTC, as in {clock.start:%Y-%m-%dT%H:%M:%S}+01:00"
        if len(zones) > 1:
            raise InputError(f"start: {' and '.join(zones.values())} keep the time of different zones; {advice}")
        if 0 in zones and (local := [where for where, _, times in dated if not times.has_zone]):
            warnings.warn(f"{zones[0]} is in UTC, so {local[0]} is taken to be too; if not, {advice}", stacklevel=2)


def _ahead_at(times: Times, start: datetime) -> float:
    return float(times.ahead[np.abs(times.clock - seconds_of(start)).argmin()])


def _lead(series: Series, start: datetime | None) -> float:
    """The seconds from its first row to the start."""
    times = series.times
    if start is None or times is None or (times.kind == "elapsed" and not _is_one_day(series)):
        return 0.0
    if times.kind == "typical year":
        first = moment(times.clock[0])
        year = first.year + (f"{start:%m%d}" < f"{first:%m%d}" and moment(times.clock[-1]).year > first.year)
        try:
            start = start.replace(year=year)
        except ValueError:
            raise InputError("a typical year has no 29 February to start on") from None
    offset = start.utcoffset()
    ahead = offset.total_seconds() if offset is not None and times.has_zone else _ahead_at(times, start)
    lead = seconds_of(start) - ahead - times.seconds[0]
    if times.doubt and not (series.period and DAY % round(_cycle(series), 3) == 0):
        # Of several readings of its dates, only one may have the start.
        leads = [lead - shift for shift in times.shifts if 0 <= lead - shift < _cycle(series)]
        if len(leads) != 1:
            raise InputError(times.doubt)
        return leads[0]
    return lead % DAY if times.kind in ("times of day", "elapsed") else lead


def _is_one_day(series: Series) -> bool:
    return bool(series.spacing and series.times and series.times.unit and np.isclose(_cycle(series), DAY))


def _placed(series: Series, clock: Clock, step: float | None, where: str) -> tuple[Array, bool]:
    """Its rows from time 0, and whether those are one period that repeats."""
    values, times, spacing = series.values, series.times, series.spacing
    if times is None or spacing is None:
        if series.resample and times is None:
            raise InputError("resample needs timestamps, but found none")
        if series.period not in (False, True, len(values)):
            raise InputError(f"expected {series.period} rows as its period says, but found {len(values)}")
        return values, bool(series.period)
    if times.unit is None:
        step = spacing
        if series.resample:
            raise InputError("resample needs the unit of the times; write it in their heading, as in 'time (s)'")
    assert step is not None
    start = clock.start and clock.start + timedelta(seconds=clock.now * step)
    lead, period = _lead(series, start), _period(series, clock, step)
    if not period and not -JITTER * spacing <= lead < _cycle(series):
        extent = f"from {_told(times, 0)} to {_told(times, -1)}"
        raise InputError(f"expected a row at {start}, but found rows {extent}")
    if series.resample:
        rows = _resampled(series, step, round(lead / step, 6), period, where)
    else:
        lead = (lead + spacing / 2) % (period * step) - spacing / 2 if period else lead
        misses = np.abs(times.seconds - times.seconds[0] - lead)
        first = int(misses.argmin())
        if misses[first] > JITTER * spacing:
            found = f"the nearest at {_told(times, first)}; move start, or use resample"
            raise InputError(f"expected a row at {start}, but found {found}")
        rows = np.roll(values, -first, axis=0) if period else values[first:]
    if lead and not (period or clock.period or clock.now) and len(rows) < clock.length - 1:
        read = f"an episode and its plans read {clock.length - 1}"
        warnings.warn(f"{where} has {len(rows)} steps from start on, but {read}; its last row is held", stacklevel=2)
    return rows, bool(period)


def _period(series: Series, clock: Clock, step: float) -> int:
    """In steps, or 0. A file that is as long as the scenario's period repeats too."""
    steps = _cycle(series) / step if series.resample else len(series.values)
    is_whole = abs(steps - round(steps)) < JITTER
    if series.period is False:
        return round(steps) if is_whole and round(steps) == clock.period else 0
    if is_whole and series.period in (True, round(steps), len(series.values)):
        return round(steps)
    assert series.times is not None
    # The last of uneven rows lasts until the period ends.
    is_open = series.resample and (len(series.values) == 2 or len(uneven(series.times.seconds)))
    if is_open and series.period is not True and np.ptp(series.times.seconds) < series.period * step:
        return series.period
    expected = "a whole number of steps" if series.period is True else f"{series.period} steps as its period says"
    raise InputError(f"expected {expected}, but found rows for {steps:.6g}")


def _resampled(series: Series, step: float, lead: float, period: int, where: str) -> Array:
    assert series.times is not None and series.spacing is not None
    seconds, lines = series.times.seconds, series.times.lines
    times, values = in_steps(seconds, step), series.values.reshape(len(seconds), -1)
    missing = np.isnan(values).any(axis=1)
    gaps = np.append(False, np.diff(seconds) > 1.5 * series.spacing) & (3 * len(uneven(seconds)) < len(seconds))
    if (holes := np.flatnonzero(missing | gaps)).size:
        first = f"{series.times.counted} {lines[holes[0]]}"
        warnings.warn(
            f"{where}: values that are missing are filled in, at {len(holes)} places from {first} on", stacklevel=2
        )
    count = period or max(int(_cycle(series) / step - lead + JITTER), 1)
    check_shape("resample", (count, values.shape[1]))
    if period:
        times, values = np.concatenate([times + k * period for k in range(-1, 3)]), np.tile(values, (4, 1))
    times = times - (lead % period if period else lead)
    columns = [_at_steps(times, column, count, series.resample) for column in values.T]
    return np.column_stack(columns).reshape(count, *series.values.shape[1:])


def _at_steps(times: Array, values: Array, count: int, method: str | None) -> Array:
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    if not len(times) or times[0] > JITTER:
        raise InputError("expected a value at time 0, but found none")
    if method == "linear":
        return np.interp(np.arange(count), times, values)
    if method == "hold":
        return values[np.searchsorted(times, np.arange(count) + JITTER, side="right") - 1]
    return averaged(times, values, np.inf, count)
