"""What surrounds the work of every command: errors, warnings and the progress bar."""

import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer
from rich import progress as bars
from rich.text import Text

from unpaired._errors import InputError, UnpairedWarning
from unpaired.cli.terminal import console, printable


class Run:
    """One run of a command.

    Attributes:
        warnings: every distinct `UnpairedWarning` so far, for the report and for `--json`.
        command: the command line, quoted for a shell.
    """

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.command = shlex.join(["unpaired", *sys.argv[1:]])
        self._console = console(stderr=True)
        self._bar: bars.Progress | None = None
        self._stage = ""

    def progress(self, stage: str, done: float) -> None:
        """A `Progress` that draws a bar on a terminal, and names each stage once elsewhere."""
        is_new, self._stage = stage != self._stage, stage
        if not self._console.is_terminal:
            if is_new:
                self._tell("", "", f"{stage}...")
            return
        if self._bar is None:
            self._bar = bars.Progress(
                bars.TextColumn("{task.description}", markup=False),
                bars.BarColumn(),
                bars.TaskProgressColumn(),
                bars.TimeElapsedColumn(),
                console=self._console,
                transient=True,
                redirect_stdout=False,
            )
            self._bar.add_task("", total=1.0)
            self._bar.start()
        task = self._bar.task_ids[0]
        if is_new:
            self._bar.reset(task, description=printable(stage))
        self._bar.update(task, completed=done)

    def clear_progress(self) -> None:
        """Take the bar away. Needed only to print before the `running` block ends."""
        if self._bar is not None:
            self._bar.stop()
        self._bar, self._stage = None, ""

    def _tell(self, label: str, style: str, message: object) -> None:
        self._console.print(Text.assemble((label, style), printable(message)), soft_wrap=True)


@contextmanager
def running() -> Iterator[Run]:
    """Do a command's work: `with running() as run`. Print the result after the block.

    Warnings go to standard error as they come. Bad input, a failed read or write and a lack of
    memory end the program with one paragraph and exit code 2.
    """
    run, show_other = Run(), warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, UnpairedWarning):
            show_other(message, category, *place, **more)
        elif str(message) not in run.warnings:
            run.warnings.append(str(message))
            run._tell("warning: ", "bold yellow", message)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UnpairedWarning)
            warnings.showwarning = show
            yield run
    except (InputError, OSError, MemoryError) as error:
        run._tell("error: ", "bold red", _explain(error))
        raise typer.Exit(2) from None
    except KeyboardInterrupt:
        run._tell("", "", "Interrupted.")
        raise typer.Exit(130) from None
    finally:
        run.clear_progress()


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "the machine ran out of memory. Close other programs, or use fewer frames."
    if isinstance(error, OSError) and error.strerror:
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{error.strerror}. Check the path, its permissions and the free space."
    return str(error)
