"""A user's model, completed from a log."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomlkit
from scipy.linalg import block_diag

from ccgym.errors import InputError
from ccgym.identification.forecasts import fit_forecast
from ccgym.identification.from_log import Draft, Estimated
from ccgym.identification.grey_box import GreyBox, fit_model, guessed, has_intensity
from ccgym.identification.plant import Sensor, check_filterable
from ccgym.identification.record import LoggedData
from ccgym.identification.scenario_file import (
    by_name,
    correlation_table,
    forecast_error_tables,
    forecast_table,
    inline,
    move_paths,
    numbers,
    rounded,
    schedules,
    spelling,
    table,
)
from ccgym.identification.validation import doubtful_parameters
from ccgym.model.parsing.arrays import correlation_matrix
from ccgym.model.parsing.files.text import read_text
from ccgym.model.parsing.reading import decoded, scenario_in
from ccgym.model.scenario import Scenario

ModelSource = str | os.PathLike[str] | Scenario | Mapping[str, Any]


class Model(NamedTuple):
    scenario: Scenario  # without noise, if the model gives none
    has_noise: bool
    document: tomlkit.TOMLDocument  # whose files are found from the folder that is written to


def read_model(source: ModelSource, folder: Path, time_unit: str | None) -> Model:
    if isinstance(source, Scenario | Mapping):
        text, keys, path = "", source.to_dict() if isinstance(source, Scenario) else dict(source), Path("model")
    else:
        path = Path(os.path.expanduser(source))
        text = read_text(path, warn_of_guess=True)
        keys = decoded(path, text)
    has_noise = not isinstance(keys, Mapping) or keys.get(spelling(keys, "noise")) is not None
    scenario = scenario_in(path, text, keys if has_noise else {**keys, spelling(keys, "noise"): {"std": 0}})
    try:
        document = tomlkit.parse(text) if text else None
    except tomlkit.exceptions.TOMLKitError:  # JSON, or pasted signs that the reader mends
        document = None
    if document is None:
        plain = {key: value for key, value in scenario.to_dict().items() if has_noise or key != "noise"}
        try:
            document = tomlkit.parse(tomlkit.dumps(plain))
        except tomlkit.exceptions.TOMLKitError:
            raise InputError("expected a model that a file can hold, but found a Python function in it") from None
    elif path.parent.resolve() != folder.resolve():
        move_paths(document, path.parent, folder)
    if time_unit and scenario.timetable.clock.time_unit is None:
        scenario = scenario.replace(system={"time_unit": time_unit})
        _table_in(document, "system")["time_unit"] = time_unit
    elif time_unit and time_unit != (stated := scenario.timetable.clock.time_unit):
        raise InputError(f"time_unit: expected {stated}, as the model says, but found {time_unit}")
    return Model(scenario, has_noise, document)


def without_forecast(scenario: Scenario) -> list[str]:
    stated = scenario.given["system"].get("forecast", {})
    return [name for name in scenario.system.disturbances if isinstance(stated, Mapping) and name not in stated]


def from_model(model: Model, sensor: Sensor, record: LoggedData, time: int, report: Callable[[str], None]) -> Draft:
    scenario, document, draft = model.scenario, model.document, Draft()
    document.pop(spelling(document, "fitted_on"), None)
    tables = ""
    if np.isfinite(record.y).any():
        check_filterable(scenario)
        if scenario.system.stated_n < scenario.system.n:
            raise InputError("outputs: expected no dead time on them in a fit; give each input's in system.delay")
        found = fit_model(scenario, sensor, record, time, not model.has_noise, report)
        draft.converged = found.converged
        document[spelling(document, "x0")] = by_name(scenario.system.states, found.x0, 8)
        tables += _noise_tables(scenario, sensor, found) + _write_parameters(model, found, draft)
    elif not model.has_noise:
        tables += table("noise", "The log has no state or output to fit this on.", {"std": 0})
        draft.notes.append("The log has no state or output of the plant, which is so given no noise of its own.")

    names, everyone = without_forecast(scenario), scenario.system.disturbances
    if names:
        draft.forecast_names = names
        draft.forecast = fit_forecast(record.d[:, [everyone.index(name) for name in names]], scenario.period, time)
        system = _table_in(document, "system")
        if not isinstance(system, tomlkit.items.InlineTable) and spelling(system, "forecast") not in system:
            tables += forecast_table(spelling(document, "system"), names, draft.forecast)
        else:
            system.setdefault(spelling(system, "forecast"), {}).update(schedules(names, draft.forecast.mean))
    if "forecast_error" not in scenario.given and str(scenario.given["noise"].get("through")) != "E":
        tables += forecast_error_tables(names, draft.forecast, everyone) if draft.forecast else ""
        for name in [name for name in everyone if name not in names]:
            draft.notes.append(f"The model has a forecast of {name} and no [forecast_error], so it is taken as exact.")
    draft.text = tomlkit.dumps(document).replace("\r\n", "\n").rstrip("\n") + "\n" + tables
    return draft


def _table_in(document: Any, key: str) -> Any:
    return document[spelling(document, key)]


def _noise_tables(scenario: Scenario, sensor: Sensor, found: GreyBox) -> str:
    tables, states, outputs = "", scenario.system.states, scenario.outputs
    if found.noise is not None:
        is_continuous = has_intensity(scenario)
        key, sizes = ("intensity", found.noise) if is_continuous else ("std", np.sqrt(found.noise))
        tables += table("noise", "Fitted: what moves each state besides.", {key: by_name(states, sizes)})
    if found.sensor_noise is not None:
        std = np.sqrt(found.sensor_noise)
        if outputs and outputs.names == sensor.names:
            keys = {"std": by_name(sensor.names, std)}
        else:
            keys = {"C": numbers(found.sensor.C, 17), "offset": numbers(found.sensor.offset, 17), "std": numbers(std)}
        tables += table("measurement", f"Fitted: controllers see {', '.join(sensor.names)}, with this noise.", keys)
    return tables


def _write_parameters(model: Model, found: GreyBox, draft: Draft) -> str:
    """Into the model's own table. Returns that of their correlation."""
    scenario, document, names = model.scenario, model.document, list(found.values)
    stated = {}
    for place, (name, keys) in enumerate(guessed(scenario).items()):
        low, high = keys.get("low", keys.get("min", -np.inf)), keys.get("high", keys.get("max", np.inf))
        value, std = min(max(rounded(found.values[name]), low), high), rounded(found.covariance[place, place] ** 0.5, 6)
        bounds = {key: end for key, end in (("min", low), ("max", high)) if np.isfinite(end)}
        stated[name] = {"value": value, "std": std} | bounds
        draft.parameters[name] = Estimated(value, None if found.undetermined[place] else std)
        _table_in(document, "parameters")[name] = inline(stated[name] if std else {"value": value} | bounds)
    draft.notes += doubtful_parameters(stated, [name for name, is_open in zip(names, found.undetermined) if is_open])

    spread = found.covariance
    if names and (old := scenario.given.get("parameter_correlation")):
        kept = [place for place, name in enumerate(old["names"]) if name not in names]
        between = correlation_matrix("parameter_correlation.matrix", old["matrix"], len(old["names"]))
        names, spread = names + [old["names"][place] for place in kept], block_diag(spread, between[np.ix_(kept, kept)])
        del document[spelling(document, "parameter_correlation")]
    return correlation_table(names, spread)
