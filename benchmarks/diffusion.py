"""`fit_diffusion` on simulations and on HaloTag in nuclei, beside saSPT and ExTrack.

saSPT needs matplotlib < 3.9, so install it and extrack in an environment of their own, and set
SASPT_PYTHON to that environment's interpreter.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import repeat, run_studies, timed
from scenes.diffusion import claims, draw
from scenes.microscope import Scene, film

import unpaired as up
from unpaired.systems import brownian_movie
from unpaired.systems.cells import molecule_movie

HALOTAG = {"frame_time": 0.00748, "focal_depth": 0.7}
SASPT = """
import json, sys, time, pandas, saspt
tracks = pandas.read_csv(sys.argv[1])
start = time.perf_counter()
array = saspt.StateArray.from_detections(
    tracks, likelihood_type=saspt.RBME, pixel_size_um=1.0, frame_interval=0.00748, focal_depth=0.7,
    progress_bar=False,
)
shares = array.posterior_occs.sum(axis=1)
print(json.dumps([time.perf_counter() - start, list(array.likelihood.diff_coefs), list(shares)]))
"""
EXTRACK = """
import json, sys, numpy, pandas
from extrack import tracking
tracks = {}
for _, rows in pandas.read_csv(sys.argv[1]).groupby("particle"):
    points = rows.sort_values("frame")[["x", "y"]].to_numpy()
    for piece in numpy.array_split(points, len(points) // 8 + 1):  # long ones cost it far more
        if len(piece) > 2:
            tracks.setdefault(len(piece), []).append(piece)
tracks = {str(length): numpy.array(tracks[length]) for length in sorted(tracks)}
start = tracking.generate_params(nb_states=2, nb_dims=2, estimated_Ds=[0.001, float(sys.argv[2])])
found = tracking.param_fitting(tracks, 0.01, start, 2, 1, 4, verbose=0, cell_dims=[12]).params
print(json.dumps([found["D1"].value, found["p01"].value / 0.01, found["p10"].value / 0.01]))
"""


def simulated(coefficients, options, seed):
    movie = molecule_movie(coefficients, **{"half_life": 0.03} | options, seed=seed)
    return up.fit_diffusion(movie, frame_time=0.01)


def errors(coefficients, options, seed):
    """Each D and the half-life over the truth, or NaN if the populations are miscounted."""
    result = simulated(coefficients, options, seed)
    if len(result.populations) != len(coefficients):
        return np.full(len(coefficients) + 1, np.nan)
    return np.r_[result.populations.coefficient / coefficients, result.half_life / 0.03]


def accuracy():
    crowded, faulty = (
        {"frames": 80, "per_frame": 250},
        {"frames": 10_000, "missed": 0.5, "false": 5},
    )
    for name, *case in [
        ("two populations", [1, 5], {"frames": 10_000}),
        *((f"D = {d}, 250 a frame", [d], crowded) for d in (1, 5)),
        *((f"D = {d}, half missed and as many false", [d], faulty) for d in (1, 5)),
    ]:
        found = repeat(errors, 12, *case)
        print(
            f"{name}: {np.isnan(found[:, 0]).sum()} of 12 miscounted; D and half-life over the "
            f"truth {np.nanmean(found, axis=0).round(3)}, "
            f"worst error {np.nanmax(np.abs(found - 1), axis=0).round(3)}"
        )


def verdicts(movie, coefficients, shares, seed):
    """A wrong count, a misfit, a claimed exponent, and whether each interval covers the truth."""
    result = up.fit_diffusion(movie(seed=seed), frame_time=0.01)
    rows, miscounted = result.populations, len(result.populations) != len(coefficients)
    covered = [
        [False] * len(truth)
        if miscounted
        else (rows[f"{name}_low"] <= truth) & (truth <= rows[f"{name}_high"])
        for name, truth in (("coefficient", coefficients), ("share", shares))
    ]
    flags = miscounted, bool(result.misfit), result.anomalous
    return np.r_[flags, covered[0], list(covered[1])[:-1]]


def coverage():
    bleaching = partial(molecule_movie, half_life=0.03)
    for name, *case in [
        ("one population that bleaches", partial(bleaching, [1], frames=500), [1], [1]),
        ("one that lasts", partial(brownian_movie, 100, 30, 0.2), [2], [1]),
        ("two populations", partial(bleaching, [0.5, 5], [0.4, 0.6]), [0.5, 5], [0.4, 0.6]),
    ]:
        rates = 100 * repeat(verdicts, 200, *case).mean(axis=0)
        print(
            f"{name}, 200 movies: miscounted {rates[0]:.1f}%, misfit {rates[1]:.1f}%, anomalous "
            f"{rates[2]:.1f}%; intervals of each D, then the share, cover {rates[3:].round(1)}%"
        )


def nuclei(first=2000):
    table = pd.read_csv(Path(os.environ["UNPAIRED_DATA"]) / "spt-halotag-nls" / "points.csv")
    return table[table["frame"] >= first]


def crowded(table, length, seed=0):
    """Pieces of `length` frames, each turned about its movie's centroid at random, overlaid."""
    places = table["x"] + 1j * table["y"]
    pieces = table.groupby([table["movie"], table["frame"] // length]).ngroup()
    angles = np.random.default_rng(seed).uniform(0, 2 * np.pi, pieces.max() + 1)[pieces]
    centres = table.groupby("movie")[["x", "y"]].transform("mean").to_numpy() @ [1, 1j]
    turned = (places.to_numpy() - centres) * np.exp(1j * angles)
    return pd.DataFrame({"frame": table["frame"] % length, "x": turned.real, "y": turned.imag})


def bound_and_free(coefficients, shares):
    coefficients, shares = np.array(coefficients), np.array(shares) / np.sum(shares)
    free = coefficients >= 0.5
    mean = np.exp(np.average(np.log(coefficients[free]), weights=shares[free]))
    return f"share below 0.5 µm²/s {shares[~free].sum():.3f}, geometric mean above {mean:.2f}"


def ours(table):
    with warnings.catch_warnings(action="ignore", category=up.UnpairedWarning):
        result = up.fit_diffusion(table, **HALOTAG)
    return bound_and_free(*result.spectrum.to_numpy().T), result


def peer(script, tracks, *arguments):
    """What a script prints last, given a table of tracks in the peers' environment."""
    with tempfile.TemporaryDirectory() as folder:
        tracks.to_csv(path := f"{folder}/a.csv", index=False)
        words = [os.environ["SASPT_PYTHON"], "-c", script, path, *map(str, arguments)]
        printed = subprocess.run(words, capture_output=True, check=True, text=True).stdout
    return json.loads(printed.splitlines()[-1])


def saspt(tracks):
    """saSPT's time and summary."""
    seconds, *spectrum = peer(SASPT, tracks[["frame", "trajectory", "x", "y"]])
    return seconds, bound_and_free(*spectrum)


def switching():
    """A bound and a mobile state that switch 10 times a second each way, in 8,000 points.

    ExTrack is told that two states switch, and so is `fit_diffusion`.
    """
    import trackpy

    trackpy.quiet()
    for fast, per_frame in ((1, 2), (1, 40), (5, 40)):
        states = {"coefficients": (0, fast), "shares": (0.5, 0.5), "rates": ((0, 10), (10, 0))}
        scene = Scene(**states, size=(12, 12), per_frame=per_frame, frames=8000 // per_frame)
        found, claimed, reach = [], 0, 0.55 * fast**0.5  # which holds 99.9% of the steps
        for seed in range(100, 106):
            movie = film(scene, seed)[["frame", "x", "y"]]
            with warnings.catch_warnings(action="ignore", category=up.UnpairedWarning):
                claimed += len(up.fit_diffusion(movie, frame_time=0.01).switching) == 2
                result = up.fit_diffusion(movie, model="switching", frame_time=0.01)
            tracks = trackpy.link(movie, reach, adaptive_stop=reach / 10, adaptive_step=0.9)
            ours = [result.populations.coefficient.iloc[-1], *result.switching.rate]
            found.append([ours, peer(EXTRACK, tracks, 0.7 * fast)])
        errors = np.sqrt(np.mean((np.array(found) / [fast, 10, 10] - 1) ** 2, axis=0))
        print(f"D = {fast}, {per_frame} a frame: claimed without being told in {claimed} of 6")
        for name, row in zip(("fit_diffusion", "trackpy, then ExTrack"), errors, strict=True):
            each = "D {:.1%}, the rates {:.1%} and {:.1%}".format(*row)
            print(f"  {name}: root mean square error of {each}", flush=True)


def claimed(seed):
    """Whether a scene of the trial gets a claim, with all its traits switched off."""
    scene = draw(seed)[0]
    kept = "coefficients shares shape size cells per_frame frames frame_time lifetime error"
    clean = Scene(**{name: getattr(scene, name) for name in kept.split()})
    return bool(claims(up.fit_diffusion(film(clean, seed)[["frame", "x", "y"]], **clean.options)))


def clean():
    print(f"{repeat(claimed, 100).sum()} of 100 clean movies of free diffusion get another claim")


def halotag():
    for name, first in (("all frames", 0), ("sparse frames", 2000)):
        table = nuclei(first).drop(columns="id")
        text, result = ours(table)
        low, high = result.interval("coefficient")
        print(
            f"{name}: {text}; mean D {result.coefficient:.1f} ({low:.1f} to {high:.1f}), and "
            f"{result.spectrum.coefficient @ result.spectrum.share:.1f} by the spectrum"
        )
    for length in (1000, 200):
        for seed in range(3):
            movie = crowded(table, length, seed)
            print(f"{len(movie) / length:.0f} a frame, seed {seed}: {ours(movie)[0]}")


def linked():
    """trackpy links adaptively from 1.2 µm, which holds 99% of the free molecules' steps."""
    import trackpy

    trackpy.quiet()
    for length in (1000, 200):
        movie = crowded(nuclei(), length)
        tracks = trackpy.link(movie, 1.2, adaptive_stop=0.1, adaptive_step=0.9)
        found = saspt(tracks.rename(columns={"particle": "trajectory"}))[1]
        print(f"{len(movie) / length:.0f} a frame, trackpy then saSPT: {found}")


def speed():
    table = nuclei()
    ids = np.where(table["id"] < 0, -1, table.groupby(["movie", "id"]).ngroup())
    _, seconds = timed(lambda: ours(table.drop(columns="id"))[1].lags)
    theirs, found = saspt(table.assign(trajectory=ids))
    print(f"{seconds:.2f} s; saSPT {theirs:.1f} s ({found}); {theirs / seconds:.0f} times faster")


def growth():
    simulated([1, 5], {"frames": 200}, 0)  # loads the compiled loops
    for per_frame, frames in ((10, 10**4), (10, 10**5), (250, 400), (250, 4000)):
        movie = molecule_movie([1, 5], frames=frames, per_frame=per_frame, half_life=0.03)
        start = time.perf_counter()
        found = up.fit_diffusion(movie, frame_time=0.01).populations.coefficient.round(2).tolist()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(
            f"{len(movie)} points, {per_frame} a frame: {time.perf_counter() - start:.1f} s, peak "
            f"so far {peak / (2**30 if sys.platform == 'darwin' else 2**20):.2f} GiB, D {found}"
        )


if __name__ == "__main__":
    run_studies(__doc__, accuracy, coverage, clean, switching, halotag, linked, speed, growth)
