"""Controllers and scenarios by name, from whichever plugin adds them."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ccgym.errors import InputError
from ccgym.registry import Entry, Kind, describe_error, hookimpl, registry
from ccgym.specs import check_options, parse_spec

if TYPE_CHECKING:
    from ccgym.control.controller import Controller
    from ccgym.model.scenario import Scenario

__all__ = ["find_controller", "hookimpl", "load_scenario", "make_controller", "register"]


def register(plugin: object) -> None:
    """Add a plugin: a module or an object with hooks, or the path of a Python file.

    A faulty plugin is named in a warning, and whatever is sound in it still works.
    """
    registry().add(plugin)


def load_scenario(scenario: str | os.PathLike[str] | Scenario) -> Scenario:
    """The scenario with this name (`name[:option=value]...`) or in this file."""
    from ccgym.model.parsing.reading import read_scenario
    from ccgym.model.scenario import Scenario

    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, os.PathLike):
        return read_scenario(Path(scenario))
    if not isinstance(scenario, str):
        raise InputError(f"expected a scenario's name, a path or a Scenario, but found {scenario!r}")
    head, known = scenario.partition(":")[0], registry().entries("scenario")
    if scenario not in known:
        looks_like_path = head not in known and (Path(head).suffix or "/" in scenario or "\\" in scenario)
        if looks_like_path or os.path.isfile(scenario):
            return read_scenario(Path(scenario))
    name, options, entry = _find("scenario", scenario)
    found = entry.value
    if callable(found):
        check_options(name, found, options)
        try:
            found = found(**options)
        except InputError:
            raise
        except Exception as error:
            problem = describe_error(error)
            raise InputError(f"the scenario {scenario} (plugin {entry.plugin}) raised {problem}") from error
    elif options:
        raise InputError(f"{name} takes no options; change its keys with --set or Scenario.replace")
    if isinstance(found, str | os.PathLike):
        return read_scenario(Path(found))
    if not isinstance(found, Scenario):
        raise InputError(f"the scenario {name} (plugin {entry.plugin}) gave {found!r}; expected a Scenario")
    return found


def make_controller(spec: str, scenario: str | os.PathLike[str] | Scenario, /, **options: Any) -> Controller:
    """Build the controller `name[:option=value]...` for a scenario. Keywords override the spec's options."""
    entry, options = find_controller(spec, **options)
    return entry.value(load_scenario(scenario), **options)


def find_controller(spec: str, /, **options: Any) -> tuple[Entry, dict[str, Any]]:
    """The class that a spec names, and its checked options."""
    if not isinstance(spec, str):
        raise InputError(f"expected a controller as name[:option=value]..., but found {spec!r}")
    name, written, entry = _find("controller", spec)
    check_options(name, entry.value, written | options)
    return entry, written | options


def _find(kind: Kind, spec: str) -> tuple[str, dict[str, Any], Entry]:
    name, options = parse_spec(spec)
    head, colon, rest = name.partition(":")
    entry = registry().find(kind, head)
    if colon:
        raise InputError(f"{spec}: expected option=value after the colon, but found {rest!r}")
    return name, options, entry
