"""How much memory there is, and refusing requests for more."""

from contextlib import suppress
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

import psutil

from unpaired._errors import InputError

GIB = 2**30
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def installed_memory() -> float:
    """The machine's memory in bytes, or its container's limit."""
    size = float(psutil.virtual_memory().total)
    for limit in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            size = min(size, int(Path(limit).read_text()))
    return size


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse before allocating `size` bytes that would not fit."""
    if size > 0.7 * installed_memory():
        raise InputError(
            f"{what} would need about {size / GIB:,.0f} GiB of memory, and this machine has "
            f"{installed_memory() / GIB:,.0f} GiB. " + remedy
        )


def checked_memory(memory: Any) -> float | None:
    """A user's budget in bytes, or None for the default."""
    if memory is not None and not (isinstance(memory, Real) and float(memory) >= 0):
        raise InputError(f"memory is {memory!r}. Give a number of GiB, zero or more.")
    return None if memory is None else float(memory) * GIB
