"""Scenario files: TOML, or JSON with the same keys."""

import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from ccgym.errors import InputError
from ccgym.model.parsing.files.text import read_text
from ccgym.model.parsing.formulas import FormulaError
from ccgym.model.parsing.keys import given, parse_keys
from ccgym.model.parsing.schedule_files import Source, with_sources
from ccgym.model.scenario import Scenario

# What comes along when a matrix is pasted from a paper or a web page: unbreakable spaces, the minus sign.
_PASTED = str.maketrans("\u00a0\u202f\u2009\u2212", "   -")


def read_scenario(path: str | os.PathLike[str]) -> Scenario:
    """The scenario in a file. Arrays that it names are found relative to it."""
    path = Path(os.path.expanduser(path))
    text = read_text(path, warn_of_guess=True)
    return scenario_in(path, text, decoded(path, text))


def decoded(path: Path, text: str) -> Any:
    try:
        return _decode(text, is_json=path.suffix.lower() == ".json" or text.lstrip().startswith("{"))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def scenario_in(path: Path, text: str, keys: Any) -> Scenario:
    """From the keys that a file's text was decoded to."""
    try:
        sources: list[Source] = []
        keys = given(parse_keys(keys, path.parent, sources))
        return Scenario(**{"name": path.stem, **with_sources(keys, keys, sources)})
    except InputError as error:
        line = _line_of(error.text, text) if isinstance(error, FormulaError) else ""
        raise InputError(f"{path}: {line}{error}") from None


def _line_of(formula: str, text: str) -> str:
    """The start of a message, where a file has this formula once."""
    lines = [number for number, line in enumerate(text.split("\n"), 1) if f'"{formula}"' in line.replace("'", '"')]
    return f"line {lines[0]}: " if len(lines) == 1 else ""


def _decode(text: str, is_json: bool) -> Any:
    if not text.strip():
        raise InputError("expected a scenario, but found an empty file")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats) if is_json else tomllib.loads(text)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        if (retyped := text.translate(_PASTED)) != text:
            return _decode(retyped, is_json)
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        quoted = f", in {line[:80]!r}" if line else ""
        raise InputError(f"not valid {'JSON' if is_json else 'TOML'}: {error}{quoted}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"{key}: expected it once, but found it twice")
        table[key] = value
    return table
