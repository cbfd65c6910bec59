"""The cache of machine code on disk.

Numba's own cache notices a change only in a function's own file. But machine code also holds the
functions that it calls and the constants that it reads, so after an upgrade old code would run.
Here every entry is named for all of those sources, and the cache is never a reason to fail.
"""

import hashlib
import os
import pickle
import re
import secrets
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from unpaired import __version__
from unpaired._progress import announce_compiling

_PACKAGE = Path(__file__).parent
_COMPILES = re.compile(rb"@(?:compiled|inlined)\b|(?:import|from) numba\b")
_IMPORTS = re.compile(rb"^from unpaired\.?([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def sources_digest() -> str:
    """A checksum of the versions, every file with compiled code, and the files that they import."""
    texts = {path: path.read_bytes() for path in _PACKAGE.rglob("*.py")}
    used = {path for path, text in texts.items() if _COMPILES.search(text)}
    for module, names in [found for path in used for found in _IMPORTS.findall(texts[path])]:
        home = _PACKAGE.joinpath(*module.decode().split("."))
        members = (home / f"{name}.py" for name in re.findall(r"\w+", names.decode()))
        used |= {home.with_suffix(".py"), *members} & texts.keys()
    digest = hashlib.sha256(f"{__version__} {numba.__version__}".encode())
    for path in sorted(used):
        digest.update(texts[path])
    return digest.hexdigest()[:16]


class MachineCodeCache(FunctionCache):
    """Numba's choice of folder and its serialisation, with `_Entries` in place of its index."""

    def __init__(self, function: Any):
        super().__init__(function)
        self._cache_file: Any = _Entries(Path(self.cache_path), self._impl.filename_base)

    def is_empty(self) -> bool:
        """Whether nothing is stored for today's sources."""
        return not any(Path(self.cache_path).glob(f"{self._cache_file.stem}.*.nbc"))

    def save_overload(self, sig: Any, data: Any) -> None:
        """Store compiled code, unless the disk is full or closed to us."""
        with suppress(OSError):
            super().save_overload(sig, data)


class _Entries:
    """A file for each signature of one function. With no shared index, processes cannot clash."""

    def __init__(self, folder: Path, name: str):
        self._folder, self._name = folder, name
        self.stem = f"{name}.{sources_digest()}"

    def load(self, key: Any) -> Any:
        # Whatever is wrong with a file, compiling mends it.
        with suppress(Exception), self._path(key).open("rb") as file:
            if pickle.load(file) == key:
                return pickle.load(file)
        announce_compiling()
        return None

    def save(self, key: Any, data: Any) -> None:
        self.flush(keep=sources_digest())
        partial = self._path(key).with_suffix(f".{secrets.token_hex(4)}")
        try:
            partial.write_bytes(dumps(key) + dumps(data))
            os.replace(partial, self._path(key))
        finally:
            partial.unlink(missing_ok=True)

    def flush(self, keep: str | None = None) -> None:
        """Delete the function's entries for this Python, except those of the sources `keep`."""
        function, _, place = self._name.rpartition("-")  # the place is a line, and then the Python
        for path in self._folder.glob(f"{function}-*.{place.partition('.')[2]}.*"):
            if keep is None or f".{keep}." not in path.name:
                with suppress(OSError):
                    path.unlink()

    def _path(self, key: Any) -> Path:
        signature = hashlib.sha256(repr(key).encode()).hexdigest()[:12]
        return self._folder / f"{self.stem}.{signature}.nbc"
