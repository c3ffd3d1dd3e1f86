"""What any set of workers does: take a chunk, run it, and say how far it has come."""

import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import redirect_stdout
from functools import lru_cache, partial
from itertools import count
from typing import Any

from ccgym.evaluation.running.controller_checks import ControllerFault
from ccgym.evaluation.running.rollout import Runner, Task, TaskResult, one_thread
from ccgym.evaluation.running.serialising import unpack
from ccgym.evaluation.streams import pipe_safe
from ccgym.registry import describe_error

_REPORT_SECONDS = 0.25


class Pool:
    """Runs chunks elsewhere, and knows how far those under way have come."""

    def __init__(self, executor: Executor) -> None:
        self.executor = executor
        self._tickets = count()
        self._under_way: dict[Future[Any], int] = {}

    def size(self) -> int:
        """The number of processes."""
        raise NotImplementedError

    def submit(self, payload: bytes, task: Task, keep: bool) -> Future[TaskResult]:
        ticket = next(self._tickets)
        try:
            future = self.executor.submit(partial(_work, payload, task, keep, self._reporter(ticket)))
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

    def check(self) -> None:
        """Raise ConnectionError if no more answers can come."""

    def _reporter(self, ticket: int) -> Callable[[int], None]:
        raise NotImplementedError

    def _steps_done(self, ticket: int) -> int:
        raise NotImplementedError


# The rest runs in the workers.

# Controllers and solvers are not made for threads, which a Dask worker may have.
_one_at_a_time = threading.Lock()


def _work(payload: bytes, task: Task, keep: bool, report: Callable[[int], None]) -> TaskResult:
    # What a plugin prints must not end up among the results.
    with _one_at_a_time, one_thread(), redirect_stdout(pipe_safe(sys.stderr)):
        try:
            runner = _runner(payload)
        except Exception as error:
            return ControllerFault(f"could not be built in a worker: {describe_error(error)}")
        return runner.run(task, keep, _throttled(report))


@lru_cache(maxsize=4)
def _runner(payload: bytes) -> Runner:
    return Runner(*unpack(payload))


def _throttled(report: Callable[[int], None]) -> Callable[[int], None]:
    last = time.monotonic()

    def now_and_then(steps: int) -> None:
        nonlocal last
        if time.monotonic() - last > _REPORT_SECONDS:
            last = time.monotonic()
            report(steps)

    return now_and_then
