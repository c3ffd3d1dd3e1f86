import os

from threadpoolctl import threadpool_limits

# There is a worker on every core, so more BLAS threads would only compete. Libraries that load later, and the
# processes that tests start, read the variables.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    threadpool_limits(1)
