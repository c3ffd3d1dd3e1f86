"""The commands that look at a scenario and its first plan, without simulating."""

from typing import Annotated

import typer

from ccgym.cli import options as given
from ccgym.cli.output import FAILED, command, print_json

# Between them these handle every kind of constraint.
_CHECKED_WITH = ["separation", "lmi"]


def plan(
    scenario: given.ScenarioName,
    specs: given.OneSpec,
    settings: given.Settings = None,
    plugins: given.Plugins = None,
    as_json: given.Json = False,
) -> None:
    """Solve the first plan, or explain why there is none."""
    with command(plugins) as stdout:
        from ccgym.report.first_plan import first_plan, print_plan
        from ccgym.report.terminal import Terminal

        loaded = given.changed_scenario(scenario, settings)
        found = first_plan(given.only(specs), loaded, with_feedback=as_json)
        if as_json:
            print_json(found, stdout)
        else:
            print_plan(found, loaded, Terminal(stdout))
        if found["status"] != "optimal":
            raise typer.Exit(FAILED)


def check(
    scenario: given.ScenarioName,
    specs: Annotated[
        list[str] | None,
        typer.Option("--controller", "-c", metavar="SPEC", help="Plans first. Default: separation, or else lmi."),
    ] = None,
    settings: given.Settings = None,
    plugins: given.Plugins = None,
    as_json: given.Json = False,
) -> None:
    """Show how a scenario was read, and whether it is feasible."""
    with command(plugins) as stdout:
        from ccgym.model.facts.describe import describe
        from ccgym.report.description import print_description
        from ccgym.report.first_plan import first_plan, print_out_of_reach, print_status
        from ccgym.report.terminal import Terminal

        loaded = given.changed_scenario(scenario, settings)
        for spec in [given.only(specs)] if specs else _CHECKED_WITH:
            found = first_plan(spec, loaded)
            if found["status"] != "unsupported":
                break
        if as_json:
            brief = {key: found[key] for key in ("controller", "status", "message", "cost", "shortfalls")}
            of_controller = {key: found[key] for key in ("notes", "out_of_reach")}
            print_json(describe(loaded) | {"plan": brief} | of_controller, stdout)
        else:
            terminal = Terminal(stdout)
            print_description(describe(loaded), terminal)
            print_out_of_reach(found, terminal)
            terminal.say()
            print_status(found, terminal)
        if found["status"] != "optimal":
            raise typer.Exit(FAILED)
