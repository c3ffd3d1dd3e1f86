"""Compiled code on disk. Numba's own cache watches one source file, and trusts whatever it reads back."""

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import scipy
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.serialize import dumps

KERNELS = Path(__file__).parent
VERSIONS = [sys.version, *(library.__version__ for library in (llvmlite, numba, np, scipy))]


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def source_stamp(folder: Path) -> str:
    """Changes with any source that compiled code in `folder` can hold: its own, the kernels' and the tolerances."""
    files = [*sorted(folder.glob("*.py")), *sorted(KERNELS.glob("*.py")), *KERNELS.parent.glob("forms.py")]
    return digest([(file.name, file.read_bytes()) for file in files if file.is_file()])


class DiskCache(NullCache):
    """One checksummed file per signature and processor. Whatever is wrong with it, the code is compiled again.

    The file lies where Numba would keep `neighbour`. It is used only if it was written under the same `stamp`.
    """

    def __init__(self, neighbour: Callable[..., Any], name: str, stamp: str, notice: str = "") -> None:
        self._name = name
        self._stamp = digest(stamp, VERSIONS).encode()
        self._notice = notice
        try:
            self._format = CompileResultCacheImpl(neighbour)
        except RuntimeError:  # no folder to write to
            self._format = None

    @property
    def cache_path(self) -> str | None:
        return self._format and self._format.locator.get_cache_path()

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(Exception):
            stored = self._file(signature, context.codegen()).read_bytes()
            checksum, payload = stored[:32], stored[32:]
            if checksum == self._checksum(payload):  # damaged machine code would crash, and not raise
                return self._format.rebuild(context, pickle.loads(payload))
        if self._notice and sys.stderr is not None:
            kept = "It is kept for later runs." if self._format else "Set NUMBA_CACHE_DIR to a folder to keep it in."
            with contextlib.suppress(OSError, ValueError):  # a closed stream must not stop the solve
                print(self._notice, kept, file=sys.stderr, flush=True)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._format is None or compiled.library.has_dynamic_globals:  # addresses hold in one process only
            return
        file = self._file(signature, compiled.codegen)
        draft = file.with_suffix(f".{uuid.uuid4().hex[:12]}")
        payload = dumps(self._format.reduce(compiled))
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(self._checksum(payload) + payload)
            os.replace(draft, file)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._stamp + payload).digest()

    def _file(self, signature: Any, codegen: Any) -> Path:
        variant = digest(str(signature), codegen.magic_tuple(), sys.version_info[:2])
        return Path(self.cache_path or "", f"{self._name}-{variant[:12]}.nbc")
