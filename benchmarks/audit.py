"""Which thresholds of a job matter: switch them off, and run its tests and trials.

python benchmarks/audit.py diffusion --scenes 100 --log audit.json

The tests hold the hard cases and the real data. Each case runs with all those switches off that
acted in it, and are not yet known to be needed. If it then fails, gets a worse verdict or takes
far longer, halving finds a switch to blame. This needs `fork`, and one thread.
"""

import argparse
import json
import multiprocessing
import os
import resource
import sys
import time
from collections import Counter
from functools import partial
from pathlib import Path

import pytest
import switches
from _pytest.runner import runtestprotocol

os.environ["NUMBA_NUM_THREADS"] = "1"
FOLDERS = {"flow": ["flow"], "diffusion": ["diffusion", "displacement"]}
FOLDERS |= {"coloc": ["colocalization"], "fit": ["transfer"], "locate": ["images"]}
MOST_MEMORY = 8 * 2**30


def passes(item):
    return [all(report.passed for report in runtestprotocol(item, log=False))]


def merits(job, seed):
    """What is good in a scene's outcome."""
    from scenes import run

    found = run(job, seed)
    quiet = found.right and not found.warned
    return list(map(bool, [found.right, found.covered, not found.wrong_in_silence, quiet]))


def is_harmed(case, before, seconds, off):
    """Whether a case does worse with these switches off, in a process of its own."""

    def attempt():
        resource.setrlimit(resource.RLIMIT_AS, (MOST_MEMORY, MOST_MEMORY))
        resource.setrlimit(resource.RLIMIT_CPU, (int(3 * seconds + 3),) * 2)
        switches.OFF.update(off)
        os._exit(any(old and not new for old, new in zip(before, case(), strict=True)))

    process = multiprocessing.get_context("fork").Process(target=attempt)
    process.start()
    process.join()
    return process.exitcode != 0


def culprit(harms, suspects):
    """The switch that, with those before it, first does harm. All together do."""
    low, high = 0, len(suspects)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if harms(suspects[:middle]) else (middle, high)
    return suspects[low]


def audit(cases, log):
    """For each switch that acted, in how many cases; and a case that needs it, if any does."""
    runs = {}
    for name, case in cases.items():
        switches.ANSWERS.clear()
        start = time.process_time()
        runs[name] = case(), time.process_time() - start, +switches.ANSWERS
    votes = Counter()
    for *_, answers in runs.values():
        for site, answer in answers:
            votes[site] += (
                answers[site, answer]
                / (answers[site, True] + answers[site, False])
                * (1 if answer else -1)
            )
    usual = {site: kind == "veto" and votes[site] > 0 for site, kind in switches.SITES.items()}
    acted = {name: [s for s in usual if run[2][s, not usual[s]]] for name, run in runs.items()}
    counts = Counter(site for sites in acted.values() for site in sites)
    needed = json.loads(log.read_text()) if log and log.exists() else {}
    for name, (before, seconds, _) in sorted(runs.items(), key=lambda entry: entry[1][1]):

        def harms(sites, case=cases[name], before=before, seconds=seconds):
            return is_harmed(case, before, seconds, {site: usual[site] for site in sites})

        while (left := [site for site in acted[name] if site not in needed]) and harms(left):
            if name not in needed.values() and harms([]):  # it cannot run in a forked process
                break
            needed[culprit(harms, sorted(left, key=counts.get))] = name
            if log:
                log.write_text(json.dumps(needed, indent=1))
    return usual, counts, needed


class Audit:
    """A pytest plugin that takes the tests as cases."""

    def __init__(self, given):
        self.given = given

    def pytest_runtestloop(self, session):
        job, log = self.given.job, self.given.log
        cases = {item.nodeid: partial(passes, item) for item in session.items}
        cases |= {f"scene {seed}": partial(merits, job, seed) for seed in range(self.given.scenes)}
        usual, counts, needed = audit(cases, log)
        verdicts = {
            site: "needed" if site in needed else "idle" if counts[site] else "never acts"
            for site in sorted(usual)
        }
        for site, verdict in verdicts.items():
            off = "" if switches.SITES[site] == "cap" else f" is {usual[site]}"
            print(f"{verdict} | {site}{off} | {counts[site]} | {needed.get(site, '')}")
        print(f"{len(cases)} cases: {dict(Counter(verdicts.values()))}")
        return True


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("job", choices=FOLDERS)
    parser.add_argument("--scenes", type=int, default=100, help="of the trial; 0 for locate")
    parser.add_argument("--log", type=Path, help="the switches that are needed, to resume from")
    arguments = parser.parse_args()
    sys.meta_path.insert(0, switches.Finder(FOLDERS[arguments.job]))
    tests = [str(Path(__file__).parents[1] / "tests" / name) for name in FOLDERS[arguments.job]]
    skipped = "not (dask or worker or process or page or report or compil)"
    pytest.main([*tests, "-q", "-s", "-k", skipped], [Audit(arguments)])
