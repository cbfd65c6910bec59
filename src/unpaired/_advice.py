"""Messages that carry their remedies as data, so that a command can spell them as its flags."""

import re
import shlex
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

_ANY: Any = object()


@dataclass(frozen=True)
class Option:
    """An argument that a message names, with the value that it suggests, if any.

    In Python it reads `frame_time=0.01` or `memory=`; in a command, `--frame-time 0.01`.
    """

    name: str
    value: Any = _ANY

    @property
    def has_value(self) -> bool:
        """Whether a value is suggested."""
        return self.value is not _ANY

    def __reduce__(self) -> tuple[Any, ...]:
        return Option, (self.name, self.value)[: 1 + self.has_value]

    def __str__(self) -> str:
        if not self.has_value:
            return f"{self.name}="
        plain = self.value.item() if hasattr(self.value, "item") else self.value
        return f"{self.name}={plain:g}" if isinstance(plain, float) else f"{self.name}={plain!r}"


class Advice(str):
    """A message as Python users read it, which remembers the options in it.

    Join it to other text with `+` or `advice`. An f-string keeps the words and loses the options.
    """

    parts: tuple[str | Option, ...]

    def __new__(cls, *parts: str | Option) -> Self:
        flat = tuple(p for part in parts for p in getattr(part, "parts", (part,)))
        message = super().__new__(cls, "".join(map(str, flat)))
        message.parts = flat
        return message

    def __reduce__(self) -> tuple[Any, ...]:
        return Advice, self.parts

    def __add__(self, other: str) -> "Advice":
        return Advice(self, other)

    def __radd__(self, other: str) -> "Advice":
        return Advice(other, self)


def advice(*parts: str | Option | Exception) -> Advice:
    """Join words, options, earlier advice and errors: `advice("Try ", Option("lag", 10), ".")`."""
    return Advice(*(message_of(part) if isinstance(part, Exception) else part for part in parts))


def message_of(problem: Exception | str) -> str:
    """The message of an error or a warning, with any options that it carries."""
    if isinstance(problem, str):
        return problem
    return problem.args[0] if problem.args and isinstance(problem.args[0], Advice) else str(problem)


def spelt(problem: Exception | str, spell: Callable[[Option], str]) -> str:
    """A message with each option written by `spell`."""
    message = message_of(problem)
    parts = getattr(message, "parts", (message,))
    return "".join(spell(part) if isinstance(part, Option) else part for part in parts)


def shell_line(words: Iterable[str]) -> str:
    """A command line, quoted for the user's shell.

    On Windows only double quotes serve both cmd and PowerShell, which would split at a comma.
    """
    if sys.platform != "win32":
        return shlex.join(words)
    quoted = (
        word if re.fullmatch(r"[\w.:/\\=+-]+", word) else '"' + word.replace('"', '""') + '"'
        for word in words
    )
    return " ".join(quoted)
