"""Compile inner kernels only as far as LLVM's intermediate code.

Numba optimises every function together with all that it calls, and makes machine code of the result. A kernel five
calls deep goes through that five times, and only the last is ever run. Skipping the others halves the wait.
"""

import gc
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# These are Numba's insides. A version without them compiles the usual way.
CAN_DEFER = all(
    hasattr(JITCodeLibrary, name)
    for name in ("_optimize_final_module", "_finalize_final_module", "_finalize_dynamic_globals")
)


class _Unfinished(JITCodeLibrary):
    """Code that can be linked into a caller, but not run."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


def _placeholder(library: Any, description: Any, environment: Any) -> Any:
    """Numba files a kernel under a built-in method of its own. This one raises a TypeError if Python calls it."""
    return object().__format__


class InnerCompiler(Compiler):
    """The pipeline for a function that only compiled code calls."""

    def compile_extra(self, function: Any) -> Any:
        if CAN_DEFER:
            context = self.state.targetctx = self.state.targetctx.subtarget(get_executable=_placeholder)
            self.state.library = _Unfinished(context.codegen(), function.__qualname__)
        was_collecting = gc.isenabled()
        gc.disable()  # its searches of the compiler's many objects take an eighth of the time
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()
