"""The checks of a CSV file, for a DataFrame, a Series or a structured array. pandas itself is never imported."""

import warnings
from typing import Any

import numpy as np

from ccgym.model.parsing.files.array_files import ReadingContext
from ccgym.model.parsing.files.headers import check_labels
from ccgym.model.parsing.files.timestamps import JITTER, Stamp, is_stamp, read_timeline
from ccgym.model.parsing.schema import SCHEDULES


def check_data_frame(key: str, table: Any, context: ReadingContext) -> None:
    """The order of its labels and, for a schedule, the spacing of its index. Anything else passes."""
    fields = table.dtype.names if isinstance(table, np.ndarray) else None
    columns = [str(label) for label in getattr(table, "columns", fields or ())]
    # A list has a method of this name.
    index = table.index if hasattr(getattr(table, "index", None), "dtype") else np.zeros(0)
    rows = [str(label) for label in index] if index.dtype.kind == "O" else []
    check_labels(key, columns, rows, context.names, key)
    if key.rpartition(".")[2] in SCHEDULES and len(index) > 1:
        _check_times(key, index, context)


def _check_times(key: str, index: Any, context: ReadingContext) -> None:
    if index.dtype.kind in "iuf":
        _warn_of_gaps(key, np.asarray(index, dtype=float))
        return
    times = index + np.datetime64("1970-01-01") if index.dtype.kind == "m" else index
    stamps = [Stamp(row, str(time)) for row, time in enumerate(times, start=1)]
    if any(is_stamp(stamp.text) for stamp in stamps):
        timeline = read_timeline(key, stamps, "row")
        if context.timelines is not None:
            context.timelines.append(timeline)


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
