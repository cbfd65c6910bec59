"""The `unpaired` command. Commands import the library when they run, so that help is instant."""

import io
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated

import typer

from unpaired import __version__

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


for _name in ("demo", "inspect", "fit", "diffusion", "coloc"):
    if find_spec(f"unpaired.cli.{_name}"):
        app.command(_name)(getattr(import_module(f"unpaired.cli.{_name}"), _name))


def main() -> None:
    """Run the command line."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every code page has ε and σ
    app(prog_name="unpaired")
