"""The timestamps beside a schedule: rows are read in order, so they must be evenly spaced, and `dt` apart."""

import re
import warnings
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import cache
from typing import NamedTuple

import numpy as np

from ccgym.errors import InputError
from ccgym.model.linalg import Array

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)"
    rf"|\d\d?(st|nd|rd|th|\.)?[- ]?{_MONTH}[- ,]*(\d{{4}}|\d\d)|{_MONTH} \d\d?(st|nd|rd|th)?,? \d{{4}}"
)
_TIME = r"(?P<hour>\d\d?):(?P<minute>\d\d)(:(?P<second>\d\d([.,]\d+)?))?\s*(?P<half>[ap]\.?m\.?)?"
_ZONE = r"(?P<zone>[a-z]{1,4})?\s*((?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
_STAMP = re.compile(
    rf"((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?=\w)(?P<date>{_DATE})?[ T,_]*({_TIME}\s*{_ZONE})?", re.IGNORECASE
)
_SUMMER_ZONE = re.compile(r"[CEW]EST|BST|MESZ|\w+DT")
_TIME_HEADING = re.compile(r"(?<![a-z])(time|date|stamp|epoch)", re.IGNORECASE)
# Counts that no plant has under such a heading: a spreadsheet's days since 1900, and Unix seconds and milliseconds.
_EPOCHS = ((2e4, 8e4, 86400.0, -25569 * 86400.0), (3e8, 4e9, 1.0, 0.0), (3e11, 4e12, 1e-3, 0.0))
_UNITS = {"day": 86400.0, "hour": 3600.0, "minute": 60.0, "second": 1.0, "millisecond": 1e-3}
_ORIGIN = datetime(1970, 1, 1)
# Of the spacing: loggers and rounded serial dates are this far off, and a missing row is far more.
JITTER = 0.02
# A dt such as 0.0833 hours is five minutes.
_DT_ROUNDING = 1e-3


class Stamp(NamedTuple):
    line: int
    text: str


class Timeline(NamedTuple):
    """Of one schedule's file or DataFrame."""

    where: str
    first: Stamp
    start: float  # in seconds
    spacing: float


def is_stamp(cell: str) -> bool:
    match = _STAMP.fullmatch(cell)
    return bool(match and (match["date"] or match["hour"]))


def is_counted_time(heading: str, cells: Sequence[str]) -> bool:
    """Whether a column of plain numbers holds serial dates or Unix times."""
    return bool(_TIME_HEADING.search(heading)) and all(_counted_seconds(cell) is not None for cell in cells)


def read_timeline(where: str, stamps: Sequence[Stamp], counted: str) -> Timeline:
    """Refuses timestamps that are not evenly spaced. There are at least two. `counted` is "line" or "row"."""
    # Whether the day or the month comes first shows in which reading is even.
    readings = [_seconds(f"{where}: {counted}", stamps, day_first) for day_first in (False, True)]
    seconds = min(readings, key=lambda reading: len(_uneven(reading)))
    gaps = np.diff(seconds)
    for k in _uneven(seconds)[:1]:
        before, after, usual = stamps[k], stamps[k + 1], float(np.median(gaps))
        fault = "repeats a time" if gaps[k] == 0 else "goes back" if gaps[k] < 0 else f"is {span(gaps[k])} later"
        expected = f"timestamps {span(usual)} apart" if usual > 0 else "timestamps that rise evenly"
        advice = "rows are read one per step, so put them in order, with one for every step"
        if abs(abs(gaps[k] - usual) - 3600) < 1 and _is_when_clocks_change(seconds[k + 1]):
            advice = (
                "if that is daylight saving time and no row is missing, write the times in UTC or with their "
                "offsets (+02:00), or leave the column out"
            )
        found = f"{after.text!r}, after {before.text!r}, {fault}"
        raise InputError(f"{where}: {counted} {after.line}: expected {expected}, but {found}; {advice}")
    return Timeline(where, stamps[0], float(seconds[0]), float(gaps.mean()))


def check_timelines(timelines: Sequence[Timeline], dt: float | None) -> None:
    """dt has no unit, so a spacing fits it if it is dt days, hours, minutes, seconds or milliseconds."""
    for timeline in timelines:
        where, spacing, first = timeline.where, timeline.spacing, timelines[0]
        if dt is not None and not np.isclose(spacing / dt, list(_UNITS.values()), rtol=_DT_ROUNDING, atol=0).any():
            raise InputError(
                f"{where}: its timestamps are {span(spacing)} apart, which is not system.dt = {dt:g} in days, hours, "
                "minutes, seconds or milliseconds; rows are read one per step, so resample them or change dt"
            )
        if not np.isclose(spacing, first.spacing, rtol=_DT_ROUNDING, atol=0):
            expected = f"timestamps {span(first.spacing)} apart, as in {first.where}"
            raise InputError(f"{where}: expected {expected}, but found them {span(spacing)} apart")
        if abs(timeline.start - first.start) > JITTER * spacing:
            starts = f"{where} starts at {timeline.first.text!r}, and {first.where} at {first.first.text!r}"
            warnings.warn(f"{starts}; the first row of each is taken for time 0", stacklevel=2)


def _uneven(seconds: Array) -> Array:
    gaps = np.diff(seconds)
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    return np.flatnonzero((gaps <= 0) | (np.abs(gaps - usual) > JITTER * usual) & (usual > 0))


def _seconds(where: str, stamps: Sequence[Stamp], day_first: bool) -> Array:
    from dateutil import parser

    @cache
    def midnight(date: str) -> float:
        is_iso = date[:4].isdigit()
        return (parser.parse(date, dayfirst=day_first and not is_iso) - _ORIGIN).total_seconds()

    seconds, has_date = [], False
    for stamp in stamps:
        match, value = _STAMP.fullmatch(stamp.text), _counted_seconds(stamp.text)
        try:
            if match and is_stamp(stamp.text):
                value = (midnight(match["date"]) if match["date"] else 0.0) + _time_of_day(match)
        except ValueError:
            value = None
        if value is None:
            raise InputError(f"{where} {stamp.line}: expected a timestamp, but found {stamp.text[:40]!r}")
        has_date = has_date or not match or bool(match["date"])
        seconds.append(value)
    # Times of day alone start again at midnight.
    wraps = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -43200) * (not has_date)
    return np.array(seconds) + 86400.0 * wraps


def _time_of_day(match: re.Match[str]) -> float:
    if not match["hour"]:
        return 0.0
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"][0] in "pP")
    ahead = 3600 * int(match["hours"] or 0) + 60 * int(match["minutes"] or 0)
    ahead = -ahead if match["sign"] == "-" else ahead
    if not match["sign"] and _SUMMER_ZONE.fullmatch(match["zone"] or ""):
        ahead = 3600
    return 3600 * hour + 60 * int(match["minute"]) + float((match["second"] or "0").replace(",", ".")) - ahead


def _counted_seconds(cell: str) -> float | None:
    if not re.fullmatch(r"\d+([.,]\d+)?", cell):
        return None
    count = float(cell.replace(",", "."))
    return next((count * unit + shift for low, high, unit, shift in _EPOCHS if low < count < high), None)


def _is_when_clocks_change(seconds: float) -> bool:
    moment = _ORIGIN + timedelta(seconds=float(seconds))
    return moment.month in (3, 4, 9, 10, 11) and moment.hour <= 4


def span(seconds: float) -> str:
    name, unit = next(((name, unit) for name, unit in _UNITS.items() if seconds >= 0.999 * unit), ("second", 1.0))
    count = f"{seconds / unit:.4g}"
    return f"{count} {name}{'' if count == '1' else 's'}"
