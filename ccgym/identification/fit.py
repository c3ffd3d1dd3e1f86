"""The steps of a fit: read the log, set a part aside, fit the rest, and try the written scenario on both."""

import tomllib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ccgym.errors import InputError
from ccgym.identification import validation
from ccgym.identification.forecasts import LEAST_VALUES
from ccgym.identification.from_log import Draft, Estimated, as_name, from_log
from ccgym.identification.from_model import Model, from_model, without_forecast
from ccgym.identification.grey_box import guessed
from ccgym.identification.plant import names_in, own_noise, plain_model, sensor_of, signal_names, signals_of, with_noise
from ccgym.identification.record import (
    LoggedData,
    Names,
    check_headers,
    check_schedules_cover,
    fitted_on,
    lasting,
    record_of,
    time_of_first_row,
)
from ccgym.identification.scenario_file import comment, table
from ccgym.identification.validation import FittedColumn
from ccgym.model.parsing.files.logs import Log
from ccgym.model.parsing.files.timestamps import DAY
from ccgym.model.parsing.reading import scenario_in
from ccgym.model.scenario import Scenario

Holdout = float | str | date
_LEAST_VALUES = 20
# A day of more steps than this is no period unless it is asked for.
_LONGEST_DAY = 1440


@dataclass(frozen=True, eq=False)
class Fit:
    """What `ccgym.fit` found. `summary()` is what `--json` prints."""

    scenario: Scenario
    text: str  # the scenario's file
    parameters: dict[str, Estimated]
    gains: dict[str, dict[str, Estimated]]
    notes: list[str]
    record: LoggedData
    fitted_steps: int
    outputs: list[FittedColumn]
    forecasts: list[FittedColumn]

    @property
    def order(self) -> int:
        return self.scenario.system.n

    @property
    def delay(self) -> list[int]:
        return self.scenario.system.delay.tolist()

    @property
    def held_out_steps(self) -> int:
        return len(self.record) - self.fitted_steps

    @property
    def holdout(self) -> dict[str, validation.FitScore]:
        return self.scores(self.outputs, held_out=True)

    def scores(self, traces: list[FittedColumn], held_out: bool) -> dict[str, validation.FitScore]:
        rows = slice(self.fitted_steps, None) if held_out else slice(self.fitted_steps)
        return {trace.name: trace.part(rows).score() for trace in traces if self.held_out_steps or not held_out}

    def summary(self) -> dict[str, Any]:
        def plain(records: Mapping[str, Any]) -> dict[str, Any]:
            return {name: record._asdict() for name, record in records.items()}

        return {
            "order": self.order,
            "delay": self.delay,
            "dt": self.scenario.system.dt,
            "parameters": plain(self.parameters),
            "gains": {output: plain(gains) for output, gains in self.gains.items()},
            "fitted_steps": self.fitted_steps,
            "held_out_steps": self.held_out_steps,
            "holdout": plain(self.holdout),
            "fitted": plain(self.scores(self.outputs, held_out=False)),
            "forecast_holdout": plain(self.scores(self.forecasts, held_out=True)),
            "notes": self.notes,
        }


@dataclass(frozen=True)
class Job:
    """What both kinds of fit are given."""

    log: Log
    headers: Mapping[str, str]
    holdout: Holdout
    time_unit: str | None  # where there is no model to say it
    path: Path  # of the scenario, written or not
    report: Callable[[str], None]

    def without_model(self, wanted: Names, order: int | None, dt: float | None, period: int | None) -> Fit:
        names = Names(*(tuple(map(as_name, group)) for group in wanted))
        everyone = [name for group in names for name in group]
        check_headers(self.headers, [name for group in wanted for name in group] + everyone)
        headers = {}
        for name, written in zip(everyone, (name for group in wanted for name in group)):
            written = name if name in self.headers else written
            self.log.column(written, self.headers)
            headers[name] = self.log.header(written, self.headers) or ""
        if len(set(headers.values())) < len(everyone):
            raise InputError(
                f"expected a column and a name of its own for each signal, but found {', '.join(everyone)}"
            )
        job = replace(self, headers=headers)
        whole, fitted, rows = job._split(names, dt)
        period = period or _day(fitted)
        time = time_of_first_row(whole.sampled, period)
        return job._finished(from_log(fitted, order, period, time, self.report), whole, fitted, rows, time)

    def with_model(self, model: Model) -> Fit:
        scenario, log = model.scenario, self.log
        sensor = sensor_of(scenario, log, self.headers)
        names, system = names_in(scenario, sensor), scenario.system
        check_headers(self.headers, signal_names(scenario) + names.outputs)
        has_readings = any(log.header(name, self.headers) for name in names.outputs)
        if not has_readings and (guessed(scenario) or not without_forecast(scenario)):
            log.column((names.outputs or signal_names(scenario))[0], self.headers)
            raise InputError(f"{log.where}: expected a state, or an affine output of the states, but found neither")
        for name in [*(names.inputs if has_readings else ()), *without_forecast(scenario)]:
            log.column(name, self.headers)
        job = replace(self, time_unit=scenario.timetable.clock.time_unit)
        whole, fitted, rows = job._split(names if has_readings else Names((), names.disturbances, ()), system.dt)
        time = time_of_first_row(whole.sampled, scenario.period, scenario.start)
        if has_readings:
            model = model._replace(scenario=lasting(scenario, time + len(whole)))
            check_schedules_cover(model.scenario, whole, time)
        return self._finished(from_model(model, sensor, fitted, time, self.report), whole, fitted, rows, time)

    def _split(self, names: Names, dt: float | None) -> tuple[LoggedData, LoggedData, int]:
        """The whole log, the part that is fitted, and how many of the file's rows that has."""
        log = self.log
        whole = record_of(log, names, dt, self.headers, self.time_unit)
        cut = rows = self._cut(whole)
        if log.times is not None:
            rows = int(np.searchsorted(log.times, log.times[-1] * (cut / len(whole)), side="right"))
        # Sampled again without the later rows, so that no interpolation reaches into them.
        blank = {name: np.where(np.arange(len(column)) < rows, column, np.nan) for name, column in log.columns.items()}
        fitted = record_of(replace(log, columns=blank), names, dt, self.headers, self.time_unit).first(cut)
        for name, column in zip(sum(names, ()), np.hstack([fitted.u, fitted.d, fitted.y]).T):
            if log.header(name, self.headers) and (count := np.isfinite(column).sum()) < _LEAST_VALUES:
                found = f"{count} in its {cut:,} steps"
                raise InputError(
                    f"expected at least {_LEAST_VALUES} values of {name} in the fitted part, but found {found}"
                )
        return whole, fitted, rows

    def _cut(self, record: LoggedData) -> int:
        share: Any = self.holdout
        if isinstance(share, str) and share.strip().replace(".", "", 1).isdecimal():
            share = float(share)
        try:
            if isinstance(share, str | date):
                return record.sampled.step_at(str(share))
        except InputError as error:
            raise InputError(f"holdout: {error}") from None
        if not isinstance(share, Real) or not 0 <= float(share) < 1:
            raise InputError(f"holdout: expected a share from 0 to below 1, such as 0.3, or a date, but found {share}")
        return len(record) - round(float(share) * len(record))

    def _finished(self, draft: Draft, whole: LoggedData, fitted: LoggedData, rows: int, time: int) -> Fit:
        """Every figure is that of the scenario as it is written."""
        headers = [header for name in sum(whole.names, ()) if (header := self.log.header(name, self.headers))]
        source = fitted_on(self.log, headers, rows, len(fitted))
        text = comment(f"Written by ccgym fit from the first {len(fitted):,} steps of {source['log']}.") + draft.text
        text += table("fitted_on", "A replay tells by this whether its log was fitted on.", source)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the model's were shown as it was read
            scenario = scenario_in(self.path, text, tomllib.loads(text))
            outputs = self._output_traces(scenario, whole, fitted, time) if whole.names.outputs else []

        notes, forecasts = [*whole.sampled.notes, *draft.notes], []
        if outputs:
            notes += [*validation.excitation(fitted), *validation.unstable_draws(scenario)]
            notes += validation.lost_predictions(outputs, whole) if scenario.system.step else ()
        if not draft.converged:
            notes.append("The search for the likeliest model had not settled when it ended; a better one may exist.")
        if draft.forecast is not None:
            d = whole.d[:, [whole.names.disturbances.index(name) for name in draft.forecast_names]]
            parts = (d, *draft.forecast.predictions(d, time))
            forecasts = [
                FittedColumn(name, *(part[:, k] for part in parts)) for k, name in enumerate(draft.forecast_names)
            ]
            for name in np.array(draft.forecast_names)[~draft.forecast.follows_period]:
                notes.append(
                    f"The forecast of {name} is constant: the fitted part has under {LEAST_VALUES} periods of it."
                )
        notes += [note for trace in outputs for note in validation.misfit(trace, fitted)]
        notes += [note for trace in outputs + forecasts for note in validation.disagreement(trace, len(fitted))]
        return Fit(scenario, text, draft.parameters, draft.gains, notes, whole, len(fitted), outputs, forecasts)

    def _output_traces(
        self, scenario: Scenario, whole: LoggedData, fitted: LoggedData, time: int
    ) -> list[FittedColumn]:
        scenario = lasting(scenario, time + len(whole))
        sensor = sensor_of(scenario, self.log, self.headers)
        model = with_noise(plain_model(scenario, sensor, time, len(whole)), own_noise(scenario))
        before, everything = (signals_of(scenario, part, time) for part in (fitted, whole))
        traces = validation.output_traces(model, before, everything, whole.names.outputs)
        return [trace for trace in traces if np.isfinite(trace.measured).any()]


def _day(record: LoggedData) -> int | None:
    """Its steps, where the log has disturbances at known times of enough days."""
    if not (record.names.disturbances and record.sampled.start and record.sampled.step_seconds):
        return None
    steps = DAY / record.sampled.step_seconds
    is_whole = abs(steps - round(steps)) < 1e-6 * steps
    longest = min(_LONGEST_DAY, len(record) / LEAST_VALUES)
    return round(steps) if is_whole and 2 <= round(steps) <= longest else None
