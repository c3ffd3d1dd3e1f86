"""Whatever stands for numbers, as float arrays of the shape that a key needs."""

import math
import os
import reprlib
import warnings
from decimal import Decimal
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from ccgym.errors import InputError
from ccgym.model.linalg import Array, nonzero
from ccgym.model.parsing.files.array_files import ReadingContext, read_array
from ccgym.model.parsing.files.data_frames import check_data_frame
from ccgym.model.sizes import check_shape

# Relative to the diagonal. Covers single precision and numbers printed to seven digits.
ROUND_OFF = 1e-6
# Relative to the largest entry, a smaller one may be a zero with round-off.
_ZERO_ROUND_OFF = 1e-14
# A decimal that is within a few of a double's last bits is the one that was written.
_AS_WRITTEN = 1e-15


def refuse(key: str, expected: str, found: object) -> NoReturn:
    raise InputError(f"{key}: expected {expected}, but found {found}")


def shown(value: object) -> str:
    """A value, short enough for a message."""
    if isinstance(value, np.ndarray) and value.ndim:
        if value.ndim == 1:
            return f"a list of {len(value)}"
        return f"a {' x '.join(map(str, value.shape))} {'matrix' if value.ndim == 2 else 'array'}"
    if isinstance(value, set | frozenset):
        return "a set, which has no order"
    if isinstance(value, np.ndarray | np.generic):
        value = value.item()
    return f"{value:.12g}" if isinstance(value, float) else reprlib.repr(value)


def exact(value: float) -> str:
    """A bound for a label: short, but with every digit that was written, and three decimals of a large fraction."""
    for digits in range(6, 14):
        text = f"{value:.{digits}g}"
        if math.isclose(float(text), value, rel_tol=_AS_WRITTEN):
            return text
    whole_digits = len(f"{abs(value):.0f}")
    return f"{value:.{min(max(6, whole_digits + 3), 16)}g}"


def as_numbers(key: str, value: Any, context: ReadingContext, unbounded: float | None = None) -> Array:
    """A new float array, free of NaN. `unbounded` is the infinity that may stand for no bound."""
    if is_file(value):
        try:
            value = read_array(os.fspath(value), context, key)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    check_data_frame(key, value, context)
    array = _floats(key, value, unbounded, depth=0)
    if array.size == 0:
        refuse(key, "numbers", "an empty array")
    bad = ~np.isfinite(array) if unbounded is None else np.isnan(array) | (array == -unbounded)
    if bad.any():
        place = np.argwhere(bad)[0]
        at = f" at position {', '.join(str(k + 1) for k in place)}" if array.ndim else ""
        expected = "finite numbers" if unbounded is None else f"numbers, or {unbounded} for no bound"
        refuse(key, expected, f"{array[tuple(place)]}{at}".replace("nan", "NaN"))
    return array


def is_file(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) and _spelt_number(value) is None


def _spelt_number(text: object) -> float | None:
    try:
        return float(text.replace("\u2212", "-")) if isinstance(text, str) else None
    except ValueError:
        return None


def _floats(key: str, value: Any, unbounded: float | None, depth: int) -> Array:
    if isinstance(value, list | tuple | range):
        if depth == 3:
            refuse(key, "at most three levels of lists", "more")
        check_shape(key, [len(value)])
        if all(type(item) is float for item in value):
            return np.array(value, dtype=float)
        first = _floats(key, value[0], unbounded, depth + 1)
        check_shape(key, [len(value), *first.shape])
        items = [first, *(_floats(key, item, unbounded, depth + 1) for item in value[1:])]
        for place, item in enumerate(items):
            if item.shape != first.shape:
                refuse(key, f"rows alike, each {shown(first)}", f"{shown(item)} in row {place + 1}")
        return np.array(items)
    if hasattr(value, "toarray") or hasattr(value, "__array__"):
        check_shape(key, getattr(value, "shape", ()))
        if np.ma.is_masked(value):
            refuse(key, "numbers", "masked entries")
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind == "c" and array.imag.any():
            refuse(key, "real numbers", "complex ones")
        if array.dtype.kind in "biufc":
            return np.array(array.real, dtype=float, order="C")
        return _floats(key, array.tolist(), unbounded, depth)
    if value is None and unbounded is not None:  # JSON has no infinity
        return np.array(unbounded)
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        value = str(value) if isinstance(value, int) and value.bit_length() < 4000 else value
        try:
            return np.array(float(value))
        except OverflowError:
            refuse(key, "a number below 1e308", "a larger one")
    if (number := _spelt_number(value)) is None:
        refuse(key, "a number", shown(value))
    return np.array(number)


def is_flat(array: Array) -> bool:
    """Whether it is a list, a row or a column."""
    return array.ndim == 1 or (array.ndim == 2 and 1 in array.shape)


def vector(key: str, array: Array, size: int) -> Array:
    # Data files hold a number as a 1 x 1 matrix. A list of one is more likely a slip.
    if array.shape in ((), (1, 1)):
        return np.full(size, array.item())
    if not is_flat(array) or array.size != size:
        refuse(key, f"a number or a list of {size}", shown(array))
    return array.reshape(size)


def schedule(key: str, array: Array | None, size: int, period: int | None = None) -> Array:
    """One row per time step; a vector is a single row, and nothing is a row of zeros."""
    table = _rows_over_time(key, array, size)
    check_period(key, len(table), period)
    return table


def check_period(key: str, times: int, period: int | None) -> None:
    if period is not None and times not in (1, period):
        refuse(key, f"one value for all times, or {period} rows as period says", f"{times} rows")


def _rows_over_time(key: str, array: Array | None, size: int) -> Array:
    if array is None:
        return np.zeros((1, size))
    if array.ndim == 2 and array.shape[1] == size:
        return array
    if size == 1 and is_flat(array):
        return array.reshape(-1, 1)
    if array.shape not in ((), (1, 1), (size,), (size, 1)):
        refuse(key, f"a number, a list of {size}, or one row of {size} per time step", shown(array))
    return vector(key, array, size)[None]


def rows(key: str, array: Array, *widths: int) -> Array:
    """A matrix with any number of rows; a flat list is one row or, where the width is 1, a column."""
    if array.ndim == 2 and array.shape[1] in widths:
        return array
    if array.ndim == 0 or is_flat(array):
        if array.size in widths:
            return array.reshape(1, -1)
        if 1 in widths:
            return array.reshape(-1, 1)
    refuse(key, f"a matrix with {' or '.join(map(str, widths))} columns", shown(array))


def square(key: str, array: Array, size: int) -> Array:
    check_shape(key, (size, size))
    if array.shape == (size, size):
        return array
    if array.shape not in ((), (1, 1), (size,), (size, 1), (1, size)):
        refuse(key, f"a number, a list of {size} or a {size} x {size} matrix", shown(array))
    return np.diag(vector(key, array, size))


def cross_weight(key: str, array: Array | None, n: int, m: int) -> Array:
    """An n x m matrix, which may be a list if it has one row or column, or a plain 0."""
    if array is None or (array.ndim == 0 and not array):
        return np.zeros((n, m))
    flat = min(n, m) == 1 and array.size == n * m and (array.ndim == 0 or is_flat(array))
    if array.shape != (n, m) and not flat:
        refuse(key, f"a {n} x {m} matrix", shown(array))
    return array.reshape(n, m)


def semidefinite(key: str, array: Array, size: int) -> Array:
    """A square that is symmetric and positive semidefinite, after mending round-off.

    It is judged with its diagonal scaled to ones, so the units of a row and column do not matter.
    """
    matrix = _without_round_off(key, array) if array.shape == (size, size) else square(key, array, size)
    diagonal = np.diag(matrix)
    expected = "a positive semidefinite matrix"
    if diagonal.min() < 0:
        refuse(key, expected, f"{diagonal.min():g} on the diagonal, in row {diagonal.argmin() + 1}")
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        return matrix
    scale = np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
    asymmetric = np.argwhere(np.abs(matrix - matrix.T) > ROUND_OFF * scale)
    if len(asymmetric):
        i, j = asymmetric[0]
        found = f"{matrix[i, j]:.9g} in row {i + 1}, column {j + 1} and {matrix[j, i]:.9g} opposite it"
        refuse(key, "a symmetric matrix", found)
    matrix = matrix / 2 + matrix.T / 2
    dominant = np.argwhere(np.abs(matrix) > (1 + 2 * ROUND_OFF) * scale)
    if len(dominant):
        i, j = dominant[0]
        found = f"{matrix[i, j]:g} in row {i + 1}, column {j + 1} is too large for the diagonal"
        refuse(key, expected, f"an indefinite one: {found}")
    values, vectors = np.linalg.eigh(matrix / nonzero(scale))
    if values[0] < -ROUND_OFF * values[-1]:
        refuse(key, expected, f"an indefinite one: with a unit diagonal, an eigenvalue is {values[0]:.3g}")
    if values[0] < -_ZERO_ROUND_OFF * values[-1]:
        root = vectors * np.sqrt(np.maximum(values, 0.0))
        return root @ root.T * scale
    return matrix


def correlation_matrix(key: str, array: Array, size: int) -> Array:
    """Of two things, it may be the one number off the diagonal."""
    if size == 2 and array.size == 1:
        array = np.where(np.eye(2, dtype=bool), 1.0, array.item())
    matrix = semidefinite(key, array, size)
    for wrong in np.diag(matrix)[np.abs(np.diag(matrix) - 1) > 10 * ROUND_OFF]:
        refuse(key, "correlations, with ones on the diagonal", shown(wrong))
    return matrix


def _without_round_off(key: str, matrix: Array) -> Array:
    """Zero each row and column that is impossible as it stands and is round-off beside the rest.

    A computed variance that should be 0 often comes out as -1e-19. It has no scale of its own, and in very
    small units it could be a mistake, hence the warning.
    """
    diagonal = np.diag(matrix)
    largest = np.maximum(np.abs(matrix), np.abs(matrix.T))
    root = np.sqrt(np.maximum(diagonal, 0.0))
    impossible = (largest > (1 + 2 * ROUND_OFF) * np.outer(root, root)) & (diagonal[:, None] <= diagonal)
    is_round_off = impossible.any(axis=1) & (largest.max(axis=1) <= _ZERO_ROUND_OFF * diagonal.max())
    if is_round_off.any():
        which = ", ".join(str(k + 1) for k in np.flatnonzero(is_round_off))
        warnings.warn(f"{key}: row and column {which} taken for round-off and set to 0", stacklevel=2)
    return np.where(is_round_off | is_round_off[:, None], 0.0, matrix)
