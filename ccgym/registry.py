"""Finding plugins and asking them what they add. A faulty one is named in a warning and harms no other."""

import os
import sys
import types
import warnings
from collections.abc import Mapping
from hashlib import sha256
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pluggy

from ccgym.errors import InputError, suggestion

hookimpl = pluggy.HookimplMarker("ccgym")
_hookspec = pluggy.HookspecMarker("ccgym")

FILE_MODULE_PREFIX = "ccgym_plugin_"

Kind = Literal["controller", "scenario"]
_HOOKS: dict[Kind, str] = {"controller": "ccgym_add_controllers", "scenario": "ccgym_add_scenarios"}


class _Hooks:
    @_hookspec
    def ccgym_add_controllers(self) -> None:
        """Return a dict from name to a subclass of `ccgym.Controller`."""

    @_hookspec
    def ccgym_add_scenarios(self) -> None:
        """Return a dict from name to a path, a `ccgym.Scenario`, or a function that returns one."""


class Entry(NamedTuple):
    """A controller or a scenario, and the plugin that added it."""

    value: Any
    plugin: str


def describe_error(error: BaseException) -> str:
    """On one line of bounded length: some libraries' messages run to pages."""
    message = " ".join(str(error).split())
    message = message if len(message) <= 400 else f"{message[:400]}..."
    return f"{type(error).__name__}: {message}" if message else type(error).__name__


class Registry:
    """The plugins of one process."""

    def __init__(self) -> None:
        self.faults: list[str] = []
        # Plugins that came from no entry point, so that other processes cannot find them on their own.
        self.local: set[str] = set()
        self.files: set[str] = set()  # those of them that were given as a path
        self.packages: set[str] = set()  # the top-level packages of the other plugins
        self._manager = pluggy.PluginManager("ccgym")
        self._manager.add_hookspecs(_Hooks)
        self._entries: dict[Kind, dict[str, Entry]] = {kind: {} for kind in _HOOKS}
        self._asked: set[tuple[Kind, str]] = set()

    @property
    def python_only(self) -> set[str]:
        """The plugins that no command line can give."""
        return self.local - self.files

    def discover(self) -> None:
        """Load the entry points one by one; pluggy's own loader stops at the first that raises."""
        points = entry_points(group="ccgym")
        # The first to give a name keeps it, so the order must not depend on the file system.
        for point in sorted(points, key=lambda p: (p.dist is None or p.dist.name != "ccgym", p.name, p.value)):
            try:
                plugin = point.load()
            except (Exception, SystemExit) as error:
                self._report(point.name, f"failed to import ({describe_error(error)})")
            else:
                self._add(plugin, point.name)
                self.packages.add(point.module.partition(".")[0])

    def add(self, plugin: object) -> None:
        if isinstance(plugin, str | os.PathLike):
            self._add_file(Path(plugin))
        else:
            self.local.add(self._add(plugin, getattr(plugin, "__name__", type(plugin).__name__)))

    def adopt(self, controllers: Mapping[str, Entry]) -> None:
        """Take over the controllers that another process has registered."""
        self.entries("controller").update(controllers)

    def entries(self, kind: Kind) -> dict[str, Entry]:
        """All that is known of one kind. Hooks are called on first need, as they may import a lot."""
        order = [name for name, _ in self._manager.list_name_plugin()]
        hooks = getattr(self._manager.hook, _HOOKS[kind]).get_hookimpls()
        for hook in sorted(hooks, key=lambda hook: order.index(hook.plugin_name)):
            if (kind, hook.plugin_name) not in self._asked:
                self._asked.add((kind, hook.plugin_name))
                self._ask(kind, hook)
        return self._entries[kind]

    def find(self, kind: Kind, name: str) -> Entry:
        entries = self.entries(kind)
        if name not in entries:
            faults = "".join(f" Note that {fault}." for fault in self.faults)
            raise InputError(f"unknown {kind} {name!r}; {suggestion(name, entries)}{faults}")
        return entries[name]

    def _add_file(self, path: Path) -> None:
        try:
            source = path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read the plugin file {path}: {error.strerror}") from None
        # Named after its contents, so that it shadows no module and runs once however often it is given.
        module = types.ModuleType(FILE_MODULE_PREFIX + sha256(source).hexdigest()[:12])
        module.__file__ = str(path.resolve())
        if module.__name__ not in sys.modules:
            # Like a script, the file may import its neighbours.
            if (folder := str(path.resolve().parent)) not in sys.path:
                sys.path.append(folder)
            sys.modules[module.__name__] = module
            try:
                exec(compile(source, module.__file__, "exec"), vars(module))
            except (Exception, SystemExit) as error:
                del sys.modules[module.__name__]
                self._report(str(path), f"failed to import ({describe_error(error)})")
                return
        name = self._add(sys.modules[module.__name__], str(path))
        self.local.add(name)
        self.files.add(name)

    def _add(self, plugin: object, name: str) -> str:
        if known := self._manager.get_name(plugin):
            return known
        while self._manager.has_plugin(name):
            name += "'"
        try:
            self._manager.register(plugin, name)
        except pluggy.PluginValidationError as error:
            self._manager.unregister(name=name)
            self._report(name, f"has a hook that does not fit: {' '.join(str(error).split())}")
            return name
        hooks = {caller.name for caller in self._manager.get_hookcallers(plugin) or []}
        for hook in sorted(hooks - set(_HOOKS.values())):
            self._report(name, f"has the unknown hook {hook!r}; {suggestion(hook, _HOOKS.values())}")
        unmarked = [hook for hook in _HOOKS.values() if hook not in hooks and hasattr(plugin, hook)]
        for hook in unmarked:
            self._report(name, f"lacks @ccgym.hookimpl on {hook}")
        if not hooks and not unmarked:
            self._report(name, f"adds nothing: it has neither {' nor '.join(_HOOKS.values())}")
        return name

    def _ask(self, kind: Kind, hook: pluggy.HookImpl) -> None:
        plugin, entries = hook.plugin_name, self._entries[kind]
        try:
            added = hook.function()
        except (Exception, SystemExit) as error:
            self._report(plugin, f"raised in {_HOOKS[kind]} ({describe_error(error)})")
            return
        if not isinstance(added, Mapping):
            self._report(plugin, f"must return a dict from {_HOOKS[kind]}, but gave {type(added).__name__}")
            return
        for name, value in added.items():
            if not isinstance(name, str) or not name or ":" in name or name != name.strip():
                self._report(plugin, f"names a {kind} {name!r}; expected text without a colon or outer spaces")
            elif name in entries:
                self._report(plugin, f"repeats the {kind} {name!r}; the one from {entries[name].plugin} stays")
            elif expected := _unmet_expectation(kind, value):
                self._report(plugin, f"gives {value!r} as the {kind} {name!r}; expected {expected}")
            else:
                entries[name] = Entry(value, plugin)

    def _report(self, plugin: str, fault: str) -> None:
        self.faults.append(f"the plugin {plugin} {fault}")
        warnings.warn(self.faults[-1], stacklevel=2)


def _unmet_expectation(kind: Kind, value: object) -> str | None:
    if kind == "controller":
        from ccgym.control.controller import Controller

        fits = isinstance(value, type) and issubclass(value, Controller)
        return None if fits else "a subclass of ccgym.Controller"
    from ccgym.model.scenario import Scenario

    fits = isinstance(value, str | os.PathLike | Scenario) or callable(value)
    return None if fits else "a path, a ccgym.Scenario or a function that returns one"


_registry: Registry | None = None


def registry() -> Registry:
    """The registry of this process, with the installed plugins in it."""
    global _registry
    if _registry is None:
        # Set before discovery, since a plugin may use the registry while it is imported.
        _registry = Registry()
        _registry.discover()
    return _registry
