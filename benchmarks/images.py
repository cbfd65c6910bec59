"""Locating spots, beside trackpy and OpenPIV. The real movies need UNPAIRED_DATA."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from common import run_studies
from scenes.images import image_pair, match, random_scene, score, spot_movie
from scipy.interpolate import RegularGridInterpolator

import unpaired as up

DATA = Path(os.environ.get("UNPAIRED_DATA", "."))


def cpu_time(function):
    start = time.process_time()
    return function(), time.process_time() - start


def trackpy_spots(frames, **options):
    import trackpy

    with warnings.catch_warnings(action="ignore"):
        found = [trackpy.locate(frame, engine="numba", **options) for frame in frames]
    return pd.concat([table.assign(frame=i) for i, table in enumerate(found)], ignore_index=True)


def best_trackpy(frames, truth, width, radius):
    """The options with the best F1, chosen with the truth in hand, and then the least error."""
    results = []
    diameters = {2 * round(k * width) + 1 for k in (1.6, 2.2, 3)}
    for diameter, blur, apart in product(sorted(diameters), {1, width}, (0.6, 1)):
        options = {"diameter": diameter, "noise_size": blur, "separation": apart * (diameter + 1)}
        table = trackpy_spots(frames, **options)
        ranked = table.sort_values("mass", ascending=False, ignore_index=True)
        hits = np.cumsum(~np.isnan(score(ranked, truth, radius)[2][:, 0]))
        kept = (hits / (np.arange(len(hits)) + 1 + sum(map(len, truth)))).argmax() + 1
        f1, error, _ = score(ranked[:kept], truth, radius)
        results.append((f1, error, options | {"minmass": ranked["mass"][kept - 1] * 0.999}))
    return max(results, key=lambda result: (result[0], -result[1])), min(r[1] for r in results)


def spots(first=10_000):
    """F1 and position error on uneven backgrounds, beside trackpy's best options."""
    print("SNR  σ    F1: ours trackpy   error (px): ours trackpy (its least)   error / stated")
    for seed, (ratio, width) in enumerate(product((4, 7, 20), (1.0, 1.5, 2.5)), first):
        frames, truth = spot_movie(seed, ratio, width, count=int(250 / width**2))
        table = up.locate(frames).table
        f1, error, errors = score(table, truth, 1.5 * width)
        (peer_f1, peer_error, _), least = best_trackpy(frames, truth, width, 1.5 * width)
        stated = 1.4826 * np.nanmedian(np.abs(errors) / table[["uncertainty"]].to_numpy())
        print(
            f"{ratio:3d} {width:4.1f} {f1:10.3f} {peer_f1:7.3f} {error:18.3f} {peer_error:7.3f} "
            f"{least:10.3f} {stated:14.2f}"
        )


def speed():
    """CPU time for 60 frames of 512², with learning the options, which trackpy is given."""
    for ratio, count in ((4, 100), (4, 500), (10, 100), (10, 500), (10, 1500)):
        frames, truth = spot_movie(0, ratio, count=count, side=512, frames=6)
        up.locate(frames[:1])
        options = best_trackpy(frames[:1], truth[:1], 1.5, 2.25)[0][2]
        movie = np.tile(frames, (10, 1, 1))
        ours = cpu_time(lambda movie=movie: up.locate(movie))[1]
        theirs = cpu_time(lambda m=movie, o=options: trackpy_spots(m, **o))[1]
        print(
            f"SNR {ratio}, {count} spots: {ours:.2f} s, trackpy {theirs:.2f} s, "
            f"{theirs / ours:.1f} times as fast"
        )


def scenes(seeds=range(10_000, 10_200)):
    """Random scenes. Right is an F1 of 0.9, with overlapping spots counted too."""
    results = []
    for seed in seeds:
        scene = random_scene(seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", up.UnpairedWarning)
            try:
                points = up.locate(scene.frames)
                f1 = score(points.table, scene.truth, max(1.5 * scene.width, 1.5))[0]
                said = f"{len(points) / len(scene.truth):.0f} found. {points.notes[-1][28:]}"
            except up.InputError as error:
                f1, said, caught = 0, str(error)[:40], [None]
        results.append((f1, f1 >= 0.9, f1 < 0.9 and not caught, f1 >= 0.9 and bool(caught)))
        if f1 < 0.9 or caught:
            notes = [str(note.message)[:50] for note in caught if note]
            print(f"{seed}: F1 {f1:.2f}, {', '.join(scene.traits)}: {said}", *notes)
    summary = "mean F1 {:.3f}; right {:.1%}; wrong in silence {:.1%}; right but warned {:.1%}"
    print(summary.format(*np.mean(results, axis=0)))


def openpiv_field(frames, first=64):
    """Three passes with window deformation, each of half the size, as a function of places."""
    from openpiv import settings, windef

    options = settings.PIVSettings()
    options.windowsizes = (first, first // 2, first // 4)
    options.overlap = tuple(size // 2 for size in options.windowsizes)
    options.deformation_method = "second image"  # the steps then start at the grid's points
    with warnings.catch_warnings(action="ignore"):
        x, y, u, v, _ = windef.simple_multipass(*frames.astype(float), options)
    grid = np.sort(y[:, 0]) - 0.5, x[0] - 0.5  # it counts from the first pixel's corner
    field = RegularGridInterpolator(grid, np.stack([u, -v], axis=-1))
    return np.stack(np.meshgrid(*grid[::-1]), axis=-1)[1:-1, 1:-1].reshape(-1, 2), field


def pairs(seeds=range(10_000, 10_010)):
    """The field's error on particle image pairs, at OpenPIV's own inner grid points."""
    for kind in ("smooth", "turbulent"):
        rows = []
        for seed in seeds:
            frames, step, truth = image_pair(seed, kind)
            (places, field), (_, finer) = openpiv_field(frames), openpiv_field(frames, 32)
            with warnings.catch_warnings(action="ignore", category=up.UnpairedWarning):
                points = up.locate(frames)
                ours = up.fit_flow(points).step(places)
            errors = [
                np.sqrt(np.mean(np.sum((found - step(places)) ** 2, axis=1)))
                for found in (ours, field(places[:, ::-1]), finer(places[:, ::-1]))
            ]
            rows.append(
                [*errors, errors[0] <= min(errors[1:]), *score(points.table, truth, 1.0)[:2]]
            )
        print(
            "{}: error {:.3f} px, OpenPIV {:.3f} px down to windows of 16, {:.3f} px down to 8; we "
            "beat both in {:.0%}; the spots have F1 {:.3f} and error {:.3f} px".format(
                kind, *np.mean(rows, axis=0)
            )
        )


def colloids():
    points = up.read_points(DATA / "images-colloids")
    result = up.fit_diffusion(points, lags=range(6, 25), pixel_size=1 / 2.85, frame_time=1 / 24)
    print(f"{len(points)} spots; Stokes-Einstein gives 0.41 µm²/s\n{result.populations}")


def beads():
    from scipy.io import loadmat

    said = loadmat(DATA / "images-beads" / "imposed_disp.mat")
    truth = [places - 1 for places in (said["x0"][0, 0], *said["x1"][0, :2])]
    tracks = up.fit_flow(up.read_points(DATA / "images-beads")).tracks()
    particles, in_view = np.full((3, len(truth[0])), -1), []
    for i, (_, found) in enumerate(tracks.groupby("frame")):
        rows, beads = match(found[["x", "y"]].to_numpy(), truth[i], 1.0).T
        particles[i, beads] = found["particle"].to_numpy()[rows]
        in_view.append(((truth[i] >= 0) & (truth[i] <= 511)).all(axis=1))
    in_view = np.array(in_view)
    linked = (particles[1:] == particles[:-1]) & (particles[1:] >= 0)
    print(
        f"{np.mean(particles[in_view] >= 0):.2%} of the beads in view are found, and "
        f"{linked[in_view[1:] & in_view[:-1]].mean():.2%} of their steps linked"
    )


def paint():
    ours = up.read_points(DATA / "images-paint" / "testdata.raw").table
    picasso = up.read_points(DATA / "images-paint" / "testdata_locs.hdf5").table
    truth = [picasso.loc[picasso["frame"] == i, ["x", "y"]].to_numpy() for i in range(100)]
    distances = np.hypot(*score(ours, truth, 1.0)[2].T)
    print(
        f"{np.isfinite(distances).sum()} of Picasso's {sum(map(len, truth))} localizations in the "
        f"movie's 100 frames, among {len(ours)}; median distance {np.nanmedian(distances):.3f} px"
    )


def memory():
    """The command's peak memory on a stack of 4 GiB, which is written and deleted. Minutes."""
    import resource

    import tifffile

    frames = np.tile(spot_movie(0, 10, count=150, side=512, frames=8)[0], (1, 2, 2))
    with tempfile.TemporaryDirectory() as folder:
        stack, movie = Path(folder, "stack.tif"), (frames[i % 8] for i in range(2048))
        tifffile.imwrite(stack, movie, shape=(2048, 1024, 1024), dtype="uint16", bigtiff=True)
        command = [sys.executable, "-m", "unpaired", "locate", stack, "--out", Path(folder, "out")]
        subprocess.run(command, check=True)
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        print(
            f"{stack.stat().st_size / 2**30:.2f} GiB in {used.ru_maxrss / 2**20:.2f} GiB of "
            f"memory and {used.ru_utime + used.ru_stime:.0f} CPU seconds"
        )


if __name__ == "__main__":
    run_studies(__doc__, colloids, beads, paint, spots, scenes, pairs, speed, memory)
