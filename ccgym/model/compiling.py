"""The decorators that compile equations and filters. Import this only where compiled code is about to run."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import njit
from numba.extending import register_jitable

Decorator = Callable[[Any], Any]
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}

# For functions that only compiled code calls. Counting references is slow, and only those that make arrays need it.
allocating: Decorator = register_jitable(**_OPTIONS)
inner: Decorator = register_jitable(**_OPTIONS, _nrt=False)
inlined: Decorator = register_jitable(**_OPTIONS, _nrt=False, forceinline=True)


def entry(*calls: Any, subject: str = "") -> Decorator:
    """Compile a function that Python calls, and keep it on disk. A `subject` is announced, as it takes long.

    Numba watches only the function's own file for changes. `calls` has a function of each other file that it uses.
    """

    def decorate(function: Any) -> Any:
        called = [getattr(one, "py_func", one) for one in calls]
        sources = [one.__qualname__.encode() + Path(inspect.getfile(one)).read_bytes() for one in called]
        # The cache's files are named after the function.
        function.__qualname__ += hashlib.sha256(b"".join(sources)).hexdigest()[:12]
        try:
            compiled = njit(function, cache=True, **_OPTIONS)
            is_kept = any(Path(compiled.stats.cache_path).glob(f"*{function.__qualname__}*.nbc"))
        except RuntimeError:  # there is no folder to keep it in
            compiled, is_kept = njit(function, **_OPTIONS), False
        if subject and not is_kept and sys.stderr is not None:
            with suppress(OSError, ValueError):  # a closed stream must not stop the work
                print(f"ccgym: compiling {subject}, which takes up to half a minute.", file=sys.stderr, flush=True)
        return compiled

    return decorate
