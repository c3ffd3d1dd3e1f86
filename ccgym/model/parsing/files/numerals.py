"""Numbers as they are written in cells, with either decimal mark."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from ccgym.errors import InputError
from ccgym.model.linalg import Array

_MISSING = r"|[-+]?nan|n/?a|n/e|null|none|#\S+|-+|\?"
_IS_MISSING = re.compile(_MISSING, re.IGNORECASE)
_DATA = re.compile(rf"[-+(]?[.,]?\d\S*|[-+]?inf(inity)?{_MISSING}", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_GROUPED = {
    ",": r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?",
    ".": r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?",
}
_OTHER = {",": ".", ".": ","}


def is_data(cell: str) -> bool:
    """Whether it is a number, a mistyped one, or the mark of a missing one."""
    return bool(cell and _DATA.fullmatch(cell))


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return _IS_MISSING.fullmatch(cell) is not None


class Marks:
    """What some columns show of their decimal mark. Each finding is a cell and its line, for a message."""

    def __init__(self, columns: Sequence[Sequence[str]], lines: Sequence[int]) -> None:
        self.decimal: dict[str, str] = {}  # the mark cannot be grouping thousands
        self.grouping: dict[str, str] = {}  # it must be
        self.either: dict[str, str] = {}
        self.padded: dict[str, str] = {}  # 1.410 in a column with 212, where a decimal would have been 1.41
        for cells in columns:
            text = "\n".join(cells)
            for mark in [mark for mark in ".," if mark in text]:
                m, other = re.escape(mark), re.escape(_OTHER[mark])
                head = rf"[-+]?[1-9]\d{{0,2}}{m}"
                patterns = [
                    (self.decimal, rf"(?!{head}\d{{3}}$)[-+]?(\d[\d{other}]*{m}\d*|{m}\d+)([eE][-+]?\d+)?"),
                    (self.grouping, rf"{head}\d{{3}}(({m}\d{{3}})+({other}\d*)?|{other}\d*)"),
                    (self.either, rf"{head}\d{{3}}"),
                ]
                if re.search(r"^[-+]?[1-9]\d{0,2}$", text, re.MULTILINE):
                    patterns.append((self.padded, rf"{head}\d\d0"))
                for findings, pattern in patterns:
                    if mark not in findings and (found := re.search(rf"^{pattern}$", text, re.MULTILINE)):
                        line = lines[cells.index(found[0])]
                        findings[mark] = f"{found[0]!r} on line {line}"
        self.proved = {_OTHER[mark]: cell for mark, cell in self.grouping.items()} | self.decimal


def decimal_mark(own: Marks, whole: Marks, delimiter: str, where: str) -> str:
    """That of some columns. Where they leave a doubt, the whole table may settle it."""
    if len(own.proved) == 2:
        raise InputError(f"expected one decimal mark, but found {own.proved['.']} and {own.proved[',']}")
    if not own.either:
        return next(iter(own.proved), ".")
    proved = own.proved or (whole.proved if len(whole.proved) == 1 else {})
    usual = "," if delimiter == ";" and "." not in own.either else "."
    mark = next(iter(proved), usual)
    other = _OTHER[mark]
    # One 0,5 beside one 1.200 may be a slip, unless the table is seen to group its thousands.
    unclear = own.either.get(other) if not proved or other not in whole.grouping | whole.padded else None
    unclear = unclear or (own.either.get(mark) if mark in whole.grouping else None)
    is_plain = mark == "." and delimiter in (",", "")
    unclear = unclear or (None if proved or is_plain else own.padded.get(mark))
    if unclear:
        raise InputError(f"{unclear} may be a decimal or thousands; write decimal points and no separators")
    doubts = own.either if not proved and (mark, delimiter) == (".", ";") else own.padded
    if mark in doubts and not is_plain:
        advice = f"if the {mark!r} groups thousands, take it out"
        warnings.warn(f"{where}: {doubts[mark]} is read as a decimal; {advice}", stacklevel=2)
    return mark


def as_floats(cells: Sequence[str], lines: Sequence[int], decimal: str) -> Array:
    thousands = _OTHER[decimal]
    grouped = re.compile(_GROUPED[thousands])
    values = np.empty(len(cells))
    for k, cell in enumerate(cells):
        if thousands in cell:
            cell = cell.replace(thousands, "") if grouped.fullmatch(cell) else "?"
        try:
            # Python alone reads 1_0 as ten.
            values[k] = float(cell.replace(decimal, ".").replace("_", "?"))
        except ValueError:
            raise InputError(f"line {lines[k]}: expected a number, but found {cells[k][:40]!r}") from None
    return values
