"""Workers on this machine's cores, through joblib."""

import ctypes
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from ccgym.evaluation.running.pool import Pool

_SLOTS = 4096
# The last is for macOS's Accelerate, which threadpoolctl cannot limit once it is loaded.
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# From the Windows API: the right to wait for a process, and a wait without a time limit.
_SYNCHRONIZE = 0x00100000
_FOREVER = 0xFFFFFFFF


class Cores(Pool):
    def __init__(self, jobs: int, stack: ExitStack) -> None:
        self._jobs = jobs
        self._stack = stack
        self._file = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)), "steps")
        self._slots = np.memmap(self._file, dtype=np.int64, mode="w+", shape=_SLOTS)
        super().__init__(self._start())

    def size(self) -> int:
        return self._jobs

    def recover(self) -> None:
        self.executor = self._start()

    def _start(self) -> Executor:
        # joblib's executor and not its Parallel: each chunk's size follows from the pace of those before.
        from joblib.externals.loky import ProcessPoolExecutor

        threads = dict.fromkeys(_THREAD_VARIABLES, "1")
        executor = ProcessPoolExecutor(self._jobs, initializer=_follow, initargs=(os.getpid(),), env=threads)
        self._stack.callback(executor.shutdown, kill_workers=True)
        return executor

    def _reporter(self, ticket: int) -> Callable[[int], None]:
        self._slots[ticket % _SLOTS] = 0
        return partial(_write_slot, self._file, ticket % _SLOTS)

    def _steps_done(self, ticket: int) -> int:
        return int(self._slots[ticket % _SLOTS])


# The rest runs in the workers.


def _write_slot(file: Path, slot: int, steps: int) -> None:
    np.memmap(file, dtype=np.int64, mode="r+")[slot] = steps


def _follow(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it was killed."""

    def watch() -> None:
        _wait_for_end_of(parent)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _wait_for_end_of(parent: int) -> None:
    if sys.platform == "win32":
        # There, getppid goes on giving a dead parent's id.
        kernel = ctypes.WinDLL("kernel32")
        kernel.OpenProcess.restype = ctypes.c_void_p
        if handle := kernel.OpenProcess(_SYNCHRONIZE, False, parent):
            kernel.WaitForSingleObject(ctypes.c_void_p(handle), _FOREVER)
    else:
        while os.getppid() == parent:
            time.sleep(1)
