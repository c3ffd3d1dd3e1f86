"""The commands that look at a scenario without simulating it."""

from typing import Annotated

import typer

from ccgym.cli import options as given
from ccgym.cli.output import FAILED, command, print_json

# Between them these handle every kind of constraint.
_CHECKED_WITH = ["separation", "lmi"]


@given.with_shared_options
def plan(chosen: given.ScenarioOptions, specs: given.OneSpec) -> None:
    """Solve the first plan, or explain why there is none."""
    with command(chosen.plugins) as stdout:
        from ccgym.report.first_plan import first_plan, print_plan
        from ccgym.report.terminal import Terminal

        scenario = chosen.load()
        found = first_plan(given.only(specs), scenario, with_feedback=chosen.as_json)
        if chosen.as_json:
            print_json(vars(found), stdout)
        else:
            print_plan(found, scenario, Terminal(stdout))
        if found.status != "optimal":
            raise typer.Exit(FAILED)


@given.with_shared_options
def check(
    chosen: given.ScenarioOptions,
    specs: Annotated[
        list[str] | None,
        typer.Option("--controller", "-c", metavar="SPEC", help="Plans first. Default: separation, or else lmi."),
    ] = None,
) -> None:
    """Show how a scenario was read, and whether it is feasible."""
    with command(chosen.plugins) as stdout:
        from ccgym.model.facts.describe import describe
        from ccgym.report.description import print_description
        from ccgym.report.first_plan import first_plan, print_out_of_reach, print_status
        from ccgym.report.terminal import Terminal

        scenario = chosen.load()
        for spec in [given.only(specs)] if specs else _CHECKED_WITH:
            found = first_plan(spec, scenario)
            if found.status != "unsupported":
                break
        if chosen.as_json:
            brief = {key: getattr(found, key) for key in ("controller", "status", "message", "cost", "shortfalls")}
            of_controller = {"plan": brief, "notes": found.notes, "out_of_reach": found.out_of_reach}
            print_json(describe(scenario) | of_controller, stdout)
        else:
            terminal = Terminal(stdout)
            print_description(describe(scenario), terminal)
            print_out_of_reach(found, terminal)
            terminal.say()
            print_status(found, terminal)
        if found.status != "optimal":
            raise typer.Exit(FAILED)


@given.with_shared_options
def bound(chosen: given.ScenarioOptions) -> None:
    """Prove a cost that no controller which keeps the risks can beat."""
    with command(chosen.plugins) as stdout:
        from ccgym.bounding import cost_bound
        from ccgym.report.numbers import counted, rounded_down
        from ccgym.report.terminal import Terminal

        scenario = chosen.load()
        found = cost_bound(scenario)
        terminal = Terminal(stdout)
        if chosen.as_json:
            print_json(found._asdict(), stdout)
        elif found.bound is None:
            terminal.say(f"{scenario.name}: {found.status}. {found.message}")
        else:
            terminal.say(
                f"{scenario.name}: no controller that keeps the risks has an expected cost below "
                f"{rounded_down(found.bound)} for an episode of {counted(scenario.steps, 'step')}."
            )
            if found.message:
                terminal.say(f"Note: {found.message}")
        if found.bound is None:
            raise typer.Exit(FAILED)
