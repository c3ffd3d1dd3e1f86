"""Every use of Numba's private names. Where one is missing, the functions here fall back on plain Numba.

They buy a shorter compilation, a faster solver and a safe disk cache. docs/stagewise.md has the measurements.
"""

import gc
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types

from ccgym.solvers.kernels.caching import CacheFiles, digest, notify

COMPILER_NAMES = (
    "codegen:JITCodeLibrary._finalize_dynamic_globals",
    "codegen:JITCodeLibrary._finalize_final_module",
    "codegen:JITCodeLibrary._optimize_final_module",
    "codegen:JITCodeLibrary.add_ir_module",
    "codegen:JITCodeLibrary.enable_object_caching",
    "compiler:Compiler.compile_extra",
    "cpu:CPUContext.codegen",
    "cpu:CPUContext.get_executable",
    "cpu:CPUContext.subtarget",
    "cpu:CPUTargetOptions._nrt",
    "cpu:CPUTargetOptions.no_cfunc_wrapper",
    "cpu:CPUTargetOptions.no_cpython_wrapper",
    "dispatcher:Dispatcher.get_call_template",
)
CACHE_NAMES = (
    "caching:CompileResultCacheImpl.locator",
    "caching:CompileResultCacheImpl.rebuild",
    "caching:CompileResultCacheImpl.reduce",
    "caching:NullCache.load_overload",
    "caching:NullCache.save_overload",
    "ccallback:CFunc.compile",
    "codegen:JITCodeLibrary.has_dynamic_globals",
    "codegen:JITCPUCodegen.magic_tuple",
    "cpu:CPUContext.codegen",
    "cpu:CPUContext.refresh",
    "serialize:dumps",
)


def _find(name: str) -> Any:
    try:
        return resolve_name(f"numba.core.{name}")
    except (ImportError, AttributeError):
        return None


def _has_all(names: tuple[str, ...], consequence: str) -> bool:
    missing = [name.replace(":", ".") for name in names if _find(name) is None]
    if missing:
        notify(f"ccgym: Numba {numba.__version__} has no {missing[0]}, so {consequence}. Results are not affected.")
    return not missing


CAN_TUNE = _has_all(COMPILER_NAMES, "plain njit is used, which compiles and runs more slowly")
CAN_CACHE = _has_all(CACHE_NAMES, "compiled code is not kept, and each process compiles again")
Library: Any = _find("codegen:JITCodeLibrary") if CAN_TUNE else object
Compiler: Any = _find("compiler:Compiler") if CAN_TUNE else object
NullCache: Any = _find("caching:NullCache") if CAN_CACHE else object


def inner_function(
    function: Any,
    options: dict[str, Any],
    *,
    allocates: bool = False,
    any_layout: bool = False,
) -> Any:
    """`njit` for a function that only compiled code calls.

    Unless it `allocates` arrays, it counts no references. With `any_layout` it is compiled once for all layouts of
    its arrays and all values of its constant arguments.
    """
    if not CAN_TUNE or numba.config.DISABLE_JIT:
        return numba.njit(**options)(function)
    private = {"_nrt": allocates, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    compiled = numba.njit(pipeline_class=_InnerCompiler, **private, **options)(function)
    if any_layout:
        template_for = compiled.get_call_template
        compiled.get_call_template = lambda given, keywords: template_for(tuple(map(_general_type, given)), keywords)
    return compiled


def outer_function(function: Any, options: dict[str, Any], stamp: str, notice: str) -> Any:
    """`njit` for a function that Python calls. It is kept on disk under `stamp`, and says `notice` if it compiles."""
    private = {"pipeline_class": _OuterCompiler, "no_cfunc_wrapper": True} if CAN_TUNE else {}
    compiled = numba.njit(**private, **options)(function)
    if CAN_CACHE and not numba.config.DISABLE_JIT:
        compiled._cache = _DiskCache(function, function.__name__, stamp, notice)
    return compiled


def cached_cfunc(function: Any, signature: Any, options: dict[str, Any], name: str, stamp: str) -> Any:
    """`cfunc`, kept on disk under `stamp`."""
    if not CAN_CACHE:
        return numba.cfunc(signature, **options)(function)
    compiled = _find("ccallback:CFunc")(function, (signature.args, signature.return_type), {}, options)
    compiled._cache = _DiskCache(function, name, stamp)
    compiled.compile()
    return compiled


def _general_type(given: Any) -> Any:
    return given.copy(layout="A") if isinstance(given, types.Array) else types.unliteral(given)


class _InnerLibrary(Library):
    """LLVM code that can be linked into a caller, but not run.

    Numba optimises each function together with all that it calls, and makes machine code of the result. A kernel five
    calls deep would go through that five times, and only the last result is ever run.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def add_ir_module(self, module: Any) -> None:
        """Asks LLVM neither to unroll nor to vectorise loops. Ours are short, or vectorised by hand."""
        hint = module.add_metadata([ir.MetaDataString(module, "llvm.loop.disable_nonforced")])
        loop = module.add_metadata([hint])
        loop.operands = (loop, hint)
        for function in module.functions:
            for block in function.blocks:
                if block.terminator.opname == "br":
                    block.terminator.set_metadata("llvm.loop", loop)
        super().add_ir_module(module)


class _OuterLibrary(Library):
    """Makes the kernels private, so that LLVM drops arguments that they never read and errors that they never raise.

    Internal linkage would not do: the JIT would still find a trimmed kernel by its name, for code compiled later.
    """

    def _optimize_final_module(self) -> None:
        # An attribute of the instance, which the check of names cannot see.
        for function in getattr(getattr(self, "_final_module", None), "functions", ()):
            if function.linkage == binding.Linkage.linkonce_odr and not function.is_declaration:
                function.linkage = binding.Linkage.private
        super()._optimize_final_module()


class _OuterCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _OuterLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        was_collecting = gc.isenabled()
        gc.disable()  # the compiler makes millions of objects, and keeps most
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class _InnerCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        # Numba files compiled code under a built-in method that runs it. This one raises a TypeError instead.
        context = self.state.targetctx.subtarget(get_executable=lambda *_: object().__format__)
        self.state.targetctx = context
        self.state.library = _InnerLibrary(context.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _DiskCache(NullCache):
    """Stands in for Numba's cache, which watches one source file and trusts whatever it reads back."""

    def __init__(self, function: Callable[..., Any], name: str, stamp: str, notice: str = "") -> None:
        self._notice = notice
        try:
            self._format = _find("caching:CompileResultCacheImpl")(function)
            folder = Path(self._format.locator.get_cache_path())
        except RuntimeError:  # no folder to write to
            folder = None
        self._files = CacheFiles(folder, name, stamp)

    @property
    def cache_path(self) -> Path | None:
        return self._files.folder

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if payload := self._files.read(_variant(signature, context.codegen())):
            with suppress(Exception):  # whatever is wrong with it, compiling again mends it
                return self._format.rebuild(context, pickle.loads(payload))
        if self._notice:
            advice = (
                "It is kept for later runs." if self.cache_path else "Set NUMBA_CACHE_DIR to a folder to keep it in."
            )
            notify(f"{self._notice} {advice}")
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self.cache_path and not compiled.library.has_dynamic_globals:  # addresses hold in one process only
            payload = _find("serialize:dumps")(self._format.reduce(compiled))
            self._files.write(_variant(signature, compiled.codegen), payload)


def _variant(signature: Any, codegen: Any) -> str:
    """Tells apart the argument types and the processors that share a folder."""
    return digest(str(signature), codegen.magic_tuple())
