"""The text of a fitted scenario. A user's model keeps its comments and its layout."""

import os
import textwrap
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from ccgym.identification.forecasts import Forecast
from ccgym.model.linalg import Array, nonzero
from ccgym.model.parsing.schema import folded
from ccgym.text import printable

_WIDTH = 116
# Their text is never a file's name.
_WORDS = {"name", "description", "source", "equations", "terms", "states", "inputs", "disturbances", "names", "column"}


def rounded(value: float, digits: int = 9) -> float:
    return float(f"{value:.{digits}g}")


def numbers(values: Any, digits: int = 6) -> Any:
    """A number, a list or a matrix, on lines that fit a page."""
    values = np.asarray(values)
    if values.size == 1:
        return rounded(values.item(), digits)
    rows = [", ".join(repr(rounded(value, digits)) for value in row) for row in np.atleast_2d(values)]
    if values.ndim == 1 and len(rows[0]) < 80:
        return tomlkit.value(f"[{rows[0]}]")
    lines = [f"[{row}]," for row in rows] if values.ndim == 2 else [f"{rows[0]},"]
    wrapped = [textwrap.fill(line, _WIDTH, initial_indent="  ", subsequent_indent="  ") for line in lines]
    return tomlkit.value("[\n" + "\n".join(wrapped) + "\n]")


def inline(entries: Mapping[str, Any]) -> Any:
    pairs = (f"{tomlkit.key(name).as_string()} = {tomlkit.item(value).as_string()}" for name, value in entries.items())
    return tomlkit.value("{ " + ", ".join(pairs) + " }")


def by_name(names: Sequence[str], values: Array, digits: int = 6) -> Any:
    return inline({name: rounded(value, digits) for name, value in zip(names, values)})


def comment(text: str) -> str:
    return textwrap.fill(printable(text), _WIDTH, initial_indent="# ", subsequent_indent="# ") + "\n"


def table(heading: str, about: str, entries: Mapping[str, Any]) -> str:
    lines = (
        f"{tomlkit.key(name).as_string()} = {tomlkit.item(value).as_string()}\n" for name, value in entries.items()
    )
    return "\n" + (comment(about) if about else "") + f"[{heading}]\n" + "".join(lines)


def correlation_of(covariance: Array) -> Array:
    std = nonzero(np.sqrt(np.diag(covariance)))
    return covariance / np.outer(std, std)


def correlation_table(names: Sequence[str], covariance: Array) -> str:
    """With the digits that keep the best known combination of the parameters as it is."""
    drawn = np.flatnonzero(np.diag(covariance) > 0).tolist()
    if len(drawn) < 2:
        return ""
    matrix = correlation_of(covariance)[np.ix_(drawn, drawn)]
    digits = int(np.ceil(-np.log10(max(np.linalg.eigvalsh(matrix)[0], 1e-12) / len(drawn)))) + 2
    entries = {
        "names": [names[place] for place in drawn],
        "matrix": numbers(((matrix + matrix.T) / 2).round(digits), 15),
    }
    return table("parameter_correlation", "The parameters' errors go together, and are drawn so.", entries)


def schedules(names: Sequence[str], columns: Array) -> dict[str, Any]:
    return {name: numbers(column if np.ptp(column) else column[0], 7) for name, column in zip(names, columns.T)}


def forecast_table(system: str, names: Sequence[str], forecast: Forecast) -> str:
    """`system` is that table's name, as the file spells it."""
    about = "The log's mean at each time of the period." if len(forecast.mean) > 1 else "The log's mean."
    return table(f"{system}.forecast", about, schedules(names, forecast.mean))


def forecast_error_tables(names: Sequence[str], forecast: Forecast, everyone: Sequence[str]) -> str:
    """`names` are those of the forecast, among all the disturbances."""
    entries = {"correlation": by_name(names, forecast.correlation)}
    if len(names) > 1:
        between, places = np.eye(len(everyone)), [everyone.index(name) for name in names]
        between[np.ix_(places, places)] = forecast.cross_correlation
        entries["cross_correlation"] = numbers(between, 9)
    about = "What the forecast missed in the log: its correlation from a step to the next, and its size."
    return table("forecast_error", about, entries) + table("forecast_error.std", "", schedules(names, forecast.std))


def spelling(keys: Mapping[str, Any], key: str) -> str:
    """As the user wrote it, in whatever letter case."""
    return next((own for own in keys if folded(own) == key), key)


def move_paths(keys: Any, old: Path, new: Path) -> None:
    """Have the files that a scenario in the old folder names be found from the new one."""
    for holder, key in _texts(keys):
        file, colon, rest = holder[key].partition(":")
        if Path(file).suffix and not Path(file).is_absolute() and os.path.isfile(old / file):
            try:
                holder[key] = Path(os.path.relpath(old / file, new)).as_posix() + colon + rest
            except ValueError:  # another drive
                holder[key] = (old / file).resolve().as_posix() + colon + rest


def _texts(keys: Any) -> Iterator[tuple[Any, Any]]:
    for key, value in list(keys.items() if isinstance(keys, Mapping) else enumerate(keys)):
        if folded(key) in _WORDS:
            continue
        if isinstance(value, str):
            yield keys, key
        elif isinstance(value, MutableMapping | list):
            yield from _texts(value)
