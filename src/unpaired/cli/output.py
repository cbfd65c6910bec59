"""Writing a result to disk whole or not at all."""

import hashlib
import json
import os
import secrets
import shutil
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from importlib import import_module
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from unpaired._errors import InputError, warn

if TYPE_CHECKING:
    from contextlib import AbstractContextManager

    import pandas as pd

MANIFEST = ".unpaired.json"
"""Lists the files of a result with their checksums, so that no other file is ever replaced."""

_DRAWING = ("matplotlib.figure", "matplotlib.backends.backend_agg", "jinja2")
_SIGNS_OF_A_RESULT = (MANIFEST, "report.html", "model.npz")
_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@overload
def output_directory(out: Path, force: bool) -> "AbstractContextManager[Path]": ...
@overload
def output_directory(out: None, force: bool) -> "AbstractContextManager[None]": ...
@contextmanager
def output_directory(out: Path | None, force: bool) -> Iterator[Any]:
    """Yield an empty folder whose files move into `out` when the block ends without error.

    Enter it before the work starts: it refuses at once if `out` holds a result and `force` is
    false, or if `out` cannot be written. It yields None if `out` is None. An error, Ctrl-C or
    SIGTERM leaves `out` as it was. Files that an earlier run did not write, or that were edited
    since, are never deleted. If the finished files cannot move in, as when Windows holds one open
    in another program, they go to a folder of their own, and the error names it.
    """
    if out is None:
        yield None
        return
    _refuse_existing(out, force)
    target = out.resolve()
    home = next(folder for folder in (target, *target.parents) if folder.exists())
    scratch = home / f".unpaired-{secrets.token_hex(4)}.partial"
    with _handling(_STOPS, _exit):
        try:
            try:
                (scratch / "new").mkdir(parents=True)
            except OSError as error:
                raise InputError(
                    f"cannot write in {home}: {error.strerror}. Choose another --out."
                ) from None
            yield scratch / "new"
            try:
                _refuse_existing(out, force)
                _publish(scratch, target)
            except (InputError, OSError) as error:
                raise _set_aside(scratch / "new", target, error) from None
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def preparing_to_draw(folder: Path | None) -> Iterator[None]:
    """Import Matplotlib on a thread, while a fit's compiled loops leave the interpreter idle.

    The block must not use it, and ends only once it is loaded: two threads that import one
    package may each find it half made.
    """
    from unpaired._compile import beside

    def load() -> None:
        for name in _DRAWING:
            with suppress(Exception):  # the report will meet it again, and say so
                import_module(name)

    with nullcontext() if folder is None else beside(load):
        yield


def write_csv(table: "pd.DataFrame", path: Path) -> None:
    """`_tables.write_csv`, loaded on first use so that help is instant."""
    from unpaired import _tables

    _tables.write_csv(table, path)


def _refuse_existing(out: Path, force: bool) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    if not force and any((out / name).exists() for name in _SIGNS_OF_A_RESULT):
        raise InputError(
            f"{out} already holds a result. Choose another --out, or add --force to replace it."
        )


def _set_aside(finished: Path, out: Path, error: Exception) -> InputError:
    """Keep a result that could not move into `out`, and say where it is."""
    kept = _free_name(finished.parent.parent / "result", "new")
    finished.rename(kept)
    cause = f"{out} now holds another result"
    if isinstance(error, OSError):
        cause = f"{error.filename or out} could not be replaced ({error.strerror}), perhaps as "
        cause += "another program has it open"
    return InputError(
        f"{cause}. The earlier result is unchanged, and the new one is complete in {kept}."
    )


def _publish(scratch: Path, out: Path) -> None:
    new, old = scratch / "new", scratch / "old"
    sums = {path.name: _checksum(path) for path in sorted(new.iterdir())}
    (new / MANIFEST).write_text(json.dumps(sums, indent=2), encoding="utf-8")
    if not out.exists():
        out.parent.mkdir(parents=True, exist_ok=True)
        new.rename(out)
        return
    old.mkdir()
    ours = _earlier_files(out)
    foreign = [name for name in sums if name not in ours and os.path.lexists(out / name)]
    kept = [(out / name, _free_name(out / name, "kept")) for name in foreign]
    _move_all(
        [(out / name, old / name) for name in ours]
        + kept
        + [(new / name, out / name) for name in (*sums, MANIFEST)]
    )
    for before, after in kept:
        warn(f"{before} is not as unpaired wrote it, so it is kept as {after.name}.")


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make every move or none. A request to stop waits until that is settled."""
    pending: list[int] = []
    done: list[tuple[Path, Path]] = []
    with _handling([signal.SIGINT, *_STOPS], lambda number, _: pending.append(number)):
        try:
            for source, target in moves:
                source.rename(target)
                done.append((source, target))
        except OSError:
            for source, target in reversed(done):
                target.rename(source)
            raise
    if pending:
        _exit(pending[0], None)


def _earlier_files(out: Path) -> list[str]:
    """The files in `out` that an earlier run wrote and nobody changed."""
    try:
        sums = dict(json.loads((out / MANIFEST).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        sums = {}
    return [
        path.name
        for path in out.iterdir()
        if path.name == MANIFEST or (path.name in sums and sums[path.name] == _checksum(path))
    ]


def _checksum(path: Path) -> str:
    digest = hashlib.sha256()
    for part in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if part.is_file():
            with part.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _free_name(path: Path, word: str) -> Path:
    names = (path.with_stem(f"{path.stem}.{word}-{i}") for i in count(1))
    return next(name for name in names if not os.path.lexists(name))


def _exit(number: int, frame: Any) -> None:
    raise SystemExit(128 + number)


@contextmanager
def _handling(numbers: list[Any], handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Handle signals for a while, except those that are ignored, as under nohup."""
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    before = {
        n: signal.signal(n, handler) for n in numbers if signal.getsignal(n) != signal.SIG_IGN
    }
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)
