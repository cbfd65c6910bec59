"""What surrounds the work of every command: errors, warnings and the progress bar."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import typer
from rich import progress as bars
from rich.text import Text

from unpaired._advice import Option, shell_line, spelt
from unpaired._errors import InputError, UnpairedWarning
from unpaired._progress import Pace, when_compiling
from unpaired.cli.terminal import console, printable

_OFFERED: ContextVar[frozenset[str]] = ContextVar("offered", default=frozenset())


class Run:
    """One run of a command.

    Attributes:
        warnings: every distinct `UnpairedWarning` so far, for the report and for `--json`.
        command: the command line, quoted for a shell.
    """

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.command = shell_line(["unpaired", *sys.argv[1:]])
        self._console = console(stderr=True)
        self._bar: bars.Progress | None = None
        self._pace = Pace()
        self._has_compiled = False

    def progress(self, stage: str, done: float) -> None:
        """A `Progress` that draws a bar on a terminal, and names each stage once elsewhere."""
        is_new = self._pace.note(stage, done)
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
                _TimeLeft(self._pace),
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
        self._bar, self._pace = None, Pace()

    def _say_compiling(self) -> None:
        if not self._has_compiled:
            self._has_compiled = True
            self._tell("", "", "Compiling for this machine. Later runs will start sooner.")

    def _tell(self, label: str, style: str, message: object) -> None:
        self._console.print(Text.assemble((label, style), printable(message)), soft_wrap=True)


class _TimeLeft(bars.ProgressColumn):
    def __init__(self, pace: Pace):
        super().__init__()
        self._pace = pace

    def render(self, task: bars.Task) -> Text:
        return Text(self._pace.time_left())


@contextmanager
def offering(parameters: Iterable[str]) -> Iterator[None]:
    """Name the running command's parameters, so that messages advise the flags that it has."""
    token = _OFFERED.set(frozenset(parameters))
    try:
        yield
    finally:
        _OFFERED.reset(token)


def _as_flag(option: Option) -> str:
    """An option as the running command takes it, or in Python's spelling if it has none."""
    offered = _OFFERED.get()
    name = next((name for name in (option.name, f"{option.name}s") if name in offered), None)
    if name is None:
        return str(option)
    flag, value = f"--{name.replace('_', '-')}", option.value
    if not option.has_value or value is True:
        return flag
    if value is False or value is None:
        return f"{flag} none"
    values = value if isinstance(value, list | tuple | range) else [value]
    words = (f"{part:g}" if isinstance(part, float) else str(part) for part in values)
    return f"{flag} {shell_line([','.join(words)])}"


def with_flags(message: Exception | str) -> str:
    """The library's message, with its arguments spelt as the running command's flags."""
    return spelt(message, _as_flag)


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
        elif (text := with_flags(message)) not in run.warnings:
            run.warnings.append(text)
            run._tell("warning: ", "bold yellow", text)

    try:
        with warnings.catch_warnings(), when_compiling(run._say_compiling):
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
    return with_flags(error)
