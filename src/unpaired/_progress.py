"""Showing how far a long call has come, in a terminal or a notebook."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from unpaired._errors import InputError

Progress = Callable[[str, float], None]
"""Receives the name of a stage and the share of it that is done, from 0 to 1."""

ProgressArgument = Progress | bool | None

_REDRAW = 0.2  # seconds between drawings; a notebook lags behind faster ones
_FIRST_FORECAST = 1.0  # seconds of a stage before its pace means anything
_RECENT = 30.0  # seconds over which the pace is taken, so that compiling is soon forgotten


def silent(stage: str, done: float) -> None:
    """The `Progress` that reports nothing."""


_COMPILE_LISTENERS: list[Callable[[], None]] = []


@contextmanager
def when_compiling(listener: Callable[[], None]) -> Iterator[None]:
    """Call `listener`, from any thread, if a loop has to be compiled while the block runs."""
    _COMPILE_LISTENERS.append(listener)
    try:
        yield
    finally:
        _COMPILE_LISTENERS.remove(listener)


def announce_compiling() -> None:
    """Tell the listeners of `when_compiling`."""
    for listener in tuple(_COMPILE_LISTENERS):
        listener()


def as_progress(progress: ProgressArgument) -> Progress:
    """What a user's `progress` argument asks for: True shows a line, and None nothing."""
    if progress is None or progress is False:
        return silent
    if progress is True:
        return _Line()
    if not callable(progress):
        raise InputError(
            f"progress is {progress!r}. Give True, or a function of a stage's name and its share."
        )
    return progress


class Pace:
    """Follows the stages of a run, and forecasts the end of the current one."""

    def __init__(self) -> None:
        self.stage = ""
        self._marks: deque[tuple[float, float]] = deque()  # times, and the shares done by then

    def note(self, stage: str, done: float) -> bool:
        """Take a report, and say whether it starts a stage."""
        now, marks = time.monotonic(), self._marks
        is_new = stage != self.stage or not marks
        if is_new or done < marks[-1][1]:
            self.stage, self._marks = stage, deque([(now, done)])
        elif done > marks[-1][1]:
            marks.append((now, done))
            while len(marks) > 2 and now - marks[1][0] > _RECENT:
                marks.popleft()
        return is_new

    def time_left(self) -> str:
        """Such as "about 40 s left", or nothing while that cannot be told."""
        marks = self._marks  # the bar's thread asks while another reports
        (start, first), (end, last) = marks[0], marks[-1]
        if end - start < _FIRST_FORECAST:
            return ""
        seconds = (1 - last) * (end - start) / (last - first) - (time.monotonic() - end)
        if seconds <= 0:
            return ""
        if seconds < 90:
            return f"about {max(seconds, 1):.0f} s left"
        if seconds < 90 * 60:
            return f"about {seconds / 60:.0f} min left"
        return f"about {seconds / 3600:.1f} h left"


class _Line:
    """One line that is drawn over itself. A log gets a line for each stage and each tenth."""

    def __init__(self) -> None:
        self._pace, self._drawn_at, self._drawn_share, self._width = Pace(), 0.0, 0.0, 0
        self._cell: Any = None

    def __call__(self, stage: str, done: float) -> None:
        is_new, now = self._pace.note(stage, done), time.monotonic()
        in_notebook = _in_notebook()
        redraws = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
        due = now - self._drawn_at >= _REDRAW and done - self._drawn_share > (0 if redraws else 0.1)
        if not (is_new or due or self._drawn_share < 1 <= done):
            return
        self._drawn_at, self._drawn_share = now, done
        text = ", ".join(filter(None, [f"{stage}: {done:.0%}", self._pace.time_left()]))
        if in_notebook:
            self._show(text)
        elif redraws:
            self._write(f"\r{text:{self._width}}" + "\n" * int(done >= 1))
            self._width = 0 if done >= 1 else len(text)
        else:
            self._write(f"{text}\n")

    def _show(self, text: str) -> None:
        from IPython.display import display

        if self._cell is None:
            self._cell = display({"text/plain": text}, raw=True, display_id=True)
        else:
            self._cell.update({"text/plain": text}, raw=True)

    def _write(self, text: str) -> None:
        if sys.stderr is not None:  # a windowed program has none
            sys.stderr.write(text)
            sys.stderr.flush()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
