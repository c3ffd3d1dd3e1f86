"""A digest that stands for Python code and data, the same in every process that holds the same."""

import dis
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from ccgym.registry import FILE_MODULE_PREFIX

_LIBRARIES = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, Path)
_MAX_DEPTH = 60
# From Python 3.14 a class keeps its annotations as a function, whose closure holds the class's line number.
_ANNOTATION_FUNCTIONS = ("__annotate__", "__annotate_func__")
# The modules by which format 1 knows ccgym's public names. Moving one must not change the fingerprint of a
# user's subclass, or of a function that calls it, since the user's stored run would then be refused.
_FORMAT_1_NAMES = {
    "evaluation.calibration": ("Calibration", "calibrate"),
    "evaluation.harness": ("evaluate",),
    "evaluation.outcome": ("Outcome",),
    "evaluation.results": ("Results",),
    "evaluation.storage": ("load_results",),
    "evaluation.sweeps": ("Sweep", "sweep"),
    "model.scenario": ("Scenario",),
    "planning.chance": ("ChanceController", "TighteningController"),
    "planning.controller": ("Controller",),
    "planning.plan": ("Plan",),
    "planning.problem": ("Problem",),
    "planning.rows": ("Rows",),
    "planning.solution": ("Solution",),
    "report.fans": ("trajectories",),
    "report.page": ("write_report",),
    "report.risks": ("risk_by_row", "violations"),
    "report.tradeoffs": ("cost_against_risk", "curves"),
    "safety": ("SafetyFilter",),
}
_FORMAT_1_MODULES = {name: f"ccgym.{module}" for module, names in _FORMAT_1_NAMES.items() for name in names}


def is_library(module_name: str | None) -> bool:
    """Whether a module is ccgym's or an installed package's, for which a name and a version stand."""
    if module_name == "__main__" or (module_name or "").startswith(FILE_MODULE_PREFIX):
        return False
    if (module_name or "").partition(".")[0] in {"ccgym", *sys.stdlib_module_names}:
        return True
    file = getattr(sys.modules.get(module_name or ""), "__file__", None)
    if not file:
        return False
    path = Path(file)
    return "site-packages" in path.parts or any(path.is_relative_to(folder) for folder in _LIBRARIES)


def fingerprint(value: Any) -> str:
    """Follows a user's functions into their code, defaults, closures and the globals that they read.

    A pickle would not do: it differs between processes, and it names an importable function without
    saying what the function does.
    """
    return _digest(value, {}, 0).hex()[:16]


def _digest(value: Any, seen: dict[int, tuple[Any, bytes]], depth: int) -> bytes:
    if isinstance(value, _PLAIN):
        return sha256(repr(value).encode(errors="backslashreplace")).digest()
    if id(value) in seen or depth > _MAX_DEPTH:
        return seen.get(id(value), (None, b""))[1]
    # Holding the value keeps its id from being used again.
    seen[id(value)] = value, b"cycle"
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        data = np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
        pieces = [f"{value.dtype}{value.shape}".encode(), sha256(data).digest()]
    else:
        pieces = [_digest(part, seen, depth + 1) for part in _parts(value)]
    digest = sha256(b"".join(sorted(pieces) if isinstance(value, set | frozenset) else pieces)).digest()
    seen[id(value)] = value, digest
    return digest


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, types.CodeType):
        return _code_parts(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, type):
        if is_library(value.__module__):
            return _library_name(value)
        own = {k: v for k, v in vars(value).items() if callable(v) or not k.startswith(("__", "_abc_"))}
        return [value.__bases__, sorted(item for item in own.items() if item[0] not in _ANNOTATION_FUNCTIONS)]
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    try:
        return [type(value), *_contents(value)]
    except Exception:  # locks, files and the like have no contents to tell
        return [type(value)]


def _code_parts(code: types.CodeType) -> list[Any]:
    if sys.version_info < (3, 13) or "__firstlineno__" not in code.co_names:
        return [code.co_code, code.co_consts, code.co_names]
    # From Python 3.13 the body of a class loads its own line number and stores it, which a new comment would change.
    instructions = list(dis.get_instructions(code))
    store = next(k for k, instruction in enumerate(instructions) if instruction.argval == "__firstlineno__")
    del instructions[store - 1]
    return [(instruction.opname, instruction.argval) for instruction in instructions]


def _library_name(value: type | types.FunctionType) -> list[str]:
    module = value.__module__
    if module.startswith("ccgym."):
        module = _FORMAT_1_MODULES.get(value.__qualname__.partition(".")[0], module)
    return [module, value.__qualname__]


def _function_parts(function: types.FunctionType) -> list[Any]:
    closure = []
    for cell in function.__closure__ or ():
        try:
            closure.append(cell.cell_contents)
        except ValueError:  # not yet assigned
            closure.append(None)
    if is_library(function.__module__):
        return [*_library_name(function), closure]
    names = sorted(set(_names(function.__code__)))
    read = _picked(function.__globals__, names)
    # What it reads through a module of the user's own, as in `settings.GAIN`.
    modules = [item for item in read.values() if isinstance(item, types.ModuleType)]
    through = [_picked(vars(module), names) for module in modules if not is_library(module.__name__)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, closure, read, through]


def _picked(namespace: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    return {name: namespace[name] for name in names if name in namespace and not name.startswith("__")}


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _contents(value: Any) -> list[Any]:
    kind = type(value)
    if hasattr(value, "__wrapped__"):  # cached, compiled and static functions
        return [value.__wrapped__]
    # An agent or a network is its weights; the rest is clocks, logs and buffers.
    for weights in ("get_parameters", "state_dict"):
        if hasattr(kind, weights):
            return [getattr(value, weights)()]
    if hasattr(kind, "detach") and hasattr(kind, "numpy"):
        return [value.detach().cpu().numpy()]
    reduced = value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]
