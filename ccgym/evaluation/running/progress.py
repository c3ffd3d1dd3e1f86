"""How far a run has come, and the bar that shows it."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Event, Thread

from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from ccgym.text import printable

LINE_SECONDS = 60.0


@dataclass
class StepCounter:
    """Counts steps of episodes."""

    total: int
    settled: int = 0  # in chunks that are over
    running: Callable[[], int] = int  # in those under way
    label: str = ""

    @property
    def done(self) -> int:
        return self.settled + self.running()


class _Bar(Progress):
    """Reads the counter at each redraw, so that it moves while the main thread waits or computes."""

    def __init__(self, counter: StepCounter, console: Console) -> None:
        self._counter = counter
        columns = (
            SpinnerColumn(),
            BarColumn(),
            TextColumn("{task.percentage:3.0f}%"),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
        )
        super().__init__(*columns, console=console, transient=True, redirect_stdout=False)
        self.add_task("", total=counter.total)

    def get_renderables(self) -> Iterable[RenderableType]:
        for task in self.task_ids:
            self.update(
                task,
                total=self._counter.total,
                completed=self._counter.done,
                description=printable(self._counter.label),
            )
        return super().get_renderables()


@contextmanager
def shown(counter: StepCounter) -> Iterator[None]:
    """Show a bar on stderr if that is a terminal, and otherwise a line now and then."""
    console = Console(file=sys.stderr, force_jupyter=False)
    if console.is_interactive:
        with _Bar(counter, console):
            yield
        return
    over = Event()

    def report() -> None:
        while not over.wait(LINE_SECONDS):
            print(f"{counter.done / counter.total:.0%} done; {printable(counter.label)}", file=console.file, flush=True)

    Thread(target=report, daemon=True).start()
    try:
        yield
    finally:
        over.set()
