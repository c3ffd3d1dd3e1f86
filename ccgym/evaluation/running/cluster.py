"""Workers of a Dask cluster."""

import asyncio
import logging
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from ccgym.errors import InputError
from ccgym.evaluation.running.pool import Pool
from ccgym.evaluation.running.rollout import Task, TaskResult
from ccgym.evaluation.store.record import versions

_CONNECT_SECONDS = 10


class Cluster(Pool):
    def __init__(self, cluster: Any, stack: ExitStack) -> None:
        self._is_lost = False
        # Closing a client that has lost its scheduler logs tracebacks, which say no more than our error.
        logger = logging.getLogger("distributed.client")
        logger.addFilter(self._is_worth_logging)
        stack.callback(logger.removeFilter, self._is_worth_logging)
        self._client = _connect(cluster, stack)
        self._topic = f"ccgym-{uuid.uuid4().hex}"
        self._steps: dict[int, int] = {}
        self._client.subscribe_topic(self._topic, lambda event: self._steps.update([event[1]]))
        self._address = self._client.scheduler.address
        super().__init__(self._client.get_executor(pure=False))
        stack.callback(self._leave)

    def size(self) -> int:
        with self._in_touch():
            return max(1, len(self._client.nthreads()))

    def submit(self, payload: bytes, task: Task, keep: bool) -> Future[TaskResult]:
        with self._in_touch():
            return super().submit(payload, task, keep)

    def check(self) -> None:
        stream = self._client.scheduler_comm
        self._is_lost |= self._client.status != "running" or stream is None or stream.closed()
        if self._is_lost:
            raise ConnectionError(f"lost the Dask scheduler at {self._address}") from None

    @contextmanager
    def _in_touch(self) -> Iterator[None]:
        """Dask raises errors of many kinds once its scheduler is gone."""
        self.check()
        try:
            yield
        except (Exception, asyncio.CancelledError) as error:
            self._is_lost |= isinstance(error, OSError)
            self.check()
            raise

    def _is_worth_logging(self, record: logging.LogRecord) -> bool:
        return not self._is_lost

    def _leave(self) -> None:
        with suppress(ConnectionError), self._in_touch():
            self.executor.shutdown(wait=False)
            self._client.unsubscribe_topic(self._topic)

    def _reporter(self, ticket: int) -> Callable[[int], None]:
        return partial(_log_event, self._topic, ticket)

    def _steps_done(self, ticket: int) -> int:
        return self._steps.get(ticket, 0)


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


def _log_event(topic: str, ticket: int, steps: int) -> None:
    from distributed import get_worker

    get_worker().log_event(topic, (ticket, steps))
