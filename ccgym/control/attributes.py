"""Noticing that an attribute has changed which `factor` or `constrain` read, since what they said is remembered."""

import dis
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from itertools import pairwise
from numbers import Number
from types import CodeType, MethodType
from typing import Any, TypeVar

import numpy as np

from ccgym.cache import Cache
from ccgym.solvers.batch import SolveLog

Result = TypeVar("Result")

KEPT_METHODS = 64
DEPTH = 3  # of containers and objects within an attribute
# Their objects keep caches of their own, and a cvxpy parameter is meant to change.
UNWATCHED_PACKAGES = ("ccgym", "cvxpy", "scipy")


class AttributeWatch:
    def __init__(self, log: SolveLog) -> None:
        self._log = log
        self._values: Cache[MethodType, dict[str, Any]] = Cache(KEPT_METHODS)

    def around(self, method: object, use: Callable[[], Result]) -> Result:
        """`use()`, which calls the method or takes what it said before. What the method itself changes is no news."""
        if not isinstance(method, MethodType):
            return use()
        kind: Any = type(method.__self__)
        if not (names := _attributes_read(kind, method.__name__)):
            return use()
        if before := self._values.pop(method, None):
            for name in (name for name, value in _values(method, names).items() if value != before[name]):
                self._report(name)
        result = use()
        self._values.get_or_make(method, lambda: _values(method, names))
        return result

    def _report(self, name: str) -> None:
        text = (
            f"self.{name} changed after a plan had read it. What factor, factors, constrain and per_row return is "
            "remembered, so later plans may use the old value. To adapt, compute the numbers in solve(problem) "
            "and pass them to problem.tighten."
        )
        if text not in self._log.stale:
            self._log.stale.append(text)
            self._log.note(text)


def _values(method: MethodType, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: _comparable(getattr(method.__self__, name, None), DEPTH) for name in names}


def _comparable(value: Any, depth: int) -> Any:
    if isinstance(value, Number):
        return value if value == value else "nan"
    if isinstance(value, np.ndarray | np.generic):
        return value.tobytes()
    if value is None or isinstance(value, str):
        return value
    if not depth or type(value).__module__.partition(".")[0] in UNWATCHED_PACKAGES:
        return None
    if isinstance(value, list | tuple | deque):
        return [_comparable(item, depth - 1) for item in value]
    items = value if isinstance(value, Mapping) else getattr(value, "__dict__", {})
    return {key: _comparable(item, depth - 1) for key, item in items.items()}


@lru_cache(KEPT_METHODS)
def _attributes_read(kind: type, method: str) -> tuple[str, ...]:
    """The data that a method reads from `self`, also through other methods and properties."""
    seen, waiting, data = set(), [method], []
    while waiting:
        if (name := waiting.pop()) in seen:
            continue
        seen.add(name)
        codes = list(_definitions(kind, name))
        if not codes:
            data.append(name)
        waiting += [read for code in codes if code.co_argcount for read in _loads(code, code.co_varnames[0])]
    return tuple(sorted(data))


def _definitions(kind: type, name: str) -> Iterator[CodeType]:
    """The code of a method or a property, and of those that it overrides for as long as each uses `super`."""
    for found in (vars(base)[name] for base in kind.__mro__ if name in vars(base)):
        if (code := getattr(getattr(found, "fget", found), "__code__", None)) is None:
            return
        yield code
        if "super" not in code.co_names:
            return


def _loads(code: CodeType, owner: str) -> Iterator[str]:
    for before, instruction in pairwise(dis.get_instructions(code)):
        loaded = before.argval[-1:] if isinstance(before.argval, tuple) else (before.argval,)
        if instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and loaded == (owner,):
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _loads(constant, owner)
