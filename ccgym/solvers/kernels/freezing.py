"""What Numba freezes into a plugin's function: its code, and the values of the names that it reads."""

import dis
import sys
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from ccgym.solvers.kernels.caching import digest

# Numba has its own code for what these define, so a name describes it.
LIBRARIES = {"builtins", "cmath", "math", "numpy", "operator", "_operator"}
MISSING = object()


class Snapshot:
    """A function and the plain functions that it calls, as they are now."""

    def __init__(self, function: FunctionType) -> None:
        self._function = function
        self._names: list[tuple[dict[str, Any], str, Any]] = []
        self._cells: list[tuple[CellType, Any]] = []
        self._arrays: list[tuple[np.ndarray, bytes]] = []
        self._functions: dict[FunctionType, tuple[CodeType, Any]] = {}
        self.opaque: list[Any] = []  # values described by their id alone, which means nothing to another process
        self.numbers: list[float] = []  # that the code holds or reads
        self.digest = digest(self._describe(function, ()))

    def is_current(self) -> bool:
        """Whether nothing has changed since. It runs before every solve, so it compares and does not hash."""
        for space, name, value in self._names:
            if space.get(name, MISSING) is not value:
                return False
        for function, (code, defaults) in self._functions.items():
            if function.__code__ is not code or function.__defaults__ is not defaults:
                return False
        for cell, value in self._cells:
            if _contents(cell) is not value:
                return False
        return not self._arrays or all(array.tobytes() == contents for array, contents in self._arrays)

    def compiled(self, compiler: Callable[[Any], Any]) -> Any:
        """Apply `compiler` to copies of the function and of its helpers, which call each other."""
        copies: dict[FunctionType, Any] = {}

        def copy(value: Any) -> Any:
            if not _is_helper(value) or value in copies:
                return copies[value] if _is_helper(value) else value
            space, cells = dict(value.__globals__), tuple(CellType() for _ in value.__closure__ or ())
            twin = FunctionType(value.__code__, space, None, value.__defaults__, cells)
            # Machine code is linked by name, so different code must never share one.
            twin.__module__, twin.__qualname__ = __name__, f"helper_{self.digest[:24]}_{len(copies)}"
            copies[value] = compiler(twin)
            space.update({name: copy(space[name]) for name in _names_in(value.__code__) if name in space})
            for cell, original in zip(cells, value.__closure__ or ()):
                cell.cell_contents = copy(_contents(original))
            return copies[value]

        return copy(self._function)

    def _describe(self, value: Any, names: tuple[str, ...], modules: tuple[ModuleType, ...] = ()) -> Any:
        """Something whose repr tells this value from any other. `names` are the attributes that may be read."""
        self._note_number(value)
        if value is None or isinstance(value, np.number | np.bool_) or type(value) in (bool, int, float, complex, str):
            return type(value).__name__, value.tobytes() if isinstance(value, np.generic) else value
        if isinstance(value, tuple):
            return getattr(value, "_fields", ()), [self._describe(item, names, modules) for item in value]
        if isinstance(value, np.ndarray):
            self._arrays.append((value, value.tobytes()))
            return str(value.dtype), value.shape, value.tobytes()
        if isinstance(value, ModuleType):
            if value.__name__.partition(".")[0] in LIBRARIES or value in modules:
                return value.__name__
            return self._describe_names(vars(value), names, (*modules, value))
        if _is_helper(value):
            return self._describe_function(value)
        if _is_from_library(value) and hasattr(value, "__name__"):
            return value.__module__, value.__name__
        self.opaque.append(value)
        return "object", id(value)

    def _describe_names(self, space: dict[str, Any], names: tuple[str, ...], modules: tuple[ModuleType, ...]) -> Any:
        self._names += [(space, name, space.get(name, MISSING)) for name in names]
        return [(name, self._describe(space[name], names, modules)) for name in names if name in space]

    def _describe_function(self, function: FunctionType) -> Any:
        if function in self._functions:
            return "function", list(self._functions).index(function)
        self._functions[function] = function.__code__, function.__defaults__
        names = tuple(dict.fromkeys(_names_in(function.__code__)))
        cells = [(cell, _contents(cell)) for cell in function.__closure__ or ()]
        self._cells += cells
        return (
            self._describe_code(function.__code__),
            self._describe(function.__defaults__, names),
            self._describe_names(function.__globals__, names, ()),
            [self._describe(value, names) for _, value in cells],
        )

    def _describe_code(self, code: CodeType) -> Any:
        constants = [self._describe_code(item) if isinstance(item, CodeType) else item for item in code.co_consts]
        for instruction in dis.get_instructions(code):  # from Python 3.14, small integers are not in co_consts
            if instruction.opname in ("LOAD_CONST", "LOAD_SMALL_INT"):
                self._note_number(instruction.argval)
        variables = code.co_argcount, code.co_varnames, code.co_freevars, code.co_cellvars
        return code.co_code, code.co_exceptiontable, code.co_flags, code.co_names, variables, constants

    def _note_number(self, value: Any) -> None:
        if isinstance(value, tuple):
            for item in value:
                self._note_number(item)
        elif isinstance(value, int | float) and abs(value) <= sys.float_info.max and value not in self.numbers:
            self.numbers.append(float(value))


def _is_from_library(value: Any) -> bool:
    return str(getattr(value, "__module__", "")).partition(".")[0] in LIBRARIES


def _is_helper(value: Any) -> bool:
    return isinstance(value, FunctionType) and not _is_from_library(value)


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return MISSING


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
