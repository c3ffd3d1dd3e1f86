"""Files of compiled code, which are used only if they are whole and up to date."""

import contextlib
import hashlib
import os
import sys
import uuid
from pathlib import Path

import llvmlite
import numba
import numpy as np
import scipy

KERNELS = Path(__file__).parent
VERSIONS = [sys.version, *(library.__version__ for library in (llvmlite, numba, np, scipy))]


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def source_stamp(folder: Path) -> str:
    """Changes with any source that compiled code in `folder` can hold: its own, the kernels' and the tolerances."""
    files = [*sorted(folder.glob("*.py")), *sorted(KERNELS.glob("*.py")), *KERNELS.parent.glob("problem.py")]
    return digest([(file.name, file.read_bytes()) for file in files if file.is_file()])


def notify(text: str) -> None:
    """One line on stderr. A closed stream must not stop the solve."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError, ValueError):
            print(text, file=sys.stderr, flush=True)


class CacheFiles:
    """One file per variant of a function. Its checksum covers `stamp`, so a stale file reads as a damaged one."""

    def __init__(self, folder: Path | None, name: str, stamp: str) -> None:
        self.folder = folder
        self._name = name
        self._stamp = digest(stamp, VERSIONS).encode()

    def read(self, variant: str) -> bytes | None:
        try:
            stored = self._file(variant).read_bytes()
        except OSError:
            return None
        checksum, payload = stored[:32], stored[32:]
        return payload if checksum == self._checksum(payload) else None  # damaged machine code crashes the process

    def write(self, variant: str, payload: bytes) -> None:
        """By renaming a draft, so that processes which compile at the same time never see half a file."""
        with contextlib.suppress(OSError):
            file = self._file(variant)
            file.parent.mkdir(parents=True, exist_ok=True)
            draft = file.with_suffix(f".{uuid.uuid4().hex[:12]}")
            try:
                draft.write_bytes(self._checksum(payload) + payload)
                os.replace(draft, file)
            finally:
                draft.unlink(missing_ok=True)

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._stamp + payload).digest()

    def _file(self, variant: str) -> Path:
        if self.folder is None:
            raise FileNotFoundError("no folder for compiled code")
        return self.folder / f"{self._name}-{digest(variant, sys.version_info[:2])[:12]}.nbc"
