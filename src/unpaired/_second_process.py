"""Compiling on a second core, during a command's first run.

Numba compiles one function at a time in a process. So another process compiles some of the loops,
and the command finds them in the cache on disk when it gets there. If it gets there first, it
compiles them itself.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from unpaired._compile import THREADS


@contextmanager
def running_module(needed: bool, module: str, *words: str) -> Iterator[None]:
    """Run `python -m module words` while the block runs, if it is `needed` and a core is free."""
    process = None
    if needed and THREADS > 1:
        line, quiet = [sys.executable, "-P", "-m", module, *words], subprocess.DEVNULL
        with suppress(OSError):
            process = subprocess.Popen(line, stdin=quiet, stdout=quiet, stderr=quiet)
    try:
        yield
    finally:
        if process is not None:
            process.kill()
            process.wait()
