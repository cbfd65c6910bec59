"""How long a user waits for whole commands, on the first run and on later ones.

python benchmarks/commands.py [--beside OTHER_ENVIRONMENT/bin/python] [demo flow fit diffusion]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

DATA = Path(os.environ["UNPAIRED_DATA"]).resolve()
HALOTAG = [DATA / "spt-halotag-nls" / "points.csv", "--frame-time", 0.00748, "--focal-depth", 0.7]
COMMANDS = {
    "demo": ["demo"],
    "flow": ["flow", DATA / "ptv-turbulence" / "points.csv"],
    "fit": ["fit", DATA / "corridor" / "bi_corr_400_b_03.txt", "--lag", 25],
    "diffusion": ["diffusion", *HALOTAG],
}


def seconds(python, words, later):
    """The time of a run with no compiled code, and the least of some `later` runs."""
    subprocess.run([python, "-c", "import matplotlib.pyplot"], check=True)  # lists the fonts once
    times = []
    with tempfile.TemporaryDirectory() as folder:
        settings = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        settings["NUMBA_CACHE_DIR"] = folder
        line = [python, "-m", "unpaired", *map(str, words), "--force"]
        for _ in range(1 + later):
            start = time.perf_counter()
            subprocess.run(line, cwd=folder, env=settings, check=True, capture_output=True)
            times.append(time.perf_counter() - start)
    return times[0], min(times[1:])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commands", nargs="*", default=list(COMMANDS))
    parser.add_argument("--beside", help="the Python of another installation, to compare with")
    parser.add_argument("--later", type=int, default=2, help="how many later runs to time")
    given = parser.parse_args()
    for name in given.commands:
        ours = seconds(sys.executable, COMMANDS[name], given.later)
        text = "{}: {:.1f} s at first, then {:.1f} s".format(name, *ours)
        if given.beside:
            theirs = seconds(given.beside, COMMANDS[name], given.later)
            text += "; beside {:.1f} s and {:.1f} s".format(*theirs)
            text += f": {theirs[0] / ours[0]:.2f} and {theirs[1] / ours[1]:.2f} times as fast"
        print(text, flush=True)
