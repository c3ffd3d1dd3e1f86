"""Chances summed over episodes as whole numbers, so that the sums do not depend on where chunks end."""

import numpy as np

from ccgym.model.linalg import Array

# The finest unit in which the most episodes allowed cannot overflow 63 bits.
_UNITS = 2.0**36
# Every ceiling is a multiple of one over this.
CEILING_UNITS = 1024


def summed(chances: Array, ceiling: float) -> Array:
    """(3, positions), from (episodes, positions): of the ceiling, of the chances over it, and of their squares."""
    units = np.rint(chances * (_UNITS / ceiling))
    # Rounded up, since a larger variance only widens the bounds.
    squares = np.ceil(units * units / _UNITS)
    ceilings = np.full(chances.shape[1], round(ceiling * CEILING_UNITS) * len(chances))
    return np.array([ceilings, units.astype(np.int64).sum(axis=0), squares.astype(np.int64).sum(axis=0)])


def moments(sums: Array, episodes: int) -> Array:
    """The ceiling, and the mean and the variance of the chances over it."""
    mean, square = np.minimum(sums[1:] / (_UNITS * episodes), 1.0)
    return np.array([sums[0] / (CEILING_UNITS * episodes), mean, np.maximum(square - mean**2, 0.0)])
