"""Which axis of a 3-D array is time. Ours comes first, and MATLAB's last."""

import os
import re
from typing import Any

import numpy as np

from ccgym.errors import InputError
from ccgym.model.linalg import Array
from ccgym.model.parsing.arrays import ROUND_OFF, as_numbers, shown
from ccgym.model.parsing.files.array_files import ReadingContext

OVER_TIME = ("A", "B", "E", "through", "Q", "R")
_STATED = re.compile(r"(.+?)\s*\(\s*(?:(t\s*,\s*:\s*,\s*:)|:\s*,\s*:\s*,\s*t)\s*\)\s*")


def matrices_over_time(key: str, value: Any, context: ReadingContext, table: dict[str, Any]) -> Array:
    """`as_numbers`, with time first. `table` holds the keys beside this one, of which A has been read."""
    reference = os.fspath(value) if isinstance(value, str | os.PathLike) else ""
    stated = _STATED.fullmatch(reference)
    array = as_numbers(key, stated[1] if stated else value, context)
    if array.ndim != 3:
        return array
    turned = np.ascontiguousarray(np.moveaxis(array, 2, 0))
    if stated:
        return array if stated[2] else turned
    name = key.rpartition(".")[2]
    as_it_is, with_time_last = _fit(name, array.shape, table), _fit(name, turned.shape, table)
    is_matlab = re.search(r"\.mat\s*(:|$)", reference, re.IGNORECASE)
    if with_time_last and not as_it_is:
        return turned
    if not (is_matlab and with_time_last):
        return array
    if with_time_last != as_it_is:
        return turned if with_time_last > as_it_is else array
    if name in ("Q", "R") and np.allclose(array, array.mT, rtol=ROUND_OFF, atol=0):
        return array
    raise InputError(
        f"{key}: the shape of {shown(array)} does not say which axis is time; write "
        f'"{reference}(:,:,t)" if it is the last, as is usual in MATLAB, or "{reference}(t,:,:)" if the first'
    )


def _fit(name: str, shape: tuple[int, ...], table: dict[str, Any]) -> int:
    """0 if this cannot be the shape (times, rows, columns); otherwise higher, the likelier it is."""
    times, rows, columns = shape
    if name in ("A", "Q", "R"):
        return int(rows == columns)
    A, names = table.get("A"), table.get("inputs" if name == "B" else "disturbances")
    if not isinstance(A, np.ndarray):
        return 1
    if rows != (A.shape[-1] if A.ndim else 1) or (isinstance(names, list | tuple) and len(names) != columns):
        return 0
    return 1 + (times > 1) + (A.ndim == 3 and times == len(A))
