"""The cells of delimited text, of a workbook's sheet or of an EPW weather file, as text."""

import csv
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ccgym.errors import InputError, suggestion
from ccgym.model.parsing.files.numerals import is_number
from ccgym.model.parsing.files.text import check_file, read_text
from ccgym.model.sizes import MAX_BINARY_BYTES, MAX_ENTRIES, check_size

WORKBOOKS = "xlsx|xlsm|xls|ods"
_COMMENT = re.compile(r"\s*(%|//|```|#(?!N/A|[A-Z/0]+[!?]))")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\u00a0\u202f\u2019](?=\d{3}(?!\d))")
_NUMBER_IN_LINE = re.compile(r"(^|[\s,;|\"])[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?($|[\s,;|\"])")
_SPACE_IN_STAMP = re.compile(r"(?<=\d) +(?=\d\d?:\d\d)|(?<=:\d\d) +(?=[-+]\d\d:?\d\d)")
_SPACE_BEFORE_HALF = re.compile(r"(?<=:\d\d) (?=[AP]M\b)", re.IGNORECASE)
# The fields of EnergyPlus's weather format after the time and the flags, and from which value on each is missing.
_EPW_FIELDS = {
    "Dry Bulb Temperature": 99.9,
    "Dew Point Temperature": 99.9,
    "Relative Humidity": 999,
    "Atmospheric Station Pressure": 999999,
    "Extraterrestrial Horizontal Radiation": 9999,
    "Extraterrestrial Direct Normal Radiation": 9999,
    "Horizontal Infrared Radiation Intensity": 9999,
    "Global Horizontal Radiation": 9999,
    "Direct Normal Radiation": 9999,
    "Diffuse Horizontal Radiation": 9999,
    "Global Horizontal Illuminance": 999900,
    "Direct Normal Illuminance": 999900,
    "Diffuse Horizontal Illuminance": 999900,
    "Zenith Luminance": 9999,
    "Wind Direction": 999,
    "Wind Speed": 999,
    "Total Sky Cover": 99,
    "Opaque Sky Cover": 99,
    "Visibility": 9999,
    "Ceiling Height": 99999,
    "Present Weather Observation": float("inf"),
    "Present Weather Codes": float("inf"),
    "Precipitable Water": 999,
    "Aerosol Optical Depth": 0.999,
    "Snow Depth": 999,
    "Days Since Last Snowfall": 99,
    "Albedo": 999,
    "Liquid Precipitation Depth": 999,
    "Liquid Precipitation Quantity": 99,
}
_EPW_HEADER_LINES = 8


class Row(NamedTuple):
    line: int
    cells: list[str]

    def at(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""


class FileRows(NamedTuple):
    filled: list[Row]
    empty: list[Row]  # a blank line has no cells
    comments: list[Row]  # without their marks
    delimiter: str  # empty for a workbook


def read_rows(path: Path, names: Sequence[str] = ()) -> FileRows:
    """Of a workbook, the sheet in "book.xlsx#sheet", or else the only one with numbers and these names."""
    if workbook := re.fullmatch(rf"(.+\.(?:{WORKBOOKS}))(?:#(.+))?", path.name, re.IGNORECASE):
        return _sorted(_sheet(path.with_name(workbook[1]), workbook[2], names), [], "")
    text = read_text(path).replace("\u2212", "-")
    lines = dict(enumerate(text.split("\n"), start=1))
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[1], re.IGNORECASE):
        del lines[1]
    comments = {number: line for number, line in lines.items() if _COMMENT.match(line)}
    blank = [Row(number, []) for number, line in lines.items() if not line.strip()]
    lines = {number: line for number, line in lines.items() if line.strip() and number not in comments}
    delimiter = declared[1] if declared else _delimiter(list(lines.values()))
    check_size(str(path), "cells", sum(line.count(delimiter) + 1 for line in lines.values()), MAX_ENTRIES)
    try:
        if path.suffix.lower() == ".epw":
            return _sorted(_weather(path, text), [], ",")
        rows = _split(lines, delimiter)
        remarks = [_split({number: line.lstrip("#%/` \t")}, delimiter)[0] for number, line in comments.items()]
    except csv.Error as error:
        raise InputError(f"{path}: {error}") from None
    if _SPACED_THOUSANDS.search(text):
        rows = [Row(line, [_SPACED_THOUSANDS.sub("", cell) for cell in cells]) for line, cells in rows]
    return _sorted(rows + blank, remarks, delimiter)


def lower_half(items: Sequence[Any]) -> Sequence[Any]:
    """A sample of a file's lines that is mostly data, whatever stands above and below."""
    return items[len(items) // 2 :: len(items) // 100 + 1]


def _sorted(rows: list[Row], comments: list[Row], delimiter: str) -> FileRows:
    filled, empty = [row for row in rows if any(row.cells)], [row for row in rows if not any(row.cells)]
    return FileRows(filled, sorted(empty), comments, delimiter)


def _delimiter(lines: list[str]) -> str:
    """Judged on most of the lines that hold numbers: a title, a note or a legend may contain anything."""
    sample = lower_half([line for line in lines if _NUMBER_IN_LINE.search(line)] or lines)
    sample = [_SPACE_IN_STAMP.sub("T", re.sub(r'"[^"]*"', "0", line)).strip(" ") for line in sample]
    for delimiter in ";\t|":
        if 2 * sum(_separates(delimiter, line.strip()) for line in sample) >= len(sample) > 0:
            return delimiter
    numeric = [line.strip() for line in lines if re.match(r"\s*[-+]?\d", line)]
    # In "0,05" the comma cannot separate two numbers.
    if all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", line) for line in numeric) and any(
        re.search(r",0\d", line) for line in numeric
    ):
        return ";"
    spaced = [line for line in sample if re.search(r"\d +[-+]?\.?\d", line) and not re.search(r", | ,|,\S*,", line)]
    if 2 * len(spaced) > len(sample):
        return " "
    if any("," in line for line in [*sample, *numeric]):
        return ","
    return "\t" if any("\t" in line for line in sample) else " "


def _separates(delimiter: str, line: str) -> bool:
    """Between commas, a name such as BZN|DE may hold one."""
    return delimiter in line and ("," not in line or any(map(is_number, re.split(rf"[{delimiter} ]", line))))


def _split(lines: dict[int, str], delimiter: str) -> list[Row]:
    """A quoted cell may go on over several lines, but a stray quote must not swallow the rows below it."""
    numbers = list(lines)
    texts = [_SPACE_BEFORE_HALF.sub("", line.strip()) if delimiter == " " else line for line in lines.values()]
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    rows, done = [], 0
    for cells in reader:
        first, *others = texts[done : reader.line_num]
        if others and _are_rows(first, others, delimiter):
            rows += [_split({numbers[k]: texts[k]}, delimiter)[0] for k in range(done, reader.line_num)]
        else:
            rows.append(Row(numbers[done], [cell.strip() for cell in cells]))
        done = reader.line_num
    return rows


def _are_rows(first: str, others: list[str], delimiter: str) -> bool:
    is_open = "".join([first, *others]).count('"') % 2 == 1
    like_first = (line.count(delimiter) >= first.count(delimiter) > 0 for line in others if re.match(r"[-+]?\d", line))
    return is_open or any(like_first)


def _sheet(path: Path, title: str | None, names: Sequence[str]) -> list[Row]:
    from python_calamine import CalamineWorkbook

    check_file(path, MAX_BINARY_BYTES)
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
            check_size(str(path), "bytes once unpacked", size, MAX_BINARY_BYTES)
        with CalamineWorkbook.from_path(path) as book:
            if title is not None and title not in book.sheet_names:
                raise InputError(f"{path}: found no sheet named {title!r}; {suggestion(title, book.sheet_names)}")
            titles = [title] if title else book.sheet_names
            sheets = {each: book.get_sheet_by_name(each).to_python(skip_empty_area=False) for each in titles}
    except InputError:
        raise
    except Exception as error:  # the reader raises a dozen kinds on a damaged file
        raise InputError(f"{path}: expected a workbook, but it cannot be read as one ({error})") from None
    found = [each for each in titles if any(type(cell) in (int, float) for row in sheets[each] for cell in row)]
    found = found or [each for each in titles if sheets[each]] or titles
    wanted = {name.casefold() for name in names}
    words = {each: {str(cell).strip().casefold() for row in sheets[each][:100] for cell in row} for each in found}
    found = [each for each in found if wanted & words[each]] or found
    if len(found) > 1:
        raise InputError(f"{path}: expected one sheet, but found {', '.join(found)}; write {path.name}#{found[0]}")
    return [Row(line, list(map(_as_text, row))) for line, row in enumerate(sheets[found[0]], start=1)]


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if hasattr(cell, "total_seconds"):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return _SPACED_THOUSANDS.sub("", str(cell).strip().replace("\u2212", "-"))


def _weather(path: Path, text: str) -> list[Row]:
    """With a header, and each row under the start of the time that it covers, in a year without a number."""
    lines = text.split("\n")
    period = re.match(r"DATA PERIODS,\s*\d+,\s*([1-9]\d*)", "".join(lines[_EPW_HEADER_LINES - 1 : _EPW_HEADER_LINES]))
    if not period:
        raise InputError(f"{path}: line {_EPW_HEADER_LINES}: expected the DATA PERIODS of an EPW file, but found none")
    rows = []
    for line, cells in enumerate(csv.reader(lines[_EPW_HEADER_LINES:]), start=_EPW_HEADER_LINES + 1):
        if not "".join(cells).strip():
            continue
        try:
            month, day, hour, minute = map(int, cells[1:5])
            fields = zip(cells[6:], _EPW_FIELDS.values())
            values = [cell.strip() if cell.strip() and float(cell) < missing else "" for cell, missing in fields]
        except ValueError as error:
            raise InputError(f"{path}: line {line}: expected a row of an EPW file, but found none ({error})") from None
        minute = 0 if period[1] == "1" else (minute or 60) - 60 // int(period[1])
        rows.append(Row(line, [*map(str, (month, day, hour - 1, minute)), *values]))
    return [Row(_EPW_HEADER_LINES, ["Month", "Day", "Hour", "Minute", *_EPW_FIELDS]), *rows]
