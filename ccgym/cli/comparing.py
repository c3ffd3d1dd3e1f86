"""The commands that run controllers in closed loop."""

import sys
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Annotated

import typer

from ccgym.cli import options as given
from ccgym.cli.output import FAILED, command, print_json
from ccgym.text import printable

if TYPE_CHECKING:
    from ccgym.evaluation.results.results import Results
    from ccgym.evaluation.studies.sweeps import Sweep


@given.with_shared_options
def compare(
    run: given.RunOptions,
    specs: given.Specs = None,
    episodes: given.Episodes = None,
    until_decided: given.UntilDecided = False,
    rare: given.Rare = False,
    bound: Annotated[bool, typer.Option("--bound", help="Show each cost's distance above a lower bound.")] = False,
) -> None:
    """Measure controllers' cost and risk on the same noise."""
    with command(run.plugins, run.out) as stdout:
        from ccgym.evaluation.studies.comparison import run_one

        experiment = replace(run.experiment(specs, episodes, until_decided, rare), with_bound=bound)
        results = run_one(experiment, run.jobs, run.cluster, run.out, keep=False)
        _present(results, [results], run, stdout)


@given.with_shared_options
def sweep(
    run: given.RunOptions,
    vary: Annotated[
        str,
        typer.Option(
            metavar="KEY=A,B,...", help="A key of the scenario, plant.KEY or controller.OPTION, and its values."
        ),
    ],
    specs: given.Specs = None,
    episodes: given.Episodes = None,
    until_decided: given.UntilDecided = False,
    rare: given.Rare = False,
) -> None:
    """Compare at each value of a key or an option."""
    with command(run.plugins, run.out) as stdout:
        from ccgym.evaluation.studies.sweeps import run_sweep

        base = run.experiment(specs, episodes, until_decided, rare)
        found = run_sweep(base, *given.key_and_values(vary), run.jobs, run.cluster, run.out, keep=False)
        _present(found, found.results, run, stdout)


@given.with_shared_options
def calibrate(
    run: given.RunOptions,
    specs: given.OneSpec,
    option: Annotated[str, typer.Option(metavar="NAME", help="The controller's option to vary.")] = "risk",
    between: Annotated[
        str | None, typer.Option(metavar="TIGHT,LOOSE", help="The range to search; optional for risk.")
    ] = None,
    episodes: Annotated[
        int | None, typer.Option(metavar="E", help="At most, per trial; four times as many confirm. Default: 1000.")
    ] = None,
) -> None:
    """Find the loosest design setting that still holds the risk."""
    with command(run.plugins, run.out) as stdout:
        from ccgym.evaluation.sampling import TRIAL_EPISODES
        from ccgym.evaluation.studies.calibration import run_calibration
        from ccgym.report.table import calibration_table
        from ccgym.report.terminal import Terminal

        if episodes is None and run.replay is None:
            episodes = TRIAL_EPISODES
        base = run.experiment([given.only(specs)], episodes)
        ends = None if between is None else given.values("--between", between)
        found = run_calibration(base, option, ends, run.jobs, run.cluster, run.out, keep=False)
        if run.as_json:
            print_json(found.summary(), stdout)
        else:
            terminal = Terminal(stdout)
            if found.trials:
                terminal.table(calibration_table(found.summary()))
            terminal.heading(found.message)
        if found.status != "confirmed":
            raise typer.Exit(FAILED)


def report(folder: Annotated[str, typer.Argument(metavar="DIR", help="The --out of a compare or a sweep.")]) -> None:
    """Write a stored run's HTML page, and its table as CSV, Markdown and LaTeX."""
    with command() as stdout:
        from ccgym.report.page.writing import write_report

        print(printable(str(write_report(folder, folder))), file=stdout)


def _present(found: "Results | Sweep", points: "list[Results]", run: given.RunOptions, stdout: IO[str]) -> None:
    from ccgym.report.table import table_of
    from ccgym.report.terminal import Terminal

    if run.as_json:
        print_json(found.summary(), stdout)
    else:
        Terminal(stdout).table(table_of(found))
    if run.out is not None:
        from ccgym.report.page.writing import write_report

        print(printable(f"report: {write_report(found, run.out)}"), file=sys.stderr)
    if any(outcome.status == "error" for point in points for outcome in point.values()):
        raise typer.Exit(FAILED)
