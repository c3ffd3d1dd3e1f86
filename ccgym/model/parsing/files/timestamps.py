"""Dates and times in their usual spellings, as seconds."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from ccgym.errors import InputError
from ccgym.model.linalg import Array
from ccgym.model.parsing.files.resampling import JITTER, UNITS, usual_spacing

DAY, HOUR = UNITS["day"], UNITS["hour"]
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)"
    rf"|\d\d?(st|nd|rd|th|\.)?[- ]?{_MONTH}[- ,]*(\d{{4}}|\d\d)|{_MONTH} \d\d?(st|nd|rd|th)?,? \d{{4}}"
    r"|\d\d/\d\d(?= +\d\d:)"
)
_TIME = r"(?P<hour>\d{1,3}):(?P<minute>\d\d)(:(?P<second>\d\d([.,]\d+)?))?\s*(?P<half>[ap]\.?m\.?(?![a-z]))?"
_ZONE = r"\(?(?P<zone>[a-z]{1,4})?\)?\s*((?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
_STAMP = re.compile(
    rf"((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?=\w)(?P<date>{_DATE})?[ T,_]*({_TIME}\s*{_ZONE})?", re.IGNORECASE
)
COMPACT = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(?:[ T:_]?([01]\d|2[0-4]):?([0-5]\d)?:?([0-5]\d)?(Z?))?"
)
_DURATION = re.compile(r"(\d+) days?,? (\d\d?:[\d:.]+)")
# Between the start and the end of an interval. A bare hyphen before a time is an offset, if there is a date.
_UNTIL = re.compile(r"\s+(?:[-\u2013]|to)\s+(?=\d)|\u2013(?=\d)|(?:(?<=^\d\d:\d\d)|(?<=^\d:\d\d))-(?=\d\d?:\d\d$)")
# Hours ahead of UTC. CST, IST and others stand for several zones.
_OFFSETS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_OFFSETS |= {"EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_OFFSETS |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
# In a heading these stand for a region's clock, in summer too.
_REGIONS = {
    "CES?T|MES?Z": "Europe/Berlin",
    "EES?T": "Europe/Helsinki",
    "WET|BST": "Europe/London",
    "E[DP]T": "America/New_York",
    "C[DP]T": "America/Chicago",
    "M[DP]T": "America/Denver",
    "P[DP]T": "America/Los_Angeles",
}
_ORIGIN = datetime(1970, 1, 1)


@dataclass(frozen=True, eq=False)
class Times:
    """Of a table's rows."""

    clock: Array  # as the clock showed them, in seconds from 1970 or from midnight; without a unit, as written
    ahead: Array  # the seconds by which the clock is ahead of UTC, or else of its own winter time
    texts: Sequence[str]
    lines: Sequence[int]
    kind: str  # "dates", "typical year", "times of day" or "elapsed"
    unit: str | None = "second"  # in which they are written
    has_zone: bool = False
    doubt: str = ""  # why the dates may be other ones
    shifts: tuple[float, ...] = ()  # by how much, where the other readings keep the spacing
    counted: str = "line"

    @property
    def seconds(self) -> Array:
        return self.clock - self.ahead

    def of_rows(self, rows: Array) -> "Times":
        texts, lines = [self.texts[k] for k in rows], [self.lines[k] for k in rows]
        return replace(self, clock=self.clock[rows], ahead=self.ahead[rows], texts=texts, lines=lines)

    def span(self, length: float) -> str:
        return span(length) if self.unit else f"{length:.6g}"


class _Parts(NamedTuple):
    date: str
    time: float
    zone: str
    offset: float | None


def is_stamp(cell: str) -> bool:
    """Whether it can only be a date, a time or an interval of them. 2024010523 may be a number too."""
    return not cell.isdigit() and _parts(cell) is not None


def moment(seconds: float) -> datetime:
    return _ORIGIN + timedelta(seconds=float(seconds))


def seconds_of(when: datetime) -> float:
    """On its own clock."""
    return (when.replace(tzinfo=None) - _ORIGIN).total_seconds()


def as_moment(value: object) -> datetime:
    try:
        return datetime.fromisoformat(str(value).strip())
    except ValueError:
        raise InputError(f"expected a date such as 2024-03-31 or 2024-03-31 06:00, but found {value!r}") from None


def span(seconds: float) -> str:
    name, unit = next(((name, unit) for name, unit in UNITS.items() if seconds >= 0.999 * unit), ("second", 1.0))
    count = f"{seconds / unit:.4g}"
    return f"{count} {name}{'' if count == '1' else 's'}"


def is_newest_first(seconds: Array) -> bool:
    return bool(np.sign(np.diff(seconds)).sum() < 0)


def uneven(seconds: Array, jitter: float = JITTER) -> Array:
    """The rows after which the next does not come at the usual spacing."""
    gaps, usual = np.diff(seconds), usual_spacing(seconds)
    return np.flatnonzero((gaps <= 0) | (np.abs(gaps - usual) > jitter * usual) & (usual > 0))


def read_stamps(texts: Sequence[str], lines: Sequence[int], counted: str = "line") -> Times:
    """Of an interval, its start. Whether the day, the month or the year comes first shows in which reading is even."""
    parts = [part for part in map(_parts, texts) if part]
    has_dates = any(part.date for part in parts)
    if len(parts) < len(texts) or (has_dates and not all(part.date for part in parts)):
        k = next(k for k, part in enumerate(map(_parts, texts)) if not part or (has_dates and not part.date))
        raise InputError(f"{counted} {lines[k]}: expected a timestamp, but found {texts[k][:40]!r}")
    of_day = np.array([part.time for part in parts])
    # Where offsets keep changing, as in 01:00-02:00, they are the ends of intervals.
    offsets = {part.offset for part in parts}
    has_zone = None not in offsets and len(offsets) <= 3 and not all(map(_ends_soon, parts))
    ahead = np.array([part.offset if has_zone else _summer_hour(part.zone) for part in parts])
    times = Times(of_day, ahead, texts, lines, "times of day", has_zone=has_zone, counted=counted)
    if not has_dates:
        return replace(times, clock=past_midnight(of_day))
    written = [part.date for part in parts]
    readings, failures = [], []
    for order in ("dmy", "mdy", "ymd"):
        days = {text: _day(text, order) for text in set(written)}
        if None in days.values():
            failures.append(next(k for k, text in enumerate(written) if days[text] is None))
        else:
            readings.append(_dated(times, np.array([days[text] for text in written])))
        if all(text[:4].isdigit() for text in days):
            break
    if not readings:
        k = max(failures)
        raise InputError(f"{counted} {lines[k]}: expected a timestamp, but found {texts[k][:40]!r}")
    return _likeliest(readings, is_dotted="." in written[0])


def past_midnight(seconds: Array) -> Array:
    """Times of day alone start again at midnight."""
    steps = np.diff(seconds, prepend=seconds[0])
    way = -1 if len(seconds) > 2 and is_newest_first(seconds) else 1
    return seconds + way * DAY * np.cumsum(way * steps < -DAY / 2)


def in_zone(times: Times, heading: str) -> tuple[Times, Array]:
    """The times in the zone that their heading names, if any, and which of them that zone's clocks skip."""
    from dateutil import tz

    skipped = np.zeros(len(times.clock), bool)
    if times.has_zone or times.kind != "dates":
        return times, skipped
    regions = [region for names, region in _REGIONS.items() if re.search(rf"(?<![A-Z])({names})(?![A-Z])", heading)]
    zone = next(filter(None, map(tz.gettz, re.findall(r"[A-Z][a-z]+(?:/[A-Z]\w+)+", heading) + regions)), None)
    if zone is None:
        names = "|".join(name for name in _OFFSETS if name != "Z")
        found = re.search(rf"(?<![A-Z])({names}|(?<![a-z])utc)(?![A-Za-z]) ?([-+]\d\d?(:?\d\d)?)?", heading)
        stated = _parts(f"0:00 {found[1]}{found[2] or ''}") if found else None
        if stated is not None:
            times = replace(times, ahead=np.full(len(skipped), stated.offset), has_zone=True)
        return times, skipped
    hours, which = np.unique(times.clock // HOUR, return_inverse=True)
    noons = {day: zone.utcoffset(moment(day * DAY + DAY / 2)) for day in np.unique([hours // 24 - 1, hours // 24])}
    offsets = np.zeros((len(hours), 3))
    for k, hour in enumerate(hours):
        offsets[k, :2] = noons[hour // 24].total_seconds()
        if noons[hour // 24] != noons[hour // 24 - 1]:
            local = moment(hour * HOUR).replace(tzinfo=zone)
            offsets[k, :2] = [zone.utcoffset(local.replace(fold=fold)).total_seconds() for fold in (0, 1)]
            offsets[k, 2] = not tz.datetime_exists(local)
    # An hour that the clocks repeat is the later one once they have gone back.
    way = -1 if is_newest_first(times.clock) else 1
    rising = times.clock[::way]
    is_again = np.append(False, rising[1:] <= np.maximum.accumulate(rising)[:-1])[::way]
    return replace(times, ahead=offsets[which, is_again.astype(int)], has_zone=True), offsets[which, 2] > 0


def across_clock_changes(times: Times, where: str, *, has_gaps: bool) -> Times:
    """Without a zone, an hour that is skipped or repeated on a night when clocks change is taken for daylight saving.

    Where rows may be missing, a skipped hour alone is a gap.
    """
    if times.has_zone or times.ahead.any() or times.kind == "elapsed" or len(times.clock) < 3:
        return times
    jumps = np.diff(times.clock) - usual_spacing(times.clock)
    ahead = np.zeros(len(times.clock))
    after_a_jump = np.flatnonzero(np.abs(np.abs(jumps) - HOUR) < 1) + 1
    rows = [row for row in after_a_jump.tolist() if _may_change_at(times, row)]
    for row in rows:
        ahead[row:] += np.sign(jumps[row - 1]) * HOUR
    if np.ptp(ahead) != HOUR or (has_gaps and (np.diff(ahead) >= 0).all()):
        return times
    places = " and ".join(f"{times.counted} {times.lines[row]}" for row in rows)
    warnings.warn(
        f"{where}: the hour that is skipped or repeated at {places} is taken for a change of the clocks. If it is "
        "one, name the zone in the column's heading, as in 'time (Europe/Berlin)'; if not, mend the rows",
        stacklevel=2,
    )
    return replace(times, ahead=ahead - ahead.min())


def _may_change_at(times: Times, row: int) -> bool:
    when = moment(times.clock[row])
    if times.kind == "times of day":  # a few days of them are a pattern, not a record
        return when.hour <= 4 and np.ptp(times.clock) > 7 * DAY
    # Where a day's hours are numbered to 23 or 25, the change shows at its end.
    is_sunday = when.weekday() == 6 or (when.weekday(), when.hour) == (0, 0) or times.kind == "typical year"
    return when.month in (3, 4, 9, 10, 11) and when.hour <= 4 and is_sunday


def _parts(text: str) -> _Parts | None:
    match = _STAMP.fullmatch(text)
    if (not match or match["sign"] == "-") and (until := _UNTIL.search(text)):
        return _parts(text[: until.start()]) if _STAMP.fullmatch(text, until.end()) else None
    if not match or not (match["date"] or match["hour"]):
        if (duration := _DURATION.fullmatch(text)) and (rest := _parts(duration[2])):
            return rest._replace(time=rest.time + DAY * int(duration[1]))
        compact = COMPACT.fullmatch(text)
        return compact and _parts("{}-{}-{} {}:{}:{}".format(*compact.groups("00")[:6]) + (compact[7] or ""))
    day, hour, minute, second, half, zone = match.group("date", "hour", "minute", "second", "half", "zone")
    hours = int(hour or 0) % 12 + 12 * (half[0] in "pP") if half else int(hour or 0)
    time = HOUR * hours + 60 * int(minute or 0) + float((second or "0").replace(",", "."))
    zone = (zone or "").upper()
    offset = HOUR * _OFFSETS[zone] if zone in _OFFSETS else None
    if match["sign"]:
        offset = float(f"{match['sign']}1") * (HOUR * int(match["hours"]) + 60 * int(match["minutes"] or 0))
    return _Parts(day or "", time, zone, offset)


def _ends_soon(part: _Parts) -> bool:
    return not part.zone and part.offset is not None and 0 < -part.offset - part.time <= HOUR


def _summer_hour(zone: str) -> float:
    return HOUR if zone.endswith("DT") or zone in ("CEST", "EEST", "WEST", "BST", "MESZ") else 0.0


def _day(text: str, order: str) -> tuple[int, int, int] | None:
    """The year, the month and the day. The year is 0 if there is none."""
    numbers = re.findall(r"\d+", text)
    if name := re.search(_MONTH, text.lower()):
        fields = {"d": numbers[0], "m": str(_MONTHS.index(name[1]) + 1), "y": numbers[1]}
    elif len(numbers) == 2:
        fields = dict(zip(order.replace("y", ""), numbers))
    else:
        fields = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers))
    year, month, day = (int(fields.get(field, 0)) for field in "ymd")
    if len(fields.get("y", "")) in (1, 2):
        year += 2000 if year < 69 else 1900
    try:
        date(year or 2000, month, day)
    except ValueError:
        return None
    return year, month, day


def _dated(times: Times, days: Array) -> Times:
    """In a typical year each month comes from a year of its own, or there is no year."""

    def on(years: Array) -> Array:
        months = (12 * (years - 1970) + days[:, 1] - 1).astype("datetime64[M]")
        return DAY * (months.astype("datetime64[D]").astype(int) + days[:, 2] - 1) + times.clock

    has_leap_day = ((days[:, 1] == 2) & (days[:, 2] == 29)).any()
    new_years = np.cumsum(np.diff(days[:, 1], prepend=0) == -11)
    typical = on((2000 if has_leap_day else 2001) + new_years)
    joins = np.flatnonzero(np.diff(days[:, 0]) != np.diff(new_years))
    steps = np.diff(typical)[joins]
    if not days[:, 0].any() or (len(joins) and ((days[joins + 1, 2] == 1) & (steps > 0) & (steps <= DAY)).all()):
        return replace(times, clock=typical, kind="typical year")
    return replace(times, clock=on(days[:, 0]), kind="dates")


def _likeliest(readings: list[Times], is_dotted: bool) -> Times:
    def faults(times: Times) -> tuple[bool, int]:
        if len(times.clock) < 2:
            return False, 0
        seconds = -times.seconds if is_newest_first(times.seconds) else times.seconds
        return usual_spacing(seconds) > 300 * DAY, len(uneven(seconds))

    fewest = min(map(faults, readings))
    best, *others = sorted((each for each in readings if faults(each) == fewest), key=lambda each: np.ptp(each.clock))
    # With dots, the day comes first.
    if is_dotted and best is readings[0]:
        return best
    for other in others:
        for k in np.flatnonzero(other.clock != best.clock)[:1]:
            either = " or ".join(f"{moment(each.clock[k]):%d %B %Y}" for each in (best, other))
            doubt = f"{best.counted} {best.lines[k]}: {best.texts[k]!r} may be {either}; write dates as 2024-03-31"
            apart = [each.clock - best.clock for each in others]
            shifts = () if np.ptp(apart, axis=1).any() else tuple({each[0] for each in apart} | {0.0})
            return replace(best, doubt=doubt, shifts=shifts)
    return best


def check_rising(times: Times) -> None:
    for k in np.flatnonzero(np.diff(times.seconds) <= 0)[:1]:
        _refuse(times, k, "timestamps that rise", "put the rows in order, with one for each time")


def check_even(times: Times) -> None:
    # Elapsed times are often rounded, as 0.08, 0.17 and 0.25 hours are.
    seconds, jitter = times.seconds, 0.2 if times.kind == "elapsed" else JITTER
    usual = usual_spacing(seconds)
    expected = f"timestamps {times.span(usual)} apart" if usual > 0 else "timestamps that rise evenly"
    advice = "rows are read one per step, so put them in order, with one for every step, or use resample"
    for k in uneven(seconds, jitter)[:1]:
        _refuse(times, k, expected, advice)
    drift = np.abs(seconds - np.linspace(seconds[0], seconds[-1], len(seconds)))
    if drift.max() > usual / 2 and times.kind == "elapsed":
        _refuse(times, int(drift.argmax()), expected, advice)


def _refuse(times: Times, k: int, expected: str, advice: str) -> None:
    gap = times.seconds[k + 1] - times.seconds[k]
    fault = "repeats a time" if gap == 0 else "goes back" if gap < 0 else f"is {times.span(gap)} later"
    found = f"{times.texts[k + 1]!r}, after {times.texts[k]!r}, {fault}"
    raise InputError(f"{times.counted} {times.lines[k + 1]}: expected {expected}, but {found}; {advice}")
