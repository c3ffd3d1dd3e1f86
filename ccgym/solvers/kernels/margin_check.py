"""Compare a compiled margin with Python's. Numba compiles some arithmetic on integers to other results, in silence."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import product
from typing import Any

import numpy as np

from ccgym.model.linalg import Array

STDS = (1.0, 0.0, 1.3e-6, 0.017, 0.37, 23.0, 1.9e4)
SHARES = (0.05, 1.1e-7, 1.0)
PARAMETERS = (1.0, 0.0, 2.3e-4, 0.43, 3.0, 170.0, -2.0)
# Numbers that the margin mentions are tried too, since it may branch on them. Larger ones could be slow as exponents.
LARGEST_PARAMETER = 1e4
MOST_NUMBERS = 40
# Round-off that is allowed, relative to an entry and to the largest of the five.
OWN_TOLERANCE, SHARED_TOLERANCE = 1e-7, 1e-13
# A margin may iterate, and need not converge at points that it was not written for.
MOST_LINES = 10_000
ENTRIES = ("value", "slope by std", "slope by share", "curvature by std", "curvature by share")


def first_difference(margin: Callable[..., Any], compiled: Callable[..., Any], numbers: Iterable[float]) -> str | None:
    """In words, the first trial point at which the two differ. Points at which Python gives no answer are skipped."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for point in _trial_points(numbers):
            expected = _in_python(margin, point)
            if expected is None:
                continue
            found = np.array(compiled(*point))
            size = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
            agrees = np.isclose(found, expected, OWN_TOLERANCE, SHARED_TOLERANCE * size) | np.isnan(expected)
            if not agrees.all():
                k = agrees.argmin()
                where = "std {:g}, share {:g} and parameter {:g}".format(*point)
                return f"at {where} its {ENTRIES[k]} is {expected[k]:.9g} in Python but {found[k]:.9g} when compiled"
    return None


def _trial_points(numbers: Iterable[float]) -> Iterator[tuple[float, float, float]]:
    yield from product(STDS, SHARES, PARAMETERS)
    for number in list(numbers)[:MOST_NUMBERS]:
        for near in (number, 0.999 * number, 1.001 * number):
            if near > 0:
                yield near, SHARES[0], PARAMETERS[0]
            if 0 < near <= 1:
                yield STDS[0], near, PARAMETERS[0]
            if abs(near) <= LARGEST_PARAMETER:
                yield STDS[0], SHARES[0], near


def _in_python(margin: Callable[..., Any], point: tuple[float, float, float]) -> Array | None:
    """The margin on NumPy's floats, as the conic solver calls it. None if it raises or does not end."""
    lines = 0

    def count_line(*_: Any) -> Any:
        nonlocal lines
        lines += 1
        if lines > MOST_LINES:
            raise TimeoutError
        return count_line

    debugger = sys.gettrace()
    sys.settrace(count_line)
    try:
        return np.array(margin(*np.array(point)), float)
    except Exception:
        return None
    finally:
        sys.settrace(debugger)
