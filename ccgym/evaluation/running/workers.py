"""Other processes that run chunks: this machine's cores through joblib, or a Dask cluster."""

import os
import signal
import sys
import tempfile
import threading
import time
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack, redirect_stdout
from functools import lru_cache, partial
from itertools import count
from multiprocessing import current_process
from pathlib import Path
from typing import Any

import numpy as np

from ccgym.errors import InputError
from ccgym.evaluation.experiment import whole_number
from ccgym.evaluation.running.rollout import Answer, Fault, Runner, one_thread
from ccgym.evaluation.running.shipping import unpack
from ccgym.evaluation.store.record import versions
from ccgym.registry import describe_error

_SLOTS = 4096
_CONNECT_SECONDS = 10
_REPORT_SECONDS = 0.25


class Pool:
    """Runs chunks elsewhere, and knows how far those under way have come."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._tickets = count()
        self._under_way: dict[Future[Any], int] = {}

    def size(self) -> int:
        """The number of processes."""
        raise NotImplementedError

    def submit(self, parcel: bytes, episodes: range, keep: bool) -> Future[Answer]:
        ticket = next(self._tickets)
        try:
            future = self._executor.submit(partial(_work, parcel, episodes, keep, self._reporter(ticket)))
        except BrokenExecutor as error:  # a process died since the last answer
            future = Future()
            future.set_exception(error)
        self._under_way[future] = ticket
        future.add_done_callback(self._under_way.pop)
        return future

    def running(self) -> int:
        """The steps done so far in chunks under way."""
        return sum(self._steps_done(ticket) for ticket in list(self._under_way.values()))

    def recover(self) -> None:
        """Be ready for more work after a process died."""

    def _reporter(self, ticket: int) -> Callable[[int], None]:
        raise NotImplementedError

    def _steps_done(self, ticket: int) -> int:
        raise NotImplementedError


class _Cores(Pool):
    def __init__(self, jobs: int, stack: ExitStack) -> None:
        self._jobs = jobs
        self._stack = stack
        self._file = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)), "steps")
        self._slots = np.memmap(self._file, dtype=np.int64, mode="w+", shape=_SLOTS)
        super().__init__(self._start())

    def size(self) -> int:
        return self._jobs

    def recover(self) -> None:
        self._executor = self._start()

    def _start(self) -> Executor:
        # joblib's executor and not its Parallel: each chunk's size follows from the pace of those before.
        from joblib.externals.loky import ProcessPoolExecutor

        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        executor = ProcessPoolExecutor(self._jobs, initializer=_follow, initargs=(os.getpid(),), env=threads)
        self._stack.callback(executor.shutdown, kill_workers=True)
        return executor

    def _reporter(self, ticket: int) -> Callable[[int], None]:
        self._slots[ticket % _SLOTS] = 0
        return partial(_write_slot, self._file, ticket % _SLOTS)

    def _steps_done(self, ticket: int) -> int:
        return int(self._slots[ticket % _SLOTS])


class _Cluster(Pool):
    def __init__(self, cluster: Any, stack: ExitStack) -> None:
        self._client = _connect(cluster, stack)
        self._topic = f"ccgym-{uuid.uuid4().hex}"
        self._steps: dict[int, int] = {}
        self._client.subscribe_topic(self._topic, lambda event: self._steps.update([event[1]]))
        stack.callback(self._client.unsubscribe_topic, self._topic)
        executor = self._client.get_executor(pure=False)
        stack.callback(executor.shutdown, wait=False)
        super().__init__(executor)

    def size(self) -> int:
        return max(1, len(self._client.nthreads()))

    def _reporter(self, ticket: int) -> Callable[[int], None]:
        return partial(_log_event, self._topic, ticket)

    def _steps_done(self, ticket: int) -> int:
        return self._steps.get(ticket, 0)


class Workers:
    """What `jobs` and `cluster` ask for. Processes start on first need and last until `close`."""

    def __init__(self, jobs: int | None, cluster: Any) -> None:
        if jobs is not None and cluster is not None:
            raise InputError("give either jobs or cluster: a cluster has its own number of workers")
        # None leaves the choice to the measured pace.
        self.jobs = cores() if jobs == -1 else None if jobs is None else whole_number("jobs", jobs, 1)
        self._stack = ExitStack()
        self.pool: Pool | None = None
        if cluster is not None:
            with ExitStack() as stack:
                self.pool = _Cluster(cluster, stack)
                self._stack = stack.pop_all()

    def start(self, jobs: int) -> None:
        if self.pool is None and jobs > 1:
            self.pool = _Cores(jobs, self._stack)

    def close(self) -> None:
        self._stack.close()


def cores() -> int:
    """Those that this process may use, within a container's limits. A daemon may start no processes."""
    from joblib import cpu_count

    return 1 if current_process().daemon else cpu_count()


def _connect(cluster: Any, stack: ExitStack) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a cluster needs Dask: install ccgym with the extra "cluster"') from None
    client = cluster
    if not isinstance(cluster, Client):
        try:
            client = stack.enter_context(Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {cluster}: {error}") from None
    try:
        theirs = client.run(versions)
    except ImportError as error:
        raise InputError(f"the cluster's workers need ccgym installed: {error}") from None
    if not theirs:
        warnings.warn("the cluster has no workers yet; waiting for some", stacklevel=2)
    for package, ours in versions().items():
        if others := sorted({found.get(package, "none") for found in theirs.values()} - {ours}):
            message = f"the cluster has {package} {others[0]} and this process {ours}; the numbers may differ"
            warnings.warn(message, stacklevel=2)
    return client


# The rest runs in the workers.

# Controllers and solvers are not made for threads, which a Dask worker may have.
_one_at_a_time = threading.Lock()


def _work(parcel: bytes, episodes: range, keep: bool, report: Callable[[int], None]) -> Answer:
    # What a plugin prints must not end up among the results.
    with _one_at_a_time, one_thread(), redirect_stdout(sys.stderr):
        try:
            runner = _runner(parcel)
        except Exception as error:
            return Fault(f"could not be built in a worker: {describe_error(error)}")
        return runner.run(episodes, keep, _throttled(report))


@lru_cache(maxsize=4)
def _runner(parcel: bytes) -> Runner:
    return Runner(*unpack(parcel))


def _throttled(report: Callable[[int], None]) -> Callable[[int], None]:
    last = time.monotonic()

    def now_and_then(steps: int) -> None:
        nonlocal last
        if time.monotonic() - last > _REPORT_SECONDS:
            last = time.monotonic()
            report(steps)

    return now_and_then


def _write_slot(file: Path, slot: int, steps: int) -> None:
    np.memmap(file, dtype=np.int64, mode="r+")[slot] = steps


def _log_event(topic: str, ticket: int, steps: int) -> None:
    from distributed import get_worker

    get_worker().log_event(topic, (ticket, steps))


def _follow(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it was killed."""

    def watch() -> None:
        while os.getppid() == born_to:
            time.sleep(1)
        os._exit(1)

    born_to = parent if os.name == "posix" else os.getppid()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
