"""The `unpaired` command. Commands import the library when they run, so that help is instant."""

import gc
import io
import sys
from typing import Annotated

import typer

from unpaired import __version__
from unpaired.cli.coloc import coloc
from unpaired.cli.demo import demo
from unpaired.cli.diffusion import diffusion
from unpaired.cli.fit import fit
from unpaired.cli.flow import flow
from unpaired.cli.inspect import inspect
from unpaired.cli.locate import locate

app = typer.Typer(
    help="Learn how particles move without tracking them.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"unpaired {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


for _command in (demo, inspect, locate, fit, flow, diffusion, coloc):
    app.command()(_command)


def main() -> None:
    """Run the command line."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every code page has ε and σ
    # Imports and compiling make a million objects that stay. Sweeping them again and again, and
    # once more on the way out, would take a tenth of a run.
    gc.set_threshold(200_000, 20, 100)
    try:
        app(prog_name="unpaired")
    finally:
        gc.freeze()
