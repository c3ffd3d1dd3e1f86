"""The other processes that a run may use: this machine's cores, or a Dask cluster."""

from contextlib import ExitStack
from multiprocessing import current_process
from typing import Any

from ccgym.errors import InputError
from ccgym.evaluation.experiment import whole_number
from ccgym.evaluation.running.cluster import Cluster
from ccgym.evaluation.running.local import Cores
from ccgym.evaluation.running.pool import Pool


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
                self.pool = Cluster(cluster, stack)
                self._stack = stack.pop_all()

    def start(self, jobs: int) -> None:
        if self.pool is None and jobs > 1:
            self.pool = Cores(jobs, self._stack)

    def close(self) -> None:
        self._stack.close()


def cores() -> int:
    """Those that this process may use, within a container's limits. A daemon may start no processes."""
    from joblib import cpu_count

    return 1 if current_process().daemon else cpu_count()
