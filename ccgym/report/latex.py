"""The comparison table as LaTeX floats that each fit a page. They need booktabs alone, so the layout is done here."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ccgym.report.latex_text import DEFINITION, latex_text, width
from ccgym.report.table import Column, ResultTable, Section

# What the article class has room for in \footnotesize, at any of its sizes: ems across, and lines down.
_PAGE_EMS = 38.5
_PAGE_LINES = 38
_GAP_EMS = 0.7
# A wider column wraps. Two such labels still leave room for any column of figures.
_COLUMN_EMS = 11.0
# Labels wrap at the first of these widths that keeps a section's columns together.
_LABEL_EMS = (_COLUMN_EMS, 9.0, 8.0, 7.0, 6.0)
# In a caption or a note, a wider word may be broken.
_WORD_EMS = 15.0
# Lines that break at spaces are not full, and a caption is in larger type.
_RAGGEDNESS = 1.3
_CAPTION_SCALE = 1.25
# A longer cell or title could not fit a page, and loses its middle.
_LONGEST_EMS = 200.0
# LaTeX stops with an error when too many floats wait for a page: 18 in its older releases.
_WAITING_FLOATS = 12


class _TypesetColumn(NamedTuple):
    """A column as it is typeset. The header is its first cell."""

    alignment: str
    ems: float
    cells: list[str]
    lines: list[int]


def latex_lines(shown: ResultTable, remarks: Sequence[str]) -> Iterator[str]:
    """A float for each section, or several if its rows or its columns are too many for one."""
    floats = [each for section in shown.sections for each in _floats(shown, section)]
    paragraphs = [rf"{latex_text(remark, _WORD_EMS)}\par" for remark in remarks]
    last, room = floats[-1]
    remarks_fit = sum(_lines(remark, _PAGE_EMS) for remark in remarks) <= room
    if remarks_fit:
        last += [r"\par\medskip\raggedright\scriptsize", *paragraphs]
    yield r"% Needs \usepackage{booktabs}."
    if any(r"\ccgymchar" in line for lines in (paragraphs, *(body for body, _ in floats)) for line in lines):
        yield DEFINITION
    for count, (body, _) in enumerate(floats, start=1):
        yield from (r"\begin{table}[htbp]", r"\centering", *body, r"\end{table}")
        if count % _WAITING_FLOATS == 0:
            yield r"\clearpage"
    if not remarks_fit:
        yield from (r"\clearpage", r"{\raggedright\scriptsize", *paragraphs, "}")


def _floats(shown: ResultTable, section: Section) -> Iterator[tuple[list[str], int]]:
    """The body of each float, and the lines that it leaves of a page."""
    columns = [_typeset(column, _COLUMN_EMS) for column in section.columns]
    choices = [[_typeset(column, ems) for column in shown.labels] for ems in _LABEL_EMS]
    labels = next((choice for choice in choices if _span([*choice, *columns]) <= _PAGE_EMS), choices[0])
    caption = f"{_shortened(shown.title)}. {_shortened(section.heading)}"
    room_across = _PAGE_EMS - _span(labels)
    ending = "."
    for across in _stretches([column.ems + _GAP_EMS for column in columns], room_across):
        part = [*labels, *columns[across]]
        header, *rows = (" & ".join(row) + r" \tabularnewline" for row in zip(*(column.cells for column in part)))
        header_lines, *row_lines = map(max, zip(*(column.lines for column in part)))
        room_down = _PAGE_LINES - header_lines - _lines(caption, _PAGE_EMS / _CAPTION_SCALE)
        for down in _stretches(row_lines, room_down):
            body = [
                _caption(caption + ending),
                r"\smallskip\footnotesize\setlength{\tabcolsep}{3pt}",
                r"\begin{tabular}{@{}" + "".join(column.alignment for column in part) + "@{}}",
                *(r"\toprule", header, r"\midrule", *rows[down], r"\bottomrule"),
                r"\end{tabular}",
            ]
            yield body, room_down - sum(row_lines[down])
            ending = " (continued)."


def _caption(text: str) -> str:
    full = latex_text(text, _WORD_EMS)
    if r"\ccgymchar" not in full:
        return rf"\caption{{{full}}}"
    # A list of tables is read before this file has defined that command.
    return rf"\caption[{latex_text(text.encode('ascii', 'replace').decode(), _WORD_EMS)}]{{{full}}}"


def _span(columns: Sequence[_TypesetColumn]) -> float:
    return sum(column.ems for column in columns) + _GAP_EMS * (len(columns) - 1)


def _typeset(column: Column, most_ems: float) -> _TypesetColumn:
    texts = [_shortened(text) for text in [column.header, *column.cells]]
    widest = max(map(width, texts))
    if widest > most_ems:
        cells = [rf"\raggedright {latex_text(text, most_ems)}" for text in texts]
        return _TypesetColumn(f"p{{{most_ems:g}em}}", most_ems, cells, [_lines(text, most_ems) for text in texts])
    cells = [latex_text(text) for text in texts]
    if column.numeric:
        cells = [re.sub(r"(?<![\w.])-(?=\d)", "$-$", cell) for cell in cells]
    return _TypesetColumn("r" if column.numeric else "l", widest, cells, [1] * len(cells))


def _lines(text: str, ems: float) -> int:
    needed = width(text)
    return 1 if needed <= ems else math.ceil(_RAGGEDNESS * needed / ems)


def _shortened(text: str) -> str:
    if (needed := width(text)) <= _LONGEST_EMS:
        return text
    kept = max(1, int(len(text) * _LONGEST_EMS / needed / 2))
    return f"{text[:kept]}…{text[-kept:]}"


def _stretches(sizes: Sequence[float], room: float) -> Iterator[slice]:
    """Consecutive items, as many at a time as fit, and at least one."""
    start = 0
    for end in range(1, len(sizes)):
        if sum(sizes[start : end + 1]) > room:
            yield slice(start, end)
            start = end
    yield slice(start, len(sizes))
