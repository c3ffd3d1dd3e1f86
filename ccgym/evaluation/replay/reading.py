"""From a log to what a plant meets in a replay: where it starts, what is replaced, and which episodes count."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple, TypedDict

import numpy as np

from ccgym.envs.judge.judge import measured_steps
from ccgym.errors import InputError
from ccgym.evaluation.replay.loop import Recording, enters_through_disturbances, noise_left
from ccgym.evaluation.replay.residuals import disagreements, residuals_on
from ccgym.identification.kalman import interpolated
from ccgym.identification.plant import names_in, sensor_of, signal_names
from ccgym.identification.record import (
    LoggedData,
    check_headers,
    lasting,
    record_of,
    steps_fitted_on,
    time_of_first_row,
)
from ccgym.model.cost import is_charged_per_window
from ccgym.model.facts.in_words import listed
from ccgym.model.linalg import Array
from ccgym.model.parsing.files.logs import Log, read_log
from ccgym.model.scenario import Scenario

# An episode in which more than this share of the steps lack a value is not judged.
_MOST_MISSING = 0.1
_YEAR = 365.25 * 24 * 3600  # seconds
# The share of the episodes that a calibration searches on. It ends on a close result, so confirming takes more.
_SEARCHED = 0.4


class Replay(NamedTuple):
    """What was asked for."""

    log: Log
    headers: dict[str, str]  # by name
    cap: int | None  # on the episodes
    part: str | None = None  # of a calibration: search or confirmation

    @classmethod
    def of(cls, path: object, headers: object, cap: int | None) -> "Replay":
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"replay: expected the path of a log, but found a {type(path).__name__}")
        headers = {} if headers is None else headers
        if not isinstance(headers, Mapping) or not all(isinstance(t, str) for pair in headers.items() for t in pair):
            raise InputError(f"columns: expected a dict from names to headers, but found {headers!r}")
        return cls(read_log(path), dict(headers), cap)

    def flags(self) -> list[str]:
        words = ["--replay", self.log.where]
        for name, header in self.headers.items():
            words += ["--column", f"{name}={header}"]
        return words if self.cap is None else [*words, "--episodes", str(self.cap)]


class ReplaySummary(TypedDict):
    log: str
    columns: dict[str, str]
    cap: int | None
    part: str | None
    start: str | None  # the date and time of the loop's first step
    disturbances: list[str]  # that are the log's
    residuals: list[str]  # the readings whose residuals replace the plant's noise
    fitted_episodes: int  # of those that count, the ones with steps that the scenario was fitted on


class ReplayedLog(NamedTuple):
    recording: Recording
    summary: ReplaySummary
    notes: list[str]
    # With schedules for the whole loop:
    design: Scenario
    plant: Scenario


def read_replay(replay: Replay, plant: Scenario, design: Scenario) -> ReplayedLog:
    log, headers, system, steps = replay.log, replay.headers, plant.system, plant.steps
    sensor = sensor_of(plant, log, headers)
    names = names_in(plant, sensor)
    check_headers(headers, signal_names(plant) + sensor.names)
    disturbances = [name for name in names.disturbances if log.header(name, headers)]
    readings = sensor.names or (plant.outputs.names if plant.outputs else system.states)
    lacking = [name for name in (*names.inputs, *readings) if not log.header(name, headers)]
    if (lacking or not sensor.names) and not disturbances:
        raise InputError(
            f"{log.where}: expected a disturbance, or else all the inputs and readings, but found no column for "
            f"{', '.join([*names.disturbances, *lacking]) or 'an affine reading of the states'}. Its columns are "
            f"{listed(list(log.columns), most=12)}; name them with --column NAME=HEADER"
        )
    of_outputs = plant.outputs.equations if plant.outputs else None
    for name in [name for name in disturbances if of_outputs and name in of_outputs.expressions.names]:
        raise InputError(f"outputs.equations: expected none that read {name}, which the log replaces, but found one")
    has_residuals = bool(sensor.names) and not lacking
    used = names if has_residuals else names._replace(inputs=(), outputs=())
    record = record_of(log, used, system.dt, headers, plant.timetable.clock.time_unit)
    logged = np.isin(names.disturbances, disturbances)

    first = _first_row(record, plant, log)
    is_missing = np.isnan(np.hstack([record.u, record.d[:, logged], record.y])).any(axis=1)[first:]
    # A residual needs the next row's reading.
    is_whole = _whole_episodes(is_missing[: len(is_missing) - has_residuals], steps, record.place(first), log)
    counted = _chosen(np.flatnonzero(is_whole), replay)
    total = int(counted[-1] + 1) * steps
    design, plant = (lasting(scenario, total) for scenario in (design, plant))
    _check_episodes_are_alike(plant, total)
    rows = slice(first, first + total)

    errors = np.where(logged, record.d[rows] - plant.timetable.over("forecast", 0, total), 0.0)
    stated = _error_std(plant, total)
    standardised = errors[:, logged] / np.where(stated > 0, stated, np.nan)[:, logged]
    findings = list(disagreements("forecast errors", disturbances, standardised))
    # Across a long gap the forecast is a better guess than a line.
    errors[np.isnan(errors) & np.repeat(~is_whole, steps)[:total, None]] = 0.0
    for column in errors.T:
        column[:] = interpolated(column)
    w = v = None
    if has_residuals:
        found = residuals_on(plant, sensor, record, -first % plant.period if plant.period else -first)
        w = found.process[rows]
        v = found.sensor[first : first + total + 1] if plant.measurement else None
        findings += disagreements("one-step prediction errors", list(sensor.names), found.standardised[rows])
    else:
        noise_left(plant, logged)  # refuses now what cannot be replaced

    fitted = max(steps_fitted_on(scenario, log) for scenario in (design, plant))
    summary = ReplaySummary(
        log=log.where,
        columns=headers,
        cap=replay.cap,
        part=replay.part,
        start=record.place(first) if record.date(first) else None,
        disturbances=disturbances,
        residuals=list(sensor.names) if has_residuals else [],
        fitted_episodes=int(np.sum(first + counted * steps < fitted)),
    )
    notes = [
        *_on_what_is_replaced(summary, plant, lacking),
        *_on_fitting(summary, len(counted), fitted, record),
        *findings,
        *record.sampled.notes,
        *_on_time(plant, design, record, total),
    ]
    if gaps := int(np.sum(~is_whole[: counted[-1]])):
        notes.append(
            f"Episodes that are not judged, as over {_MOST_MISSING:.0%} of their steps lack a value: {gaps:,}."
        )
    seconds = record.sampled.step_seconds
    years = counted * steps * seconds / _YEAR if seconds and record.date(first) else None
    return ReplayedLog(Recording(logged, errors, w, v, counted, years), summary, notes, design, plant)


def start_in_phase(replay: Replay, plant: Scenario, origin: datetime | None) -> datetime | None:
    """The first time from the plant's `start` at which a period begins, going by the `start` that it had before."""
    log, start = replay.log, plant.start
    has_dates = any(source.series.times and source.series.times.kind != "elapsed" for source in plant.sources)
    if start is None and has_dates:  # files must meet the log at their own times
        start = log.start
    if start is None or start == origin or not plant.period or not log.start:
        return start
    sampled = log.sampled(list(log.columns)[:1], plant.system.dt, time_unit=plant.timetable.clock.time_unit)
    time = time_of_first_row(sampled, plant.period, origin) - time_of_first_row(sampled, None, start)
    return start + timedelta(seconds=-time % plant.period * (sampled.step_seconds or 0))


def _first_row(record: LoggedData, plant: Scenario, log: Log) -> int:
    """That of `start`, or else the first at which the period begins."""
    start = plant.start
    if start is not None and record.date(0):
        row = -time_of_first_row(record.sampled, None, start)
        if 0 <= row < len(record):
            return row
        if row > 0 or plant.timetable.rhythm.settled:
            span = f"from {record.place(0)} to {record.place(len(record) - 1)}"
            raise InputError(f"start: expected a time within {log.where}, {span}, but found {start}")
    return -time_of_first_row(record.sampled, plant.period, start) % plant.period if plant.period else 0


def _whole_episodes(is_missing: Array, steps: int, start: str, log: Log) -> Array:
    """For each episode that the rows fill, whether it has enough values to be judged."""
    count = len(is_missing) // steps
    if not count:
        raise InputError(
            f"{log.where}: expected an episode's {steps:,} steps from {start} on, but found {len(is_missing):,}; "
            "set fewer steps"
        )
    is_whole = is_missing[: count * steps].reshape(count, steps).mean(axis=1) <= _MOST_MISSING
    if not is_whole.any():
        raise InputError(f"{log.where}: in every episode, over {_MOST_MISSING:.0%} of the steps lack a value")
    return is_whole


def _chosen(episodes: Array, replay: Replay) -> Array:
    episodes = episodes[: replay.cap]
    split = max(round(_SEARCHED * len(episodes)), 1)
    if replay.part and len(episodes) < 2:
        raise InputError(f"{replay.log.where}: one episode cannot be split into a search and a confirmation")
    return {None: episodes, "search": episodes[:split], "confirmation": episodes[split:]}[replay.part]


def _check_episodes_are_alike(plant: Scenario, total: int) -> None:
    """Risks are counted by the step of an episode, so every episode must measure the same limits at each."""
    steps = plant.steps
    if steps % plant.horizon and (is_charged_per_window(plant.cost) or any(limit.tied for limit in plant.limits)):
        raise InputError(
            f"steps: a replay with limits or costs on whole horizons needs a multiple of {plant.horizon}, not {steps}"
        )
    measured = measured_steps(plant, total).reshape(total // steps, steps, -1)
    for place in np.flatnonzero((measured != measured[0]).any(axis=(0, 1))):
        raise InputError(
            f"steps: {plant.limits[place].label} applies at other steps in one episode of {steps:,} steps than in the "
            "next, so a replay cannot count its risk by step. Make steps a multiple of its period"
        )


def _error_std(plant: Scenario, total: int) -> Array:
    """(total, disturbances): of the forecast's error as the scenario states it, or 0 if that is not known."""
    noise = plant.noise
    variance = np.zeros((total, len(plant.system.disturbances)))
    if enters_through_disturbances(plant, "load"):
        return variance
    if enters_through_disturbances(plant, "noise"):
        if plant.uses("noise.intensity") or noise.means.any() or noise.stacked_factor is not None:
            return variance
        variance += np.sum(noise.source.factor**2, axis=1)
    if noise.forecast_error is not None:
        variance += noise.forecast_error.std.over(0, total) ** 2
    return np.sqrt(variance)


def _on_what_is_replaced(summary: ReplaySummary, plant: Scenario, lacking: list[str]) -> Iterator[str]:
    start = f" from {summary['start']}" if summary["start"] else ""
    yield (
        f"One unbroken loop ran through {summary['log']}{start}. Its episodes are not independent. The intervals allow "
        "for that, and are approximate."
    )
    if summary["disturbances"]:
        yield f"The log's {listed(summary['disturbances'])} replaced the forecast and its error."
    if others := [name for name in plant.system.disturbances if name not in summary["disturbances"]]:
        error = "is left to the residuals" if summary["residuals"] else "is drawn"
        yield f"The log has no column for {listed(others)}. There the forecast is used, and its error {error}."
    if summary["residuals"]:
        yield f"The model's residuals on {listed(summary['residuals'])} replaced the plant's noise."
    elif plant.measurement or noise_left(plant, np.ones(len(plant.system.disturbances), bool)).step(0).direct.any():
        why = f", as the log has no column for {listed(lacking)}" if lacking else ""
        yield f"The plant's own noise is drawn from the seed{why}."
    if plant.parameters.uncertain:
        yield "Uncertain parameters keep their values in a replay, and are not drawn."


def _on_fitting(summary: ReplaySummary, episodes: int, fitted_steps: int, record: LoggedData) -> Iterator[str]:
    if count := summary["fitted_episodes"]:
        advice = "replay another log"
        if fitted_steps < len(record) - 1 and record.date(0):
            advice = f"the rest of the log begins at {record.place(fitted_steps)}, so set start to a later time"
        yield (
            f"The scenario was fitted on this log, on {count:,} of these {episodes:,} episodes. That flatters the "
            f"verdict; {advice}."
        )


def _on_time(plant: Scenario, design: Scenario, record: LoggedData, total: int) -> Iterator[str]:
    rhythm = plant.timetable.rhythm
    if not record.date(0) and (plant.start or rhythm.cycle > 1):
        yield "The log has no dates, so its first row is taken for the scenario's time 0."
    elif plant.start and plant.period and time_of_first_row(replace(record.sampled, start=plant.start), plant.period):
        yield f"A list over the period has its first row at {plant.start:%A %H:%M}, the time of start."
    if plant.steps % rhythm.cycle:
        yield (
            f"Episodes of {plant.steps:,} steps begin at different phases of the period of {rhythm.cycle:,}, so the "
            "verdict averages over those. Figures show the first episode's schedules."
        )
    for settled in sorted({scenario.timetable.rhythm.settled for scenario in (plant, design)}):
        if 0 < settled < total - 1:
            yield f"Schedules end at step {settled:,} of the replay's {total:,}, and keep their last values from there."
