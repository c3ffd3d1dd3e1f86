"""The controllers of a run, however they were given: specs, classes, instances or bare policies."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ccgym.control.controller import Controller
from ccgym.errors import InputError
from ccgym.evaluation.agents import Wrappers, as_controller
from ccgym.evaluation.commands import is_writable, toml_text
from ccgym.model.scenario import Scenario
from ccgym.plugins import find_controller
from ccgym.registry import registry
from ccgym.specs import check_options, options_of, parse_spec, refuse_option

PAPER_METHODS = ("lqg", "separation", "ellipsoidal", "exponential", "lmi", "icc")


@dataclass(frozen=True, eq=False)
class ControllerSpec:
    """How to get one of the controllers being compared, in any process."""

    name: str
    source: Any  # a Controller class or instance, a callable, or an object with `predict`
    options: dict[str, Any] = field(default_factory=dict)
    text: str | None = None  # as the command line would give it
    plugin: str | None = None

    @property
    def title(self) -> str:
        return f"{self.name} (plugin {self.plugin})" if self.plugin else self.name

    @property
    def is_instance(self) -> bool:
        """Whether it was built by the user, so that a run can neither design it nor set its options."""
        return isinstance(self.source, Controller)

    @property
    def defaults(self) -> dict[str, Any]:
        """The options that it takes."""
        return options_of(self.source) if _is_controller_class(self.source) else {}

    def with_option(self, option: str, value: Any) -> "ControllerSpec":
        if self.is_instance:
            raise InputError(f"{self.name} is built already, so {option} cannot be varied; give its spec or its class")
        if option not in self.defaults:
            refuse_option(self.name, option, self.defaults)
        if option in self.options:
            raise InputError(f"{self.name} fixes {option}, which is to be varied; leave it out of the spec")
        if value is None and self.defaults[option] is None:
            text = self.text  # a spec cannot say None, but can leave the default
        else:
            text = f"{self.text}:{option}={toml_text(value)}" if self.text and is_writable(value) else None
        return replace(self, options=self.options | {option: value}, text=text)

    def build(self, scenario: Scenario) -> Controller:
        if _is_controller_class(self.source):
            return self.source(scenario, **self.options)
        if self.is_instance:
            return self.source
        return as_controller(self.source, scenario, **self.options)


def controller_specs(controllers: Any) -> tuple[ControllerSpec, ...]:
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
    specs = tuple(_spec(name, source) for name, source in named)
    if not specs:
        raise InputError("expected at least one controller, but found none")
    names = [spec.name for spec in specs]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"the controller {name!r} is listed twice; each needs a name of its own")
    return specs


def with_wrappers(specs: tuple[ControllerSpec, ...], wrappers: Mapping[str, Wrappers]) -> tuple[ControllerSpec, ...]:
    agents = [spec.name for spec in specs if not (spec.is_instance or _is_controller_class(spec.source))]
    if not isinstance(wrappers, Mapping):
        raise InputError(f"wrappers: expected a dict from an agent's name to its wrappers, but found {wrappers!r}")
    for name, own in wrappers.items():
        if name not in agents:
            raise InputError(f"wrappers: expected the name of an agent or function, from {agents}, but found {name!r}")
        if not isinstance(own, Sequence) or not all(map(callable, own)):
            raise InputError(f"wrappers: expected a list of wrapper classes or functions for {name}, but found {own!r}")
    return tuple(replace(s, options={"wrappers": wrappers[s.name]}) if s.name in wrappers else s for s in specs)


def _spec(name: Any, source: Any) -> ControllerSpec:
    if name is not None and not (isinstance(name, str) and name):
        raise InputError(f"expected text as a controller's name, but found {name!r}")
    if isinstance(source, str):
        entry, options = find_controller(source)
        return ControllerSpec(name or source, entry.value, options, source, entry.plugin)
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
    return ControllerSpec(name, source)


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
