"""Small dense factorisations. At these sizes a LAPACK call costs more than its arithmetic."""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.kernels.compiling import kernel


@kernel
def factorise(A: Array, negative: int) -> bool:
    """Overwrite the upper triangle of A = U' D U with U, and its diagonal with 1 / D.

    The first `negative` pivots must be negative and the rest positive, or the answer is False.
    """
    size = np.uint64(len(A))  # unsigned indices spare the inner loop Python's wrap-around test
    for j in range(size):
        pivot = A[j, j]
        if not (pivot < 0 if j < negative else pivot > 0):
            return False
        A[j, j] = 1 / pivot
        end = size
        while A[j, end - np.uint64(1)] == 0 and end > j + np.uint64(1):
            end -= np.uint64(1)
        for i in range(j + np.uint64(1), end):
            multiple = A[j, i] * A[j, j]
            if multiple != 0:
                for k in range(i, end):
                    A[i, k] -= multiple * A[j, k]
            A[j, i] = multiple
    return True


@kernel
def solve(A: Array, b: Array) -> None:
    """Overwrite b with the solution, for an A that `factorise` has passed."""
    size, one = np.uint64(len(A)), np.uint64(1)
    for j in range(size):
        value = b[j]
        for k in range(j + one, size):
            b[k] -= A[j, k] * value
    for back in range(size):
        i = size - one - back
        value = b[i] * A[i, i]
        for k in range(i + one, size):
            value -= A[i, k] * b[k]
        b[i] = value


@kernel
def invert_root(A: Array, out: Array) -> None:
    """The inverse of the lower Cholesky factor, for a definite A that `factorise` has passed."""
    for i in range(len(A)):
        for k in range(len(A)):
            out[i, k] = 1.0 if i == k else 0.0
    for j in range(len(A)):
        for i in range(j + 1, len(A)):
            multiple = A[j, i]
            for k in range(j + 1):
                out[i, k] -= multiple * out[j, k]
        root = np.sqrt(A[j, j])
        for k in range(j + 1):
            out[j, k] *= root


@kernel
def row_dot(A: Array, B: Array, i: int) -> float:
    total = 0.0
    for k in range(A.shape[1]):
        total += A[i, k] * B[i, k]
    return total


@kernel
def row_times(A: Array, i: int, x: Array) -> float:
    total = 0.0
    for k in range(A.shape[1]):
        total += A[i, k] * x[k]
    return total


@kernel
def add(A: Array, multiple: float, B: Array) -> None:
    """A += multiple B."""
    for k in range(A.size):
        A.flat[k] += multiple * B.flat[k]


@kernel
def fill(A: Array, value: float) -> None:
    for k in range(A.size):
        A.flat[k] = value


@kernel
def squares(A: Array) -> float:
    total = 0.0
    for k in range(A.size):
        total += A.flat[k] ** 2
    return total
