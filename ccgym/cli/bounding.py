"""The command that prints the floor under every controller's cost."""

import typer

from ccgym.cli import options as given
from ccgym.cli.output import FAILED, command, print_json


def bound(
    scenario: given.ScenarioName,
    settings: given.Settings = None,
    plugins: given.Plugins = None,
    as_json: given.Json = False,
) -> None:
    """Prove a cost that no controller which keeps the risks can beat."""
    with command(plugins) as stdout:
        from ccgym.bounding import cost_bound
        from ccgym.report.numbers import rounded_down
        from ccgym.report.terminal import Terminal

        loaded = given.changed_scenario(scenario, settings)
        found = cost_bound(loaded)
        terminal = Terminal(stdout)
        if as_json:
            print_json(found._asdict(), stdout)
        elif found.bound is None:
            terminal.say(f"{loaded.name}: {found.status}. {found.message}")
        else:
            terminal.say(
                f"{loaded.name}: no controller that keeps the risks has an expected cost below "
                f"{rounded_down(found.bound)} for an episode of {loaded.steps:,} step{'s' * (loaded.steps != 1)}."
            )
            if found.message:
                terminal.say(f"Note: {found.message}")
        if found.bound is None:
            raise typer.Exit(FAILED)
