"""The command that makes a scenario from a log."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ccgym.cli import options as given
from ccgym.cli.output import command, print_json
from ccgym.evaluation.commands import shell_line

_NAMES = "between commas, or repeat the flag."


def fit(
    log: Annotated[str, Argument(metavar="LOG", help="A file of measurements, with a header.")],
    inputs: Annotated[list[str] | None, Option(metavar="NAMES", help=f"What a controller sets; {_NAMES}")] = None,
    outputs: Annotated[list[str] | None, Option(metavar="NAMES", help="What is measured of the plant.")] = None,
    disturbances: Annotated[list[str] | None, Option(metavar="NAMES", help="What acts on it besides.")] = None,
    model: Annotated[str | None, Option(metavar="FILE", help="A scenario with guesses, in place of the names.")] = None,
    order: Annotated[int | None, Option(metavar="N", help="The number of states. Default: as the log shows.")] = None,
    dt: Annotated[float | None, Option("--dt", metavar="TIME", help="The step. Default: the log's spacing.")] = None,
    period: Annotated[int | None, Option(metavar="STEPS", help="Of the disturbances. Default: a day.")] = None,
    holdout: Annotated[str, Option(metavar="SHARE|DATE", help="The end of the log that is only tested on.")] = "0.3",
    column: Annotated[list[str] | None, Option(metavar="NAME=HEADER", help="A name's column; repeatable.")] = None,
    time_unit: Annotated[str | None, Option(metavar="UNIT", help="Of dt: second, minute, hour or day.")] = None,
    out: Annotated[str | None, Option(metavar="FILE", help="The scenario to write. Default: LOG-fit.toml.")] = None,
    as_json: given.Json = False,
) -> None:
    """Fit a scenario to a log, and test it on a part held out."""
    with command() as stdout:
        from ccgym import fitting
        from ccgym.report.fit import print_fit
        from ccgym.report.terminal import Terminal

        out = out or f"{Path(log).stem}-fit.toml"
        found = fitting.fit(
            log,
            inputs=_names(inputs),
            outputs=_names(outputs),
            disturbances=_names(disturbances),
            model=model,
            order=order,
            dt=dt,
            period=period,
            holdout=holdout,
            columns=given.headers(column),
            time_unit=time_unit,
            out=out,
        )
        file = Path(out if Path(out).suffix else f"{out}.toml")
        if as_json:
            print_json(found.summary() | {"scenario": str(file), "page": str(file.with_suffix(".html"))}, stdout)
            return
        print_fit(found, terminal := Terminal(stdout))
        terminal.say()
        terminal.say(f"Wrote {file} and {file.with_suffix('.html')}. Next: ccgym check {shell_line([str(file)])}")


def _names(flags: list[str] | None) -> list[str]:
    return [name.strip() for flag in flags or [] for name in flag.split(",") if name.strip()]
