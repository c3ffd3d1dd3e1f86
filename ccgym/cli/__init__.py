"""The `ccgym` command. Its modules import the rest of ccgym inside commands, which keeps `--help` quick."""

from collections.abc import Sequence
from typing import Annotated

import typer

from ccgym.cli import catalogue, comparing, fitting, inspecting

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(comparing.compare)
app.command()(comparing.sweep)
app.command()(comparing.calibrate)
app.command()(comparing.report)
app.command()(inspecting.plan)
app.command()(inspecting.check)
app.command()(inspecting.bound)
app.command()(fitting.fit)
app.command()(catalogue.new)
app.command("list")(catalogue.list_all)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"ccgym {version('ccgym')}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Chance-constrained stochastic MPC, compared in closed loop. Try: ccgym compare spring-mass"""


def main(arguments: Sequence[str] | None = None) -> None:
    app(arguments, prog_name="ccgym")
