"""A fit in the terminal, and on a page of its own."""

import base64
import io
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path

import jinja2
from rich.console import Console

from ccgym.errors import InputError
from ccgym.identification.fit import Fit
from ccgym.identification.from_log import Estimated
from ccgym.identification.validation import FittedColumn
from ccgym.report.numbers import counted, plain
from ccgym.report.table import Column, Section
from ccgym.report.terminal import Terminal
from ccgym.text import printable

# Where there is no terminal, a stage gets a line if none was printed for this long.
_LINE_SECONDS = 10.0


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Gives the function that shows each stage of the search on stderr."""
    console, last = Console(file=sys.stderr, force_jupyter=False), time.monotonic()

    def line(stage: str) -> None:
        nonlocal last
        if time.monotonic() - last > _LINE_SECONDS:
            print(f"fitting: {stage}", file=console.file, flush=True)
            last = time.monotonic()

    if console.is_interactive:
        with console.status("reading the log") as status:
            yield lambda stage: status.update(f"fitting: {stage}")
    else:
        yield line


def print_fit(fit: Fit, terminal: Terminal) -> None:
    terminal.say(_title(fit), "bold")
    terminal.say(_finding(fit), hanging=0)
    for section in _sections(fit):
        terminal.heading(section.heading)
        terminal.grid(section.columns[:1], section.columns[1:])
    if fit.notes:
        terminal.say()
    for note in fit.notes:
        terminal.say(f"Note: {note}")


def write_fit(fit: Fit, path: Path) -> None:
    """The scenario, and the page beside it."""
    for file, text in ((path, lambda: fit.text), (path.with_suffix(".html"), lambda: _page(fit))):
        try:
            file.write_text(text(), encoding="utf-8")
        except OSError as error:
            raise InputError(f"cannot write {file}: {error.strerror}") from None


def _title(fit: Fit) -> str:
    return f"{fit.scenario.name}, fitted to {fit.scenario.given['fitted_on']['log']}"


def _finding(fit: Fit) -> str:
    system = fit.scenario.system
    plant = [counted(fit.order, "state"), *([f"dt = {system.dt:g}"] if system.dt else [])]
    plant += [f"{counted(lag, 'step')} of dead time from {name}" for name, lag in zip(system.inputs, fit.delay) if lag]
    held = f"the {fit.held_out_steps:,} from {fit.record.place(fit.fitted_steps)} on are held out"
    held = held if fit.held_out_steps else "none is held out, so nothing here tests it"
    return f"{', '.join(plant)}. It learned from {counted(fit.fitted_steps, 'step')}; {held}."


def _sections(fit: Fit) -> Iterator[Section]:
    for heading, first, traces in (("Outputs", "simulation", fit.outputs), ("Disturbances", "forecast", fit.forecasts)):
        parts = (("held out", fit.scores(traces, held_out=True)), ("fitted", fit.scores(traces, held_out=False)))
        rows = [(name, part, score) for part, scores in parts for name, score in scores.items()]
        if rows:
            names, part_names, scores = zip(*rows)
            columns = [Column("name", list(names), False), Column("part", list(part_names), False)]
            headers = (f"{first} fit", "prediction fit", "90% interval holds")
            for header, values, scale in zip(headers, zip(*scores), (1, 1, 100)):
                columns.append(Column(header, ["-" if each is None else _share(scale * each) for each in values]))
            yield Section(heading, columns)
    gains = {f"{name} to {output}": gain for output, own in fit.gains.items() for name, gain in own.items()}
    if estimates := gains or fit.parameters:
        shown = [f"{estimate.value:.5g}" for estimate in estimates.values()]
        columns = [Column("name", list(estimates), False), Column("value", shown)]
        yield Section(
            "Static gains" if gains else "Parameters", [*columns, Column("std", [*map(_std, estimates.values())])]
        )


def _share(percent: float) -> str:
    return f"{percent:z.1f}%" if percent > -1e4 else f"{percent:.2g}%"


def _std(estimate: Estimated) -> str:
    return "unknown" if estimate.std is None else plain(estimate.std, 2)


def _page(fit: Fit) -> str:
    environment = jinja2.Environment(
        autoescape=True,
        finalize=lambda value: printable(str(value)),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    template = environment.from_string(files("ccgym.report").joinpath("fit.html").read_text(encoding="utf-8"))
    pictures = [(trace.name, _picture(fit, trace)) for trace in fit.outputs + fit.forecasts]
    return template.render(
        title=_title(fit), finding=_finding(fit), notes=fit.notes, sections=list(_sections(fit)), pictures=pictures
    )


def _picture(fit: Fit, trace: FittedColumn) -> str:
    """As SVG in base 64. Its text stays text, so the browser's fonts supply what matplotlib's lack."""
    import matplotlib

    from ccgym.report.figures.fits import fit_figure

    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "ccgym"})
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        fit_figure(fit, trace).savefig(picture := io.BytesIO(), format="svg", metadata={"Date": None})
    return base64.b64encode(picture.getvalue()).decode()
