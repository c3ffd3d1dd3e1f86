"""What every command does alike: results to stdout, all else to stderr, one message for bad input."""

import io
import json
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import IO, Any

import typer

from ccgym.errors import InputError
from ccgym.evaluation.streams import pipe_safe
from ccgym.text import printable

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


@contextmanager
def command(plugins: list[str] | None = None, out: str | None = None) -> Iterator[IO[str]]:
    """Load the plugins, and give the stream for results. What plugins print goes to stderr meanwhile."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    stdout, stderr = pipe_safe(sys.stdout), pipe_safe(sys.stderr)
    kept = f"; finished episodes are in {out}, and the same command resumes" if out else ""
    shown: set[str] = set()

    def warn(message: Warning | str, *_: Any, **__: Any) -> None:
        # cvxpy's warnings run over many lines, and count their own occurrences in the last.
        if (gist := str(message).strip().partition("\n")[0]) not in shown:
            shown.add(gist)
            _complain(f"warning: {' '.join(str(message).split())}")

    with warnings.catch_warnings(), redirect_stdout(stderr), redirect_stderr(stderr):
        warnings.showwarning = warn
        try:
            from ccgym.plugins import register

            for plugin in plugins or []:
                register(plugin)
            yield stdout
        except InputError as error:
            _complain(f"error: {error}")
            raise typer.Exit(BAD_INPUT) from None
        except MemoryError:
            _complain("error: out of memory; try a shorter horizon, fewer steps or fewer jobs")
            raise typer.Exit(FAILED) from None
        except ConnectionError as error:
            _complain(f"error: {error}{kept}")
            raise typer.Exit(FAILED) from None
        except KeyboardInterrupt:
            _complain(f"interrupted{kept}")
            raise typer.Exit(INTERRUPTED) from None
        finally:
            stdout.flush()


def print_json(value: Any, stdout: IO[str]) -> None:
    print(json.dumps(value, indent=2, allow_nan=False), file=stdout)


def _complain(message: str) -> None:
    print(printable(message), file=sys.stderr)
