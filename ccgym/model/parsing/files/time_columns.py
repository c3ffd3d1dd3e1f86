"""Which columns of a table tell the time, and the times that they tell."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ccgym.errors import InputError
from ccgym.model.linalg import Array
from ccgym.model.parsing.files.numerals import is_missing, is_number
from ccgym.model.parsing.files.resampling import UNITS
from ccgym.model.parsing.files.rows import Row, lower_half
from ccgym.model.parsing.files.timestamps import (
    COMPACT,
    DAY,
    Times,
    is_newest_first,
    is_stamp,
    past_midnight,
    read_stamps,
)

TIME_HEADING = re.compile(r"(?<![a-z])(time|date|stamp|epoch|unix|datum|zeit|yyyy)|(?-i:UTC|GMT|MTU)", re.IGNORECASE)
_FIELDS = {
    "year": "year|yr|yyyy|yy|jahr",
    "month": "month|mo|mon|monat",
    "day": "day|dy|dd|tag",
    "doy": "doy|dayofyear",
    "hour": "hours?|hr|hh|hour(ending|beginning|ofday)|he|stunde",
    "minute": "minutes?|min|mi|mn",
    "second": "seconds?|sec|ss",
}
_UNIT_WORDS = {
    "day": "d|days?",
    "hour": "h|hrs?|hours?",
    "minute": "mins?|minutes?",
    "second": "s|secs?|seconds?|sek",
    "millisecond": "ms|msec|millis|milliseconds?",
}
_ELAPSED_WORDS = {"time", "elapsed", "t", "timestamp", "zeit", "tout", "runtime", "uptime"}
_OTHER_WORDS = {"in", "of", "since", "start", "sim", "simulation", "relative", "rel", "run", "test", "sample", "stamp"}
_HOUR_RANGE = re.compile(r"(\d\d?)\s*[-\u2013]\s*(\d\d?)")
_PLAIN = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?")
# Counts that no plant has under such a heading: a spreadsheet's days since 1900, and Unix times from s to ns.
_EPOCHS = [(2e4, 8e4, DAY, -25569 * DAY)] + [(3e8 * 1e3**k, 4e9 * 1e3**k, 1e-3**k, 0.0) for k in range(4)]


Text = Callable[[Row], str]


class TimeColumns(NamedTuple):
    places: list[int]  # also of those that tell it a second time
    read: Callable[[], Times]
    is_elapsed: bool = False


def stamp_places(rows: Sequence[Row]) -> list[int]:
    sample = lower_half(rows)
    places = [place for row in sample for place, cell in enumerate(row.cells) if is_stamp(cell)]
    return [place for place in sorted(set(places)) if 2 * places.count(place) >= len(sample)]


def time_columns(
    body: list[Row], stamps: list[int], header: list[str], units: list[str], numbers: Callable[[int], Array]
) -> TimeColumns | None:
    """`stamps` are the places of dates and times. `units` is what stands below the header."""
    width = max(len(row.cells) for row in lower_half(body))
    header, units = ([*cells, *[""] * width][:width] for cells in (header, units))
    numeric = [place for place in range(width) if width > 1 and _mostly(body, place, is_number)]
    headed = [place for place in numeric if TIME_HEADING.search(f"{header[place]} {units[place]}")]
    compact = [place for place in headed if _mostly(body, place, COMPACT.fullmatch)]
    if not compact and numeric[:1] == [0] and all(COMPACT.fullmatch(row.at(0)) for row in body):
        compact = [0] if len({row.at(0) for row in body}) > 2 else []
    if found := _written_out(body, sorted(stamps + compact[:1]), header):
        places, text = found
        return TimeColumns(places, lambda: read_stamps(list(map(text, body)), [row.line for row in body]))
    return next(filter(None, (_counted(at, header[at], units[at], body, numbers) for at in numeric)), None)


def _mostly(body: list[Row], place: int, test: Callable[[str], object]) -> bool:
    sample = lower_half(body)
    return 2 * sum(bool(test(row.at(place))) for row in sample) > len(sample)


def _written_out(body: list[Row], stamps: list[int], header: list[str]) -> tuple[list[int], Text] | None:
    """The columns that hold a date and a time, or their parts, and a row's timestamp from them."""
    fields = _parts_of_time(body, header)
    of_day = {field: place for field, place in fields.items() if field in ("hour", "minute", "second")}
    ranges = [place for place in range(len(header)) if len(header) > 1 and _mostly(body, place, _is_hour_range)]
    of_day = {"hour": ranges[0]} if ranges else of_day
    clocks = [place for place in stamps if _mostly(body, place, re.compile(r"\d{1,3}:").match)]
    dates = [place for place in stamps if place not in clocks]
    date, places = _date(fields), list(stamps)
    if dates and _mostly(body, dates[0], lambda cell: not re.search(r":|\d{8}.|\s-\s", cell)):
        date = partial(_spelt_out, dates[0])
        # An hour beside dates that never repeat is no time of day.
        of_day = of_day if len({row.at(dates[0]) for row in body}) < len(body) else {}
    elif dates:
        return places, lambda row: row.at(dates[0])
    elif date:
        places += fields.values()
    elif not (clocks or ranges or ({"hour", "minute"} <= fields.keys() and "day" not in fields)):
        return None
    # Numbered days that repeat, as beside a settlement period, do not tell a row's time.
    if date and not (clocks or of_day or any(map(is_stamp, body[-1].cells))) and len(set(map(date, body))) < len(body):
        return None
    clock = (lambda row: row.at(clocks[0])) if clocks else _clock(of_day, header, body)
    places += [] if clocks else of_day.values()
    return list(dict.fromkeys(places)), (lambda row: f"{date(row)} {clock(row)}".strip()) if date else clock


def _parts_of_time(body: list[Row], header: list[str]) -> dict[str, int]:
    """The places of the year, the month and so on."""
    names = [re.sub(r"[(\[].*|[\W_]", "", cell.lower()) for cell in header]
    fields: dict[str, int] = {}
    for place, name in enumerate(names):
        name = name if name != "mm" else "minute" if "hour" in fields else "month"
        for field, spellings in _FIELDS.items():
            if re.fullmatch(spellings, name) and _mostly(body, place, re.compile(r"\d+([.,]\d+)?").fullmatch):
                fields.setdefault(field, place)
    return fields


def _spelt_out(place: int, row: Row) -> str:
    date = row.at(place)
    return f"{date[:4]}-{date[4:6]}-{date[6:]}" if date.isdigit() else date


def _is_hour_range(cell: str) -> bool:
    match = _HOUR_RANGE.fullmatch(cell)
    return bool(match and (int(match[2]) - int(match[1])) % 24 == 1)


def _date(fields: dict[str, int]) -> Text | None:
    def from_month(row: Row) -> str:
        month, day = (_whole(row.at(fields[field])).zfill(2) for field in ("month", "day"))
        year = _whole(row.at(fields["year"])) if "year" in fields else "0000"
        century = "" if len(year) > 2 else "20" if year.zfill(2) < "69" else "19"
        return f"{century}{year.zfill(2)}-{month}-{day}"

    def from_day_of_year(row: Row) -> str:
        year, day = _whole(row.at(fields["year"])), _whole(row.at(fields["doy"]))
        return (
            str(np.datetime64(year, "D") + np.timedelta64(int(day) - 1, "D"))
            if re.fullmatch(r"\d{4} \d{1,3}", f"{year} {day}")
            else day
        )

    if {"month", "day"} <= fields.keys():
        return from_month
    return from_day_of_year if {"year", "doy"} <= fields.keys() else None


def _whole(cell: str) -> str:
    return re.sub(r"[.,]0*$", "", cell)


def _clock(fields: dict[str, int], header: list[str], body: list[Row]) -> Text:
    """Hours that are numbered from 1 to 24 are taken at their start. Under "hour ending", the table sees to that."""
    if "hour" not in fields:
        return lambda row: ""
    hours = {_whole(row.at(fields["hour"])).lstrip("0") for row in body}
    is_said = re.search(r"ending|^he$", header[fields["hour"]], re.IGNORECASE)
    is_hhmm = any(re.fullmatch(r"\d{3,4}", hour) for hour in hours)
    early = int("24" in hours and "" not in hours and "minute" not in fields and not is_said)

    def clock(row: Row) -> str:
        hour = row.at(fields["hour"])
        if match := _HOUR_RANGE.fullmatch(hour):
            return f"{match[1]}:00"
        if not re.fullmatch(r"\d+([.,]\d+)?", hour):
            return hour or "?"
        if is_hhmm:
            return f"{hour.zfill(4)[:2]}:{hour.zfill(4)[2:]}"
        minutes = round(60 * (float(hour.replace(",", ".")) - early))
        rest = [_whole(row.at(fields[field])) or "?" for field in ("minute", "second") if field in fields]
        return ":".join(part.zfill(2) for part in [str(minutes // 60), *(rest or [str(minutes % 60)])])

    return clock


def _stated_unit(heading: str, below: str) -> tuple[str | None, set[str]]:
    """The unit of time in a heading or below it, and the heading's other words."""
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())
    units = {
        word: unit
        for word in [*re.findall(r"[a-z]+", below.lower()), *words]
        for unit, spellings in _UNIT_WORDS.items()
        if re.fullmatch(spellings, word)
    }
    return next(reversed(units.values()), None), set(words) - units.keys()


def _elapsed(values: Array, unit: str | None) -> Array:
    """In seconds, if there is a unit. Hours that stay within a day may start again."""
    seconds = values * UNITS[unit] if unit else values
    return past_midnight(seconds) if unit == "hour" and len(values) and values.max() <= 24 else seconds


def _counted(
    place: int, heading: str, below: str, body: list[Row], numbers: Callable[[int], Array]
) -> TimeColumns | None:
    """A column of serial dates, Unix times or elapsed time, if its heading and its values say that it is one."""
    unit, words = _stated_unit(heading, below)
    is_time = bool(words & _ELAPSED_WORDS) and words <= _ELAPSED_WORDS | _OTHER_WORDS
    # T is a temperature, t_s may be one, h is a level and min a bound.
    is_time = is_time and not (heading.startswith("T") and words == {"t"} and not (unit and heading[-1] in ")]"))
    is_unit = unit is not None and not words and heading.isalpha() and len(heading) > 2 and heading.lower() != "min"
    if not (is_time or is_unit or TIME_HEADING.search(f"{heading} {below}")):
        return None
    texts, lines = [row.at(place) for row in body], [row.line for row in body]
    known = np.array([float(cell.replace(",", ".")) for cell in texts if _PLAIN.fullmatch(cell)])
    epoch = next((each for each in _EPOCHS if len(known) and each[0] < known.min() and known.max() < each[1]), None)
    if epoch is _EPOCHS[0] and (is_time or is_unit):  # 30000 may be seconds too
        is_fine = len(known) > 1 and np.median(np.abs(np.diff(known))) < 1
        epoch = epoch if is_fine and unit in (None, "day") else None
    if epoch is None:
        elapsed = _elapsed(known, unit)
        steps = np.diff(elapsed) * (-1 if is_newest_first(elapsed) else 1)
        # Under another heading, or where few of them rise, they are measurements.
        if not ((is_time and 10 * (steps < 0).sum() <= len(steps) + 5) or (is_unit and (steps > 0).all())):
            return None

    def read() -> Times:
        for k in [k for k, cell in enumerate(texts) if is_missing(cell)][:1]:
            raise InputError(f"line {lines[k]}: expected a time under {heading!r}, but found {texts[k]!r}")
        values = numbers(place)
        times = Times(values, np.zeros(len(values)), texts, lines, "elapsed", unit)
        if epoch is not None:
            seconds = values * epoch[2] + epoch[3]
            is_serial = epoch is _EPOCHS[0]
            # Serial dates are rounded.
            seconds = np.round(seconds) if is_serial and np.ptp(seconds) > 30 * len(seconds) else seconds
            return replace(times, clock=seconds, kind="dates", unit="second", has_zone=not is_serial)
        return replace(times, clock=_elapsed(values, unit))

    return TimeColumns([place], read, is_elapsed=epoch is None)
