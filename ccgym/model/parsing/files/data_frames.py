"""The checks of a CSV file, for a DataFrame, a Series or a structured array. pandas itself is never imported."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ccgym.model.parsing.files.array_files import ReadingContext
from ccgym.model.parsing.files.headers import check_labels
from ccgym.model.parsing.files.resampling import JITTER
from ccgym.model.parsing.files.table import located
from ccgym.model.parsing.files.timestamps import Times, is_stamp, read_stamps


def check_data_frame(key: str, table: Any, context: ReadingContext) -> None:
    """The order of its labels. Anything else passes."""
    fields = table.dtype.names if isinstance(table, np.ndarray) else None
    columns = [str(label) for label in getattr(table, "columns", fields or ())]
    index = _index(table)
    check_labels(key, columns, [str(label) for label in index] if index.dtype.kind == "O" else [], context.names, key)


def times_of(key: str, table: Any) -> Times | None:
    """Those in a schedule's index."""
    index = _index(table)
    if len(index) < 2:
        return None
    if index.dtype.kind in "iuf":
        _warn_of_gaps(key, np.asarray(index, dtype=float))
        return None
    is_elapsed = index.dtype.kind == "m"
    texts = [str(time) for time in (index + np.datetime64("1970-01-01") if is_elapsed else index)]
    if not any(map(is_stamp, texts)):
        return None
    with located(key):
        times = read_stamps(texts, range(1, len(texts) + 1), "row")
    return replace(times, kind="elapsed", texts=list(map(str, index))) if is_elapsed else times


def _index(table: Any) -> Any:
    # A list has a method of this name.
    return table.index if hasattr(getattr(table, "index", None), "dtype") else np.zeros(0)


def _warn_of_gaps(key: str, index: Any) -> None:
    """Plain numbers have no unit to compare with dt, but they show where `dropna` or a filter took rows out."""
    steps = np.diff(index)
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    for k in np.flatnonzero((steps <= 0) | ~np.isclose(steps, usual, rtol=JITTER, atol=0))[:1]:
        warnings.warn(
            f"{key}: the index goes from {index[k]:.12g} to {index[k + 1]:.12g}, but rows are read in order, one per "
            "step. Fill in the missing rows or, if none are missing, call reset_index(drop=True)",
            stacklevel=2,
        )
