"""What a key makes of a table's header: the order of its names, and whether a row of numbers is one."""

import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from ccgym.errors import InputError
from ccgym.model.linalg import Array
from ccgym.model.parsing.files.spreadsheet import Sheet
from ccgym.model.parsing.schema import SCHEDULES

_SQUARES = frozenset(
    {"A", "Q", "R", "Qy", "R_move", "M", "terminal", "Wx", "Wu", "Xi", "std", "drift", "intensity"}
    | {"covariance", "stacked_covariance", "x0_covariance"}
)
# Nothing else says how many rows these have.
_OPEN_ENDED = SCHEDULES | {"samples", "Hx", "Hu", "Tx", "Tu", "C"}
# Their rows are inequalities or sensors, which may be named after any variable.
_ROWS_IN_ANY_ORDER = re.compile(r"\.(H[xu]|T[xu]|b|y)$|^measurement\.")
# From this many rows on, that none has a whole number is no accident.
_MANY_ROWS = 8
# A first row that is this many times further from the second than any other row from the next is not of the series.
_JUMP = 3


def check_labels(
    key: str, columns: Sequence[str], rows: Sequence[str], names: Mapping[str, Sequence[str]], where: str
) -> None:
    """Tables are read by position, so one that lists the scenario's names in another order is refused."""
    if axes := names.get(key.rpartition(".")[0]):
        _check_order("columns", columns, [axes], where)
        _check_order("rows", rows if key.endswith((".center", ".radius")) else (), [axes], where)
        return
    count = max(len(columns), len(rows))
    known = {letter: names.get(letter) or [f"{letter}{k + 1}" for k in range(count)] for letter in "xudy"}
    # An output may have the name of a state or an input, in another place. Then the key says which is meant.
    outputs, others = [known["y"]], [known[letter] for letter in "xud"]
    is_distinct = set(known["y"]).isdisjoint(name for order in others for name in order)
    on_outputs = re.search(r"\.(y_|Qy)|^outputs\.offset|^measurement\.(?!C)", key)
    for_columns = outputs + others if is_distinct else outputs if on_outputs else others
    _check_order("columns", columns, for_columns, where)
    if not _ROWS_IN_ANY_ORDER.search(key):
        _check_order("rows", rows, outputs if key.startswith("outputs.") else for_columns, where)


def _check_order(what: str, labels: Sequence[str], orders: list[Sequence[str]], where: str) -> None:
    for names in orders:
        place = {_plain(name): k for k, name in enumerate(names)}
        found = [label for label in labels if _plain(label) in place]
        places = [place[_plain(label)] for label in found]
        if len(set(places)) == len(places) and places != sorted(places):
            expected = ", ".join(names[k] for k in sorted(places))
            raise InputError(f"{where}: expected {what} in the order {expected}, but found {', '.join(found)}")


def without_numbered_header(sheet: Sheet, name: str, where: str) -> Array:
    """pandas writes 0,1,... above columns that have no names. A matrix may well start so too."""
    numbers, (first, *rest) = sheet.numbers, sheet.cells
    width = len(first)
    if sheet.headings or sheet.is_timed or not rest or first != [str(k) for k in range(width)]:
        return numbers
    if name in _SQUARES and width > 1:
        return numbers[1:] if len(rest) == width else numbers
    whole = np.array([[re.fullmatch(r"[-+]?\d+", cell) is not None for cell in row] for row in rest])
    # pandas writes a whole column with decimals, or without.
    if (whole.any(axis=0) & ~whole.all(axis=0)).any() or name not in _OPEN_ENDED:
        return numbers
    steps = np.abs(np.diff(numbers, axis=0))
    is_long = len(rest) >= _MANY_ROWS
    jumps = is_long and bool((steps[0] > _JUMP * steps[1:].max(axis=0)).any())
    spells_zeros = any(re.fullmatch(r"[-+]?\d+[.,]0", cell) for row in rest for cell in row)
    is_series = name in SCHEDULES or name == "samples"
    is_odd = is_long and not whole.all() and (name == "samples" or (jumps and width > 1))
    if is_series and (spells_zeros or is_odd):
        return numbers[1:]
    if not whole.all() or (is_series and (width > 1 or jumps)):
        line = ",".join(first[:4]) + ",..." * (width > 4)
        warnings.warn(
            f"{where}: the first row, {line}, is read as data, but may be the header that pandas writes. If it is "
            "data, write 0.0 for its 0; if not, save with header=False or name the columns",
            stacklevel=2,
        )
    return numbers


def _plain(name: str) -> str:
    return name.strip().casefold()
