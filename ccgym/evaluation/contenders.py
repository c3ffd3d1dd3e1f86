"""The controllers of a run, however they were given: specs, classes, instances or bare policies."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ccgym.control.controller import Controller
from ccgym.errors import InputError
from ccgym.evaluation.agents import as_controller
from ccgym.evaluation.commands import is_writable, toml_text
from ccgym.model.scenario import Scenario
from ccgym.plugins import find_controller
from ccgym.registry import registry
from ccgym.specs import check_options, options_of, parse_spec, refuse_option

PAPER_METHODS = ("lqg", "separation", "ellipsoidal", "exponential", "lmi", "icc")


@dataclass(frozen=True, eq=False)
class Contender:
    """How to get one of the controllers being compared, in any process."""

    name: str
    source: Any  # a Controller class or instance, a callable, or an object with `predict`
    options: dict[str, Any] = field(default_factory=dict)
    spec: str | None = None  # as the command line would give it
    plugin: str | None = None

    @property
    def title(self) -> str:
        return f"{self.name} (plugin {self.plugin})" if self.plugin else self.name

    @property
    def defaults(self) -> dict[str, Any]:
        """The options that it takes."""
        return options_of(self.source) if _is_controller_class(self.source) else {}

    def with_option(self, option: str, value: Any) -> "Contender":
        if option not in self.defaults:
            refuse_option(self.name, option, self.defaults)
        if option in self.options:
            raise InputError(f"{self.name} fixes {option}, which is to be varied; leave it out of the spec")
        if value is None and self.defaults[option] is None:
            spec = self.spec  # a spec cannot say None, but can leave the default
        else:
            spec = f"{self.spec}:{option}={toml_text(value)}" if self.spec and is_writable(value) else None
        return replace(self, options=self.options | {option: value}, spec=spec)

    def build(self, scenario: Scenario) -> Controller:
        if _is_controller_class(self.source):
            return self.source(scenario, **self.options)
        if isinstance(self.source, Controller):
            return self.source
        return as_controller(self.source, scenario)


def contenders_from(controllers: Any) -> tuple[Contender, ...]:
    """From one controller, a dict from name to controller, or a list of controllers, dicts and pairs."""
    if controllers is None:
        controllers = PAPER_METHODS
    several = isinstance(controllers, Iterable) and not isinstance(controllers, str | Mapping)
    alone = not several or _is_policy(controllers) or _is_pair(controllers)
    named: list[tuple[Any, Any]] = []
    for item in [controllers] if alone else controllers:
        if isinstance(item, Mapping):
            named += item.items()
        else:
            named.append(item if isinstance(item, tuple) and len(item) == 2 else (None, item))
    contenders = tuple(_contender(name, source) for name, source in named)
    if not contenders:
        raise InputError("expected at least one controller, but found none")
    names = [contender.name for contender in contenders]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"the controller {name!r} is listed twice; each needs a name of its own")
    return contenders


def _contender(name: Any, source: Any) -> Contender:
    if name is not None and not (isinstance(name, str) and name):
        raise InputError(f"expected text as a controller's name, but found {name!r}")
    if isinstance(source, str):
        entry, options = find_controller(source)
        return Contender(name or source, entry.value, options, source, entry.plugin)
    if not (isinstance(source, Controller) or _is_policy(source)) or (
        isinstance(source, type) and not _is_controller_class(source)
    ):
        raise InputError(
            "expected a controller's name, a ccgym.Controller or a subclass, a function of the observation "
            f"or an object with predict, but found {source!r}"
        )
    name = name or getattr(source, "__name__", type(source).__name__)
    if _is_controller_class(source):
        check_options(name, source, {})
    return Contender(name, source)


def _is_controller_class(source: Any) -> bool:
    return isinstance(source, type) and issubclass(source, Controller)


def _is_policy(source: Any) -> bool:
    return callable(source) or hasattr(source, "predict")


def _is_pair(item: Any) -> bool:
    """Whether a tuple is (name, policy), and not two controllers."""
    if not (isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], str)):
        return False
    is_registered = parse_spec(item[0])[0] in registry().entries("controller")
    return not is_registered and (_is_policy(item[1]) or isinstance(item[1], Controller))
