"""A controller's time, with imports and compilation kept apart."""

import sys
from collections.abc import Callable
from functools import cache
from time import perf_counter
from typing import Any

import numpy as np

from ccgym.model.linalg import Array


class Stopwatch:
    """Times one controller in one process, batch by batch.

    A batch is set apart whole if it is the controller's first, or if Python imported or Numba compiled
    anything during it. Dropping only the slow call would skew the mix of cheap and costly steps.
    """

    def __init__(self) -> None:
        self._marker: tuple[int, float] | None = None
        self._seconds = 0.0

    def call(self, function: Callable[[Any], Any], argument: Any) -> Any:
        started = perf_counter()
        result = function(argument)
        self._seconds += perf_counter() - started
        return result

    def end_batch(self, steps: int) -> Array:
        """Seconds and steps since the last batch: in the first row, or in the second if set apart."""
        marker = (len(sys.modules), getattr(_compile_timer(), "duration", 0.0) if "numba" in sys.modules else 0.0)
        timing = np.zeros((2, 2))
        timing[int(marker != self._marker)] = self._seconds, steps
        self._marker = marker
        self._seconds = 0.0
        return timing


@cache
def _compile_timer() -> object:
    """Its duration grows whenever Numba compiles, or loads from its cache."""
    from numba.core import event

    timer = event.TimingListener()
    event.register("numba:compiler_lock", timer)
    return timer
