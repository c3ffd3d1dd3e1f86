"""The decorators that compile the solver."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ccgym.solvers.kernels.caching import source_stamp
from ccgym.solvers.kernels.internals import inner_function, outer_function

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, but NaN and infinity keep their meaning: the checks rely on them.
OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def compact(function: Function) -> Function:
    """Compile a function that only compiled code calls, and that makes no arrays. Its loops stay as written."""
    return inner_function(function, OPTIONS)


def strided(function: Function) -> Function:
    """As `compact`, but compiled only once for arrays of any layout."""
    return inner_function(function, OPTIONS, any_layout=True)


def allocating(function: Function) -> Function:
    """As `compact`, for a function that makes arrays."""
    return inner_function(function, OPTIONS, allocates=True)


def entry(function: Function) -> Function:
    """Compile a function that Python calls, with all that it calls, and keep the result on disk."""
    folder = Path(function.__code__.co_filename).parent
    notice = f"ccgym: compiling the {folder.name} solver, which takes up to half a minute."
    return outer_function(function, OPTIONS, source_stamp(folder), notice)
