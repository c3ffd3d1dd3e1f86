"""Compile inner kernels only as far as LLVM's intermediate code.

Numba optimises every function together with all that it calls, and makes machine code of the result. A kernel five
calls deep goes through that five times, and only the last is ever run. Skipping the others halves the wait.
"""

import gc
from typing import Any

from llvmlite import binding, ir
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


class _Rolled(_Unfinished):
    """Such code, whose loops LLVM is asked neither to unroll nor to vectorise."""

    def add_ir_module(self, module: Any) -> None:
        hint = module.add_metadata([ir.MetaDataString(module, "llvm.loop.disable_nonforced")])
        loop = module.add_metadata([hint])
        loop.operands = (loop, hint)
        for function in module.functions:
            for block in function.blocks:
                if block.terminator.opname == "br":
                    block.terminator.set_metadata("llvm.loop", loop)
        super().add_ir_module(module)


class _Sealed(JITCodeLibrary):
    """Finished code whose kernels nothing outside can call.

    Told so, LLVM drops the fields of arrays that a kernel never reads, and the checks for errors that none raises.
    They are private and not just internal: the JIT would give an internal one's name, and with it the trimmed code,
    to whatever is compiled later.
    """

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr and not function.is_declaration:
                function.linkage = binding.Linkage.private
        super()._optimize_final_module()


def _placeholder(library: Any, description: Any, environment: Any) -> Any:
    """Numba files a kernel under a built-in method of its own. This one raises a TypeError if Python calls it."""
    return object().__format__


class OuterCompiler(Compiler):
    """The usual pipeline, without the garbage collector, whose searches would take an eighth of the time."""

    def compile_extra(self, function: Any) -> Any:
        if CAN_DEFER:
            self.state.library = _Sealed(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class InnerCompiler(Compiler):
    """The pipeline for a function that only compiled code calls."""

    library_class = _Unfinished

    def compile_extra(self, function: Any) -> Any:
        if CAN_DEFER:
            context = self.state.targetctx = self.state.targetctx.subtarget(get_executable=_placeholder)
            self.state.library = self.library_class(context.codegen(), function.__qualname__)
        return super().compile_extra(function)


class RolledCompiler(InnerCompiler):
    library_class = _Rolled
