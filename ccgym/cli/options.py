"""The arguments that several commands share, and the reading of their text."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ccgym.errors import InputError
from ccgym.evaluation.commands import NULL
from ccgym.specs import parse_value

if TYPE_CHECKING:
    from ccgym.evaluation.experiment import Experiment
    from ccgym.model.scenario import Scenario

_SPEC = "name[:option=value]..."
_QUOTED_OR_CHARACTER = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)

Specs = Annotated[
    list[str] | None,
    Option("--controller", "-c", metavar="SPEC", help=f"{_SPEC}; repeatable. Default: the paper's six methods."),
]
OneSpec = Annotated[list[str], Option("--controller", "-c", metavar="SPEC", help=_SPEC)]
Episodes = Annotated[
    int | None,
    Option(metavar="E", help="Episodes for each controller. Default: 200, or at most 100,000 until decided."),
]
UntilDecided = Annotated[
    bool, Option("--until-decided", help="Stop each controller once its risks are held, broken or at their limit.")
]
Rare = Annotated[bool, Option("--rare", help="Also search for failures too rare for the plain episodes.")]
Plugins = Annotated[
    list[str] | None, Option("--plugin", metavar="FILE", help="Load a Python file's hooks; repeatable.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]


@dataclass
class ScenarioOptions:
    scenario: Annotated[str, Argument(metavar="SCENARIO", help="A name from `ccgym list`, or a file.")]
    settings: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a dotted key of the scenario; repeatable.")
    ] = None
    plugins: Plugins = None
    as_json: Json = False

    def load(self) -> "Scenario":
        from ccgym.plugins import load_scenario

        scenario = load_scenario(self.scenario)
        return scenario.replace(**changes(self.settings)) if self.settings else scenario


@dataclass
class RunOptions(ScenarioOptions):
    seed: Annotated[int, Option(metavar="S", help="Decides the noise.")] = 0
    estimator: Annotated[
        str | None,
        Option(metavar="NAME", help="conditional, the default, uses what is known of the noise; count only counts."),
    ] = None
    plant: Annotated[
        str | None, Option(metavar="SCENARIO", help="Simulate this one instead. --set plant.KEY=VALUE changes it.")
    ] = None
    jobs: Annotated[
        int | None, Option(metavar="J", help="Processes, or -1 for all cores. Default: as many as the run gains from.")
    ] = None
    cluster: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")] = None
    out: Annotated[str | None, Option(metavar="DIR", help="Store the run here; the same command resumes it.")] = None
    replay: Annotated[
        str | None, Option(metavar="LOG", help="Run one closed loop through this log; --episodes cuts it short.")
    ] = None
    columns: Annotated[
        list[str] | None, Option("--column", metavar="NAME=HEADER", help="A name's column in the log; repeatable.")
    ] = None

    def experiment(
        self, specs: list[str] | None, episodes: int | None, until_decided: bool = False, rare: bool = False
    ) -> "Experiment":
        from ccgym.evaluation.experiment import prepare
        from ccgym.evaluation.sampling import checked_sampling

        sampling = checked_sampling(self.estimator, until_decided, rare)
        columns = headers(self.columns)
        experiment = prepare(
            self.scenario, specs or None, episodes, self.seed, self.plant, sampling, None, self.replay, columns
        )
        return experiment.changed(changes(self.settings))


def with_shared_options(function: Callable[..., None]) -> Callable[..., None]:
    """Typer has no groups of options. So it is shown the fields of a first parameter that is a dataclass."""
    first, *own = inspect.signature(function).parameters.values()
    shared = inspect.signature(first.annotation).parameters

    @wraps(function)
    def expanded(**values: Any) -> None:
        function(first.annotation(**{name: values.pop(name) for name in shared}), **values)

    parameters = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in [*own, *shared.values()]]
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


def only(specs: list[str]) -> str:
    if len(specs) > 1:
        raise InputError(f"expected one controller, but found {len(specs)}: {', '.join(specs)}")
    return specs[0]


def changes(settings: list[str] | None) -> dict[str, Any]:
    """From `--set`. The word null removes a key."""
    pairs = [_key_and_text("--set", setting) for setting in settings or []]
    return {key: _value(f"--set {key}", text) for key, text in pairs}


def headers(columns: list[str] | None) -> dict[str, str]:
    """From `--column`."""
    pairs = [_key_and_text("--column", column, "NAME=HEADER, such as outdoor=T_ext") for column in columns or []]
    names = [name for name, _ in pairs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"--column: expected one header for {twice[0]}, but found {names.count(twice[0])}")
    return {name: header.strip() for name, header in pairs}


def key_and_values(vary: str) -> tuple[str, list[Any]]:
    """From `--vary KEY=A,B,C` or `--vary KEY=[A,B,C]`."""
    key, text = _key_and_text("--vary", vary)
    return key, values(f"--vary {key}", text)


def values(flag: str, text: str) -> list[Any]:
    """Values between commas, each a TOML value or a bare word. Brackets round them all are optional."""
    pieces = _split(text.strip())
    if len(pieces) == 1 and pieces[0].startswith("[") and pieces[0].endswith("]"):
        pieces = _split(pieces[0][1:-1])
    return [_value(flag, piece) for piece in pieces if piece.strip()]


def _split(text: str) -> list[str]:
    """At the commas outside quotes and brackets."""
    pieces = [""]
    depth = 0
    for token in _QUOTED_OR_CHARACTER.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and not depth:
            pieces.append("")
        else:
            pieces[-1] += token
    return pieces


def _key_and_text(flag: str, setting: str, form: str = "KEY=VALUE, such as horizon=10") -> tuple[str, str]:
    key, equals, text = setting.partition("=")
    if not (key.strip() and equals):
        raise InputError(f"{flag}: expected {form}, but found {setting!r}")
    return key.strip(), text


def _value(where: str, text: str) -> Any:
    try:
        return None if text.strip() == NULL else parse_value(text)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
