"""What the benchmarks share."""

import argparse
import time
import warnings

import numpy as np
from joblib import Parallel, delayed

import unpaired as up


def repeat(function, count, *arguments):
    """`function(*arguments, seed)` for each seed, as an array."""

    def quietly(seed):
        with warnings.catch_warnings(action="ignore", category=up.UnpairedWarning):
            return function(*arguments, seed)

    return np.array(Parallel(-1)(delayed(quietly)(seed) for seed in range(count)))


def timed(function, repeats=3):
    """The result and the median time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, float(np.median(times))


def run_studies(description, *studies):
    """Run the studies that the command line names, or all of them."""
    named = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", default=list(named), help=", ".join(named))
    for name in parser.parse_args().studies:
        named[name]()
