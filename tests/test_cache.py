"""Cached machine code, in a copy of the package's top level with a loop of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import unpaired as up

LOOP = """
from unpaired._compile import compiled
from unpaired.helper import scaled

@compiled
def loop(x):
    return scaled(x)
"""
HELPER = """
from unpaired._compile import inlined
from unpaired.constants import FACTOR

@inlined
def scaled(x):
    return FACTOR * x
"""
RUN = """
from unpaired._compile import is_cached
from unpaired._progress import when_compiling
from unpaired.loop import loop
said, was_cached = [], is_cached(loop)
with when_compiling(lambda: said.append(1)):
    print(loop(10), "compiled" if said else "cached")
assert said or was_cached
assert is_cached(loop) or "resource" in dir()
"""
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
"""


@pytest.fixture
def package(tmp_path):
    (folder := tmp_path / "unpaired").mkdir()
    for path in Path(up.__file__).parent.glob("_*.py"):
        shutil.copy(path, folder)
    for name, text in {"loop": LOOP, "helper": HELPER, "constants": "FACTOR = 2"}.items():
        (folder / f"{name}.py").write_text(text)
    return folder


def run(package, before=""):
    kept = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    words = [sys.executable, "-B", "-c", before + RUN]
    return subprocess.check_output(words, cwd=package.parent, env=kept, text=True).strip()


def test_an_upgrade_of_another_file_never_runs_the_old_machine_code(package):
    assert (run(package), run(package)) == ("20 compiled", "20 cached")
    (package / "helper.py").write_text(HELPER.replace("* x", "* x + 1"))
    assert run(package) == "21 compiled"
    (package / "constants.py").write_text("FACTOR = 3")
    assert run(package) == "31 compiled"
    assert len(list(package.rglob("*.nbc"))) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on a file's size")
def test_a_full_disk_or_a_damaged_entry_only_costs_time(package):
    assert run(package, FULL_DISK) == "20 compiled"
    assert list((package / "__pycache__").iterdir()) == []
    assert run(package) == "20 compiled"
    (entry,) = package.rglob("*.nbc")
    entry.write_bytes(entry.read_bytes()[:-100])
    assert (run(package), run(package)) == ("20 compiled", "20 cached")
