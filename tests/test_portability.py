"""Machines unlike the developer's: read-only, without sysconf, or busy with other fits."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event
from types import SimpleNamespace

import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import unpaired as up
from unpaired import _memory
from unpaired._compile import single_blas

COMPILE_AND_DRAW = """
import importlib, pkgutil
import matplotlib.figure, numpy as np, unpaired as up
for module in pkgutil.walk_packages(up.__path__, "unpaired."):
    if not module.name.startswith(("unpaired.__main__", "unpaired.napari.")):  # that needs napari
        importlib.import_module(module.name)
matplotlib.figure.Figure().savefig("empty.png")
print(up.__file__, up.Euclidean().squared_distances(np.zeros((1, 1)), np.full((1, 1), 3.0)).item())
"""


def test_it_runs_where_no_cache_can_be_written(tmp_path):
    """A file stands where each cache folder would go, since permissions do not stop root."""
    package = tmp_path / "unpaired"
    shutil.copytree(Path(up.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [package, *filter(Path.is_dir, package.rglob("*"))]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_", "MPL"))}
    places = {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path)}
    printed = subprocess.check_output(
        [sys.executable, "-c", COMPILE_AND_DRAW], cwd=tmp_path, env=kept | places, text=True
    )
    assert printed.strip() == f"{package / '__init__.py'} 9.0"


def test_memory_is_known_without_sysconf_and_within_a_container(monkeypatch, tmp_path):
    limit = tmp_path / "limit"
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * _memory.GIB))
    monkeypatch.setattr(_memory, "_CONTAINER_LIMITS", [limit])
    monkeypatch.setattr(_memory, "installed_memory", _memory.installed_memory.__wrapped__)
    limit.write_text("max\n")
    _memory.require_memory(40 * _memory.GIB, "this", "")
    limit.write_text(f"{4 * _memory.GIB}\n")
    with pytest.raises(up.InputError, match="has 4 GiB"):
        _memory.require_memory(40 * _memory.GIB, "this", "")


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_overlapping_fits_give_blas_its_threads_back():
    """The first to start is the first to end, so the second finds the limit already set."""
    import scipy.linalg  # noqa: F401

    second_began, first_ended = Event(), Event()

    def second():
        with single_blas():
            second_began.set()
            first_ended.wait(10)

    with threadpool_limits(3, "blas"):
        before = blas_threads()  # another test may have loaded a BLAS built without threads
        if 3 not in before:
            pytest.skip("this BLAS cannot change its threads")
        with ThreadPoolExecutor(1) as threads:
            with single_blas():
                threads.submit(second)
                second_began.wait(10)
                assert 1 in blas_threads() and blas_threads() != before
            first_ended.set()
        assert blas_threads() == before
