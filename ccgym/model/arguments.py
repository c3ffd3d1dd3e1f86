"""Checks of what callers hand to a controller."""

import numpy as np
from numpy.typing import ArrayLike

from ccgym.errors import InputError
from ccgym.model.linalg import Array, nonzero
from ccgym.model.parsing.arrays import ROUND_OFF


def checked_array(name: str, value: ArrayLike, shape: tuple[int, ...], takes_nan: bool = False) -> Array:
    """Finite floats of this shape, where axes of length one may be missing or extra, and -1 is any length."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: expected numbers but found {value!r:.80}") from None
    if array.shape != shape:
        wanted = tuple(array.size // int(-np.prod(shape)) if size < 0 else size for size in shape)
        if [size for size in wanted if size != 1] != [size for size in array.shape if size != 1]:
            raise InputError(f"{name}: expected the shape {wanted} but found {array.shape}")
        array = array.reshape(wanted)
    if (is_bad := np.isinf(array) if takes_nan else ~np.isfinite(array)).any():
        raise InputError(f"{name}: expected finite numbers but found {array[is_bad][0]}")
    return array


def checked_covariance(name: str, value: ArrayLike, size: int) -> Array:
    matrix = checked_array(name, value, (size, size))
    scale = np.sqrt(nonzero(np.abs(np.diag(matrix))))
    scaled = matrix / scale / scale[:, None]
    if np.abs(scaled - scaled.T).max() > ROUND_OFF or np.linalg.eigvalsh(scaled)[0] < -ROUND_OFF:
        raise InputError(f"{name}: expected a symmetric positive semidefinite matrix but found {matrix.tolist()}")
    return (matrix + matrix.T) / 2


def checked_count(name: str, value: object) -> int:
    if not isinstance(value, int | np.integer) or value < 0:
        raise InputError(f"{name}: expected a whole number from 0 but found {value!r}")
    return int(value)
