"""The `unpaired` command. Commands import the library when they run, so that help is instant."""

from importlib import import_module
from importlib.util import find_spec

import typer

app = typer.Typer(
    help="Learn how particles move without tracking them.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.callback()
def _root() -> None:
    pass


for _name in ("demo", "inspect", "fit", "diffusion", "coloc"):
    if find_spec(f"unpaired.cli.{_name}"):
        app.command(_name)(getattr(import_module(f"unpaired.cli.{_name}"), _name))


def main() -> None:
    """Run the command line."""
    app()
