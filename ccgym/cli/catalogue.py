"""The commands to begin with: what is installed, and a file to start from."""

import inspect
import warnings
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, NotRequired, TypedDict

import typer

from ccgym.cli import options as given
from ccgym.cli.output import command, print_json
from ccgym.errors import InputError
from ccgym.evaluation.commands import shell_line
from ccgym.specs import options_of
from ccgym.text import printable


class _Entry(TypedDict):
    name: str
    description: str
    options: list[str]
    plugin: str
    promise: NotRequired[str]  # of a controller


def new(file: Annotated[Path, typer.Argument(metavar="[FILE]")] = Path("plant.toml")) -> None:
    """Write a commented scenario file to start from."""
    with command() as stdout:
        if file.name and not file.suffix:
            file = file.with_suffix(".toml")
        if file.suffix.lower() != ".toml":
            raise InputError(f"expected the name of a .toml file, but found {file}")
        starter = files("ccgym.model").joinpath("starter.toml").read_bytes()
        try:
            with file.open("xb") as stream:
                stream.write(starter)
        except FileExistsError:
            raise InputError(f"{file} already exists; choose another name") from None
        except OSError as error:
            raise InputError(f"cannot write {file}: {error.strerror}") from None
        print(printable(f"Wrote {file}. Edit it, then run: ccgym check {shell_line([str(file)])}"), file=stdout)


def list_all(plugins: given.Plugins = None, as_json: given.Json = False) -> None:
    """List the controllers and the scenarios."""
    with command(plugins) as stdout:
        from ccgym.report.terminal import Terminal

        listing = {"controllers": _controllers(), "scenarios": _scenarios()}
        if as_json:
            print_json(listing, stdout)
            return
        terminal = Terminal(stdout)
        for kind, items in listing.items():
            terminal.say(kind.capitalize(), "bold")
            for item in items:
                takes = f" (options: {', '.join(item['options'])})" if item["options"] else ""
                terminal.say(item["name"] + takes, "cyan", indent=2)
                if item["description"]:
                    terminal.say(item["description"], indent=6, hanging=0)
            terminal.say()


def _controllers() -> list[_Entry]:
    from ccgym.registry import registry

    return [
        _item(name, plugin, inspect.cleandoc(kind.__doc__ or "").partition("\n\n")[0], kind)
        | {"promise": str(kind.promise)}
        for name, (kind, plugin) in registry().entries("controller").items()
    ]


def _scenarios() -> list[_Entry]:
    from ccgym.plugins import load_scenario
    from ccgym.registry import registry

    items = []
    for name, (source, plugin) in list(registry().entries("scenario").items()):
        try:
            description = load_scenario(name).description
        except InputError as error:
            warnings.warn(f"the scenario {name} (plugin {plugin}) does not load: {error}", stacklevel=2)
            description = ""
        items.append(_item(name, plugin, description, source))
    return items


def _item(name: str, plugin: str, description: str, source: Any) -> _Entry:
    options = list(options_of(source)) if callable(source) else []
    return {"name": name, "description": " ".join(description.split()), "options": options, "plugin": plugin}
