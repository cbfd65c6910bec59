"""`fit_flow`: accuracy on simulations and real tracers, and time and memory beside trackpy."""

import os
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from common import run_studies, timed
from scenes.flow import f1, f1_of_plain_assignment, school
from scipy.spatial import KDTree

import unpaired as up
from unpaired.flow.extent import Extent
from unpaired.flow.tracking.scoring import score_links
from unpaired.geometry.cells import close_pairs
from unpaired.systems import DoubleGyre, Eddies, brownian_movie

INSIDE = np.random.default_rng(0).uniform(0.1, 0.9, (2000, 2))
warnings.simplefilter("ignore", up.UnpairedWarning)


def score(movie, flow):
    return score_links(movie.rename(columns={"particle": "track"}), flow.links(), flow.lag)


def real_tracers(every):
    table = pd.read_csv(Path(os.environ["UNPAIRED_DATA"]) / "ptv-turbulence" / "points.csv")
    frame, skipped = divmod(table["frame"] - table["frame"].min(), every)
    table = table.assign(frame=frame)[(frame * every <= 80) & (skipped == 0)]
    return table.rename(columns={"id": "particle"}).reset_index(drop=True)


def adaptive(movie, reach):
    """trackpy's tracks, with a search range that just holds the longest steps."""
    import trackpy

    trackpy.quiet()
    return trackpy.link(
        movie.rename(columns={"particle": "known"}),
        reach,
        adaptive_stop=reach / 20,
        adaptive_step=0.9,
    )


def recall(tracks):
    pairs = tracks.merge(tracks.assign(frame=tracks["frame"] - 1), on=["frame", "known"])
    return (pairs["particle_x"] == pairs["particle_y"]).mean()


def on_eddies(frames, step, seed):
    system = Eddies(step)
    movie, truth = system.movie(frames, seed=seed), system.step(INSIDE)
    try:
        flow = up.fit_flow(movie)
    except up.InputError:
        return np.inf, 0.0, 0.0
    errors = flow.step(INSIDE) - truth
    covered = np.abs(errors) < 1.96 * flow.step_error(INSIDE)
    return np.linalg.norm(errors) / np.linalg.norm(truth), score(movie, flow).f1, covered.mean()


def eddies(cases=((20, 2), (20, 3), (2, 2), (2, 3)), seeds=5):
    for frames, step in cases:
        error, f1, covered = np.array([on_eddies(frames, step, seed) for seed in range(seeds)]).T
        print(
            f"{frames} frames, {step} spacings: mean step off by {error.mean():.2%} (worst "
            f"{error.max():.2%}), F1 {f1.mean():.3f} (worst {f1.min():.3f}), intervals cover "
            f"{covered.mean():.1%}"
        )


def largest():
    eddies([(frames, step) for frames in (20, 2) for step in (4, 5, 6, 7, 8)], 3)


def turbulence():
    for every, reach in ((1, 0.6), (5, 2.2), (8, 3.2)):
        movie = real_tracers(every)
        print(
            f"every {every}: {score(movie, up.fit_flow(movie)).recall:.2%} of the known links, "
            f"trackpy {recall(adaptive(movie, reach)):.2%}"
        )


def gyre():
    system = DoubleGyre()
    options = {"space": system.space, "epsilon": 0.0224}
    points = system.pairs(5000, seed=9)[0]
    known = up.fit(up.Batches(*(side[:, None] for side in system.pairs(10_000))), **options)
    for seed in range(3):
        operator = up.fit(up.fit_flow(system.movie(seed=seed)).batches(0, 60), **options)
        labels = [fit.coherent_sets(2).label_source(points) for fit in (operator, known)]
        same = np.mean(labels[0] == labels[1])
        print(
            f"singular values {operator.singular_values(3)[1:].round(3)}, known pairs "
            f"{known.singular_values(3)[1:].round(3)}; {max(same, 1 - same):.1%} on their side"
        )


def disc():
    def sigma(points):
        return np.where(np.linalg.norm(points - 10, axis=1) < 5, 0.15, 0.3)

    for seed in range(3):
        rng, frames = np.random.default_rng(seed), []
        points = rng.uniform(0, 20, (400, 2))
        for frame in range(200):
            frames.append(pd.DataFrame(points, columns=["x", "y"]).assign(frame=frame))
            points = 20 - np.abs(20 - np.abs(rng.normal(points, sigma(points)[:, None])))
        places = rng.uniform(0, 20, (2000, 2))
        covariance = up.fit_flow(pd.concat(frames)).covariance(places)
        errors = np.trace(covariance, axis1=1, axis2=2) / 2 / sigma(places) ** 2 - 1
        print(f"variance off by {np.median(np.abs(errors)):.1%}, bias {np.median(errors):+.1%}")


def corridor():
    path = Path(os.environ["UNPAIRED_DATA"]) / "corridor" / "bi_corr_400_b_03.txt"
    points = up.read_points(path, track=True)
    flow = up.fit_flow(points, 25)
    print(flow.summary(), score_links(points.table, flow.links(), 25).text(), sep="\n")


def calibration():
    movies = {
        "eddies": Eddies().movie(),
        "eddies, error 0.1": Eddies().movie(error=0.1),
        "gyre": DoubleGyre(1.0).movie(frames=21),
        "walkers between walls": brownian_movie(400, 50, 0.3, walls=True),
        "walkers in 3D": brownian_movie(400, 30, 0.2, dimension=3),
    }
    for name, movie in movies.items():
        links, ids = up.fit_flow(movie).links(), movie["particle"].to_numpy()
        near = links[links["probability"].between(0.85, 0.95)]
        right = np.mean(ids[near["source"]] == ids[near["target"]])
        print(f"{name}: of {len(near)} links near 0.9, {right:.1%} are right")


def intervals():
    """Coverage where the flow changes, and where links are ambiguous."""
    places, gyre, covered = INSIDE * [2, 1], DoubleGyre(1.0), []
    flow = up.fit_flow(gyre.movie(frames=21))
    for frame in range(20):
        start, end = (DoubleGyre(k / 20).flow(places) for k in (frame, frame + 1))
        errors = flow.step(start, frame) - (end - start)
        covered.append(np.abs(errors) < 1.96 * flow.step_error(start, frame))
    print(f"gyre, frame by frame: {np.mean(covered):.1%}")
    flow = up.fit_flow(Eddies().movie(error=0.15))
    covered = np.abs(flow.step(INSIDE) - Eddies().step(INSIDE)) < 1.96 * flow.step_error(INSIDE)
    print(f"eddies with an error of 0.15 spacings: {covered.mean():.1%}")
    flows = [up.fit_flow(brownian_movie(100, 10, 0.2, seed=seed)) for seed in range(60)]
    covered = [np.abs(flow.step([5, 5])) < 1.96 * flow.step_error([5, 5]) for flow in flows]
    print(f"walkers in a window: {np.mean(covered):.1%}")


def schools():
    """Each school turned four ways, which changes every arbitrary choice of the search."""
    for seed, every in ((0, 6), (1, 8), (3, 10)):
        movie, scores = school(seed, every), []
        for angle in (0, 0.5, 1.7, 3.9):
            turned = (movie["x"] + 1j * movie["y"]).to_numpy() * np.exp(1j * angle)
            links = up.fit_flow(movie.assign(x=turned.real, y=turned.imag)).links()
            scores.append(f1(movie, links["source"], links["target"]))
        print(
            f"steps of {every / 10} spacings: F1 {min(scores):.3f} to {max(scores):.3f}; a plain "
            f"assignment {f1_of_plain_assignment(movie):.3f}"
        )


def pairs():
    """Two frames of real turbulence, with only the tracers that are in both."""
    table = real_tracers(1)
    for first, apart in ((0, 4), (29, 6), (0, 8), (39, 10)):
        movie = table[table["frame"].isin([first, first + apart])].rename(
            columns={"particle": "id"}
        )
        movie = movie[movie.duplicated("id", keep=False)].reset_index(drop=True)
        movie["frame"] = (movie["frame"] - first) // apart
        links = up.fit_flow(movie).links()
        print(
            f"{apart} frames apart: F1 {f1(movie, links['source'], links['target']):.3f}, "
            f"{1 - 2 * len(links) / len(movie):.1%} unlinked; a plain assignment "
            f"{f1_of_plain_assignment(movie):.3f}"
        )


def features():
    """Walkers with steps of 0.6 spacings, and two columns that spread by 40% and keep to 3%."""
    movie, rng = brownian_movie(400, 20, 0.6, walls=True), np.random.default_rng(0)
    for name in ("area", "mass"):
        movie[name] = np.exp(rng.normal(rng.normal(0, 0.4, 400)[movie["particle"]], 0.03))
    movie["noise"] = rng.random(len(movie))
    for names in ([], ["area", "mass"], ["area", "mass", "noise"]):
        print(f"{names}: F1 {score(movie, up.fit_flow(movie, features=names)).f1:.3f}")


def speed():
    up.fit_flow(Eddies().movie(3))
    adaptive(Eddies(0.5).movie(3), 0.02)
    cases = {"eddies": (Eddies().movie(), 2.1 / 2000**0.5), "turbulence": (real_tracers(1), 0.6)}
    for name, (movie, reach) in cases.items():
        ours = timed(partial(up.fit_flow, movie))[1]
        tracks, theirs = timed(partial(adaptive, movie, reach))
        print(
            f"{name}: {ours:.2f} s; trackpy {theirs:.2f} s for {recall(tracks):.1%} of the links; "
            f"{theirs / ours:.1f} times faster"
        )


def measured(tracers, frames):
    up.fit_flow(Eddies().movie(3))
    movie = Eddies(tracers=tracers).movie(frames)
    start = time.perf_counter()
    flow = up.fit_flow(movie)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return len(movie), seconds, peak / 2**20, score(movie, flow).f1


def scale():
    for cases in (((5264, 20), (52_632, 20)), ((2000, 53), (2000, 527))):
        results = []
        for case in cases:
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                results.append(fresh.submit(measured, *case).result())
            print("{:,} points: {:.1f} s, {:.2f} GiB, F1 {:.3f}".format(*results[-1]), case)
        print(f"{results[1][1] / results[0][1]:.1f} times as long")


def neighbours():
    """The table of cells beside SciPy's tree, on one frame of 100,000 points."""
    x, y = np.random.default_rng(0).random((2, 100_000, 2))
    extent, batch = Extent(np.ones(2), np.zeros(2, bool), 0.003), np.zeros(len(x), np.int64)

    def ours():
        cells = extent.table(y, np.array([0, len(y)]))
        return len(close_pairs(cells, x, batch, np.full(x.shape, 0.003))[0])

    def theirs():
        return len(KDTree(x).sparse_distance_matrix(KDTree(y), 0.003, output_type="ndarray"))

    print("cells: {} pairs in {:.3f} s; tree: {} in {:.3f} s".format(*timed(ours), *timed(theirs)))


if __name__ == "__main__":
    accuracy = eddies, largest, turbulence, gyre, disc, corridor, calibration, intervals
    run_studies(__doc__, *accuracy, schools, pairs, features, speed, scale, neighbours)
