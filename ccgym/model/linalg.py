"""Array helpers whose results depend neither on units nor on the size of a batch."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# Per row of a correlation matrix: a smaller eigenvalue is round-off.
_LEAST_EIGENVALUE = 1e-13
# A unit row with less than this outside the rows above it follows from them: the root of a double's precision.
_LEAST_NEW = 1e-8
# With rows of unit length, a smaller singular value is round-off.
_LEAST_RANK = 1e-10


def apply(matrix: Array, vectors: Array) -> Array:
    """`matrix @ v` for each v along the last axis; `matrix` may be a batch too.

    One matrix product over a whole batch rounds differently for different batch sizes. A product per
    vector does not, which keeps an episode's numbers the same in whatever chunk it runs.
    """
    return (matrix @ np.ascontiguousarray(vectors)[..., None])[..., 0]


def nonzero(sizes: Array) -> Array:
    """Sizes to divide by: zeros become ones."""
    return np.where(sizes > 0, sizes, 1.0)


def psd_factor(matrix: Array) -> Array:
    """L of full column rank with L L' = matrix: lower triangular where the matrix is definite."""
    factor = triangular_factor(matrix)
    return np.ascontiguousarray(factor[:, np.diag(factor) > 0])


def triangular_factor(matrix: Array) -> Array:
    """Cholesky's factor of a semidefinite matrix: column k is zero where row k follows from those above."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 0.0))
    live = np.flatnonzero(scale)
    if np.count_nonzero(matrix) == len(live):
        return np.diag(scale)
    correlation = matrix[np.ix_(live, live)] / scale[live] / scale[live, None]
    values, vectors = np.linalg.eigh(correlation)
    kept = values > _LEAST_EIGENVALUE * len(live)
    root = np.linalg.cholesky(correlation) if kept.all() else _lower_echelon(vectors[:, kept] * np.sqrt(values[kept]))
    factor = np.zeros(matrix.shape)
    factor[np.ix_(live, live)] = scale[live, None] * root
    return factor


def _lower_echelon(root: Array) -> Array:
    """Rotate a root with unit rows into triangular form. Elimination would amplify round-off here."""
    count, rank = root.shape
    basis = np.zeros((rank, rank))
    pivots: list[int] = []
    for place, row in enumerate(root):
        known = basis[: len(pivots)]
        for _ in range(2):  # once leaves a nearly dependent row short of orthogonal
            row = row - (known @ row) @ known
        if (length := np.linalg.norm(row)) > _LEAST_NEW:
            basis[len(pivots)] = row / length
            pivots.append(place)
    echelon = np.zeros((count, count))
    echelon[:, pivots] = root @ basis[: len(pivots)].T
    return np.tril(echelon)


def left_inverse(factor: Array) -> Array:
    """The map from `factor @ z` back to z, by least squares on rows scaled to one size."""
    scale = nonzero(np.linalg.norm(factor, axis=1))
    return np.linalg.pinv(factor / scale[:, None], rcond=_LEAST_RANK) / scale
