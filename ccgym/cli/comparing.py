"""The commands that run controllers in closed loop."""

import sys
from collections.abc import Iterable
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Annotated, Any

import typer

from ccgym.cli import options as given
from ccgym.cli.output import FAILED, command, print_json
from ccgym.text import printable

if TYPE_CHECKING:
    from ccgym.evaluation.experiment import Experiment
    from ccgym.report.sources import Source
    from ccgym.report.table import Table


def compare(
    scenario: given.ScenarioName,
    specs: given.Specs = None,
    episodes: given.Episodes = None,
    seed: given.Seed = 0,
    until_decided: given.UntilDecided = False,
    rare: given.Rare = False,
    bound: Annotated[bool, typer.Option("--bound", help="Show each cost's distance above a proved floor.")] = False,
    estimator: given.Estimator = None,
    settings: given.Settings = None,
    plant: given.PlantName = None,
    jobs: given.Jobs = None,
    cluster: given.Cluster = None,
    out: given.Out = None,
    plugins: given.Plugins = None,
    as_json: given.Json = False,
) -> None:
    """Measure controllers' cost and risk on the same noise."""
    with command(plugins, out) as stdout:
        from ccgym.evaluation.studies.comparison import run_one
        from ccgym.report.table import comparison_table

        experiment = _experiment(scenario, specs, episodes, seed, plant, settings, estimator, until_decided, rare)
        results = run_one(replace(experiment, with_floor=bound), jobs, cluster, out, keep=False)
        summary = results.summary()
        _show(summary if as_json else comparison_table(summary), stdout)
        _write_report(results, out)
        _exit_on_error([summary])


def sweep(
    scenario: given.ScenarioName,
    vary: Annotated[
        str,
        typer.Option(
            metavar="KEY=A,B,...",
            help="A key of the scenario, plant.KEY or controller.OPTION, and its values.",
        ),
    ],
    specs: given.Specs = None,
    episodes: given.Episodes = None,
    seed: given.Seed = 0,
    until_decided: given.UntilDecided = False,
    rare: given.Rare = False,
    estimator: given.Estimator = None,
    settings: given.Settings = None,
    plant: given.PlantName = None,
    jobs: given.Jobs = None,
    cluster: given.Cluster = None,
    out: given.Out = None,
    plugins: given.Plugins = None,
    as_json: given.Json = False,
) -> None:
    """Compare at each value of a key or an option."""
    with command(plugins, out) as stdout:
        from ccgym.evaluation.studies.sweeps import run_sweep
        from ccgym.report.table import sweep_table

        base = _experiment(scenario, specs, episodes, seed, plant, settings, estimator, until_decided, rare)
        found = run_sweep(base, *given.key_and_values(vary), jobs, cluster, out, keep=False)
        summary = found.summary()
        _show(summary if as_json else sweep_table(summary), stdout)
        _write_report(found, out)
        _exit_on_error(summary["points"])


def calibrate(
    scenario: given.ScenarioName,
    specs: given.OneSpec,
    option: Annotated[str, typer.Option(metavar="NAME", help="The controller's option to vary.")] = "risk",
    between: Annotated[
        str | None, typer.Option(metavar="TIGHT,LOOSE", help="The range to search; optional for risk.")
    ] = None,
    episodes: Annotated[int, typer.Option(metavar="E", help="At most, per trial; four times as many confirm.")] = 1000,
    seed: given.Seed = 0,
    estimator: given.Estimator = None,
    settings: given.Settings = None,
    plant: given.PlantName = None,
    jobs: given.Jobs = None,
    cluster: given.Cluster = None,
    out: given.Out = None,
    plugins: given.Plugins = None,
    as_json: given.Json = False,
) -> None:
    """Find the loosest design setting that still holds the risk."""
    with command(plugins, out) as stdout:
        from ccgym.evaluation.studies.calibration import run_calibration
        from ccgym.report.table import calibration_table
        from ccgym.report.terminal import Terminal

        base = _experiment(scenario, [given.only(specs)], episodes, seed, plant, settings, estimator)
        ends = None if between is None else given.values("--between", between)
        found = run_calibration(base, option, ends, jobs, cluster, out, keep=False)
        _show(found.summary() if as_json else calibration_table(found.summary()), stdout)
        if not as_json:
            Terminal(stdout).say()
            Terminal(stdout).say(found.message, "bold")
        if found.status != "confirmed":
            raise typer.Exit(FAILED)


def report(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="The --out of a compare or a sweep.")],
) -> None:
    """Write a stored run's HTML page, and its table as CSV, Markdown and LaTeX."""
    with command() as stdout:
        from ccgym.report.page.writing import write_report

        print(printable(str(write_report(folder, folder))), file=stdout)


def _experiment(
    scenario: str,
    specs: list[str] | None,
    episodes: int | None,
    seed: int,
    plant: str | None,
    settings: list[str] | None,
    estimator: str | None,
    until_decided: bool = False,
    rare: bool = False,
) -> "Experiment":
    from ccgym.evaluation.experiment import prepare
    from ccgym.evaluation.sampling import checked_sampling

    sampling = checked_sampling(estimator, until_decided, rare)
    experiment = prepare(scenario, specs or None, episodes, seed, plant, sampling)
    return experiment.changed(given.changes(settings))


def _write_report(found: "Source", out: str | None) -> None:
    if out is not None:
        from ccgym.report.page.writing import write_report

        print(printable(f"report: {write_report(found, out)}"), file=sys.stderr)


def _show(result: "dict[str, Any] | Table", stdout: IO[str]) -> None:
    from ccgym.report.terminal import Terminal

    if isinstance(result, dict):
        print_json(result, stdout)
    else:
        Terminal(stdout).table(result)


def _exit_on_error(summaries: Iterable[dict[str, Any]]) -> None:
    if any(entry["status"] == "error" for summary in summaries for entry in summary["controllers"]):
        raise typer.Exit(FAILED)
