"""Text and tables for a terminal or a pipe. Nothing is read as markup, and no number is ever cut short."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import IO

from rich.cells import cell_len, chop_cells
from rich.console import Console
from rich.text import Text

from ccgym.report.numbers import with_schedules
from ccgym.report.table import Column, ResultTable
from ccgym.text import printable

_GAP = "  "
_NARROWEST_LABEL = 14
_STYLES = {
    "held": "green",
    "at its limit": "cyan",
    "broken": "red",
    "undecided": "yellow",
    "diverged": "red",
    "error": "red",
}


class Terminal:
    def __init__(self, file: IO[str]) -> None:
        self._console = Console(file=file, force_jupyter=False, soft_wrap=True)
        # A file should not depend on the window that it was written from.
        self._width = min(self._console.width, 120) if self._console.is_terminal else 80

    def say(self, text: str = "", style: str = "", indent: int = 0, hanging: int = 2) -> None:
        """A paragraph, wrapped at spaces."""
        text = self._safe(text)
        # textwrap counts characters, some of which take two cells.
        spare = min(max(cell_len(text) - len(text), 0), self._width // 2)
        lines = textwrap.wrap(
            text,
            self._width - spare,
            initial_indent=" " * indent,
            subsequent_indent=" " * (indent + hanging),
            break_long_words=False,
            break_on_hyphens=False,
        )
        self._console.print(Text("\n".join(lines), style))

    def heading(self, text: str) -> None:
        self.say()
        self.say(text, "bold")

    def labels(self, labels: Sequence[str], most: int) -> None:
        """A list of limits or rows."""
        for label in labels[:most]:
            self.say(with_schedules(label), indent=2)
        if len(labels) > most:
            self.say(f"and {len(labels) - most} more, which --json lists", indent=2)

    def table(self, table: ResultTable) -> None:
        self.say(table.title, "bold")
        for section in table.sections:
            self.heading(section.heading)
            self.grid(table.labels, section.columns)
        legend = [line.text for line in table.legend if line.is_needed]
        for lines, prefix, style in ((legend, "", "dim"), (table.notes, "Note: ", "")):
            if lines:
                self.say()
            for line in lines:
                self.say(prefix + line, style)

    def grid(self, labels: Sequence[Column], columns: Sequence[Column]) -> None:
        """Headers wrap and long labels fold to make room. Columns that still do not fit follow below."""
        labels = [self._shown(c) for c in labels]
        columns = [self._shown(c) for c in columns]
        roomy = [max(map(cell_len, [column.header, *column.cells])) for column in [*labels, *columns]]
        if _span(roomy) <= self._width:
            self._rows([*labels, *columns], roomy, len(labels))
            return
        label_widths = [_width(c) for c in labels]
        widths = [_width(c) for c in columns]
        while _span(label_widths + widths) > self._width and max(label_widths) > _NARROWEST_LABEL:
            label_widths[label_widths.index(max(label_widths))] -= 1
        fitting = max([1, *(k for k in range(len(widths) + 1) if _span(label_widths + widths[:k]) <= self._width)])
        self._rows([*labels, *columns[:fitting]], label_widths + widths[:fitting], len(labels))
        if columns[fitting:]:
            self.say()
            self.grid(labels, columns[fitting:])

    def _rows(self, columns: Sequence[Column], widths: Sequence[int], labels: int) -> None:
        headers = [_header_lines(column.header, width) for column, width in zip(columns, widths)]
        height = max(map(len, headers))
        for line in zip(*([""] * (height - len(header)) + header for header in headers)):
            self._line(line, columns, widths, ["bold"] * len(columns))
        rule = "-" if self._console.options.ascii_only else "─"
        self._console.print(Text(rule * _span(widths), "dim"))
        for row in zip(*(column.cells for column in columns)):
            pieces = [chop_cells(cell, width) or [""] for cell, width in zip(row, widths)]
            styles = [""] * labels + [_STYLES.get(cell, "") for cell in row[labels:]]
            for k in range(max(map(len, pieces))):
                self._line([piece[k] if k < len(piece) else "" for piece in pieces], columns, widths, styles)

    def _line(
        self, cells: Iterable[str], columns: Sequence[Column], widths: Sequence[int], styles: Sequence[str]
    ) -> None:
        texts = [Text(cell, style) for cell, style in zip(cells, styles)]
        for text, column, width in zip(texts, columns, widths):
            text.align("right" if column.numeric else "left", width)
        line = Text(_GAP).join(texts)
        line.rstrip()
        self._console.print(line)

    def _shown(self, column: Column) -> Column:
        return Column(self._safe(column.header), [self._safe(cell) for cell in column.cells], column.numeric)

    def _safe(self, text: str) -> str:
        return printable(text.replace("±", "+-") if self._console.options.ascii_only else text)


def _width(column: Column) -> int:
    """Headers wrap at spaces, and fold if a word is very long."""
    longest_word = min(max(map(cell_len, column.header.split()), default=1), _NARROWEST_LABEL)
    return max([longest_word, *map(cell_len, column.cells)])


def _header_lines(header: str, width: int) -> list[str]:
    return [piece for line in textwrap.wrap(header, width) for piece in chop_cells(line, width)] or [""]


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)
