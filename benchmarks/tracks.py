"""Whole tracks: identities kept through missed detections, beside trackpy and laptrack."""

import itertools
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import run_studies

import unpaired as up
from unpaired.flow.tracking.scoring import idf1
from unpaired.systems import DoubleGyre, Eddies, brownian_movie

DATA = Path(os.environ.get("UNPAIRED_DATA", "."))
MISSED = 0.1
warnings.simplefilter("ignore")


def dropped(table, seed):
    """Without a tenth of the rows."""
    table = table[np.random.default_rng(seed).random(len(table)) >= MISSED]
    return table.sort_values("frame", kind="stable").reset_index(drop=True)


def simulated(movie, ghosts=0):
    """The last `ghosts` particles get the identity −1."""
    known = movie["particle"].mask(movie["particle"] > movie["particle"].max() - ghosts, -1)
    return movie.drop(columns="particle").assign(known=known)


def eddies(seed):
    return simulated(Eddies().movie(40, missed=MISSED, seed=seed), ghosts=40 * 100)


def corridor(seed):
    table = up.read_points(DATA / "corridor" / "bi_corr_400_b_03.txt", track=True).table
    table = table[table["frame"] % 10 == seed % 10].rename(columns={"track": "known"})
    return dropped(table.assign(frame=table["frame"] // 10)[["frame", "known", "x", "y"]], seed)


def colloids(seed):
    table = pd.read_csv(DATA / "colloids" / "tracks.csv").rename(columns={"particle": "known"})
    table = table.sort_values(["known", "frame"])
    runs = ((table["known"].diff() != 0) | (table["frame"].diff() != 1)).cumsum()
    return dropped(table[["frame", "known", "x", "y"]].assign(run=runs).sort_index(), seed)


def turbulence(seed):
    table = pd.read_csv(DATA / "ptv-turbulence" / "points.csv").rename(columns={"id": "known"})
    first = table["frame"].min() + 40 * (seed % 5)
    return dropped(table[table["frame"].between(first, first + 39)], seed)


def with_unpaired(movie):
    return up.fit_flow(movie).tracks()["particle"].to_numpy()


def with_trackpy(movie, reach, memory, predict):
    import trackpy

    trackpy.quiet()
    link = trackpy.predict.NearestVelocityPredict().link_df if predict else trackpy.link
    axes = [axis for axis in "xyz" if axis in movie]
    options = {"memory": memory, "adaptive_stop": reach / 20, "adaptive_step": 0.9}
    return link(movie, reach, pos_columns=axes, **options)["particle"].sort_index().to_numpy()


def with_laptrack(movie, reach, gap_reach, memory):
    from laptrack import LapTrack

    options = {"gap_closing_cutoff": gap_reach**2, "gap_closing_max_frame_count": memory + 1}
    table = movie.assign(frame=movie["frame"] - movie["frame"].min(), row=np.arange(len(movie)))
    axes = [axis for axis in "xyz" if axis in movie]
    tracks = LapTrack(cutoff=reach**2, **options).predict_dataframe(
        table, axes, only_coordinate_cols=False
    )[0]
    return tracks.sort_values("row")["track_id"].to_numpy()


# The settings that `peers` tries: reach, memory and prediction; reach, that of gaps, and memory.
TRIED = {
    corridor: {
        with_trackpy: ([60, 80, 110], [1, 2], [True]),
        with_laptrack: ([50, 65], [90, 120], [1]),
    },
    colloids: {
        with_trackpy: ([4, 6, 9], [3, 20, 60], [False]),
        with_laptrack: ([4], [8], [20]),
    },
    turbulence: {
        with_trackpy: ([0.6, 0.9, 1.3], [2], [False, True]),
        with_laptrack: ([0.6], [1.0], [2]),
    },
    eddies: {
        with_trackpy: ([0.016], [2], [True]),
        with_laptrack: ([0.03], [0.02], [1]),
    },
}


def scores(movie, particles):
    """IDF1, and IDF1 over the gaps that were made here.

    The ids of the colloids and of the turbulence are a tracker's, and say little about its own
    gaps. So the second figure takes each unbroken run of an id for a particle, and joining the end
    of one run to the start of another for no error.
    """
    frames, known = movie["frame"], movie.get("run", movie["known"]).to_numpy()
    first, last = (
        (frames.groupby(known).transform(end) == frames).to_numpy() for end in ("min", "max")
    )
    order = np.lexsort((frames, particles))
    cuts = (np.diff(particles[order]) != 0) | (last[order[:-1]] & first[order[1:]])
    return idf1(movie["known"], particles), idf1(known[order], np.r_[0, np.cumsum(cuts)])


def report(kind, seed, link, settings=()):
    movie, start = kind(seed), time.process_time()
    particles = link(movie, *settings)
    figures = *scores(movie, particles), time.process_time() - start
    said = "IDF1 {:.3f}, and {:.3f} over the gaps made; {:.1f} s".format(*figures)
    print(kind.__name__, f"seed {seed}", link.__name__, settings, said, flush=True)


def identities(seeds=(0, 6, 7)):
    for kind, seed in itertools.product(TRIED, seeds):
        report(kind, seed, with_unpaired)


def peers():
    """Each setting on the movie of seed 0. The best counts, so the peers are tuned on the truth."""
    for kind, tried in TRIED.items():
        for link, choices in tried.items():
            for settings in itertools.product(*choices):
                report(kind, 0, link, settings)


def calibration(seeds=range(5, 9)):
    kinds = {
        "corridor": corridor,
        "eddies": eddies,
        "gyre": lambda seed: simulated(DoubleGyre(1.0).movie(frames=21, seed=seed)),
        "walkers": lambda seed: dropped(simulated(brownian_movie(400, 30, 0.15, seed=seed)), seed),
    }
    for name, kind in kinds.items():
        right = {"links": [], "bridges": []}
        for seed in seeds:
            movie = kind(seed)
            flow, known = up.fit_flow(movie), movie["known"].to_numpy()
            for joins, found in zip((flow.links(), flow.bridges()), right.values(), strict=True):
                near = joins[joins["probability"].between(0.85, 0.95)]
                found += list(
                    (known[near["source"]] == known[near["target"]]) & (known[near["source"]] >= 0)
                )
        each = (f"{np.mean(found):.1%} of {len(found)} {what}" for what, found in right.items())
        print(f"{name}: near 0.9, {' and '.join(each)} are right", flush=True)


if __name__ == "__main__":
    run_studies(__doc__, identities, peers, calibration)
