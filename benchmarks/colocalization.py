"""Colocalization on simulations: false alarms, paired shares, distances, and time."""

import os
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from common import repeat, run_studies, timed
from scenes.coloc import two_rounds_of_lattices

import unpaired as up
from unpaired.systems.two_colours import blinking, two_colour_cells, two_colour_images


def blinked(channels, error, seed, **options):
    return [blinking(t, error, seed=2 * seed + k, **options) for k, t in enumerate(channels)]


def rounded(channels, **cells):
    return [t.assign(**{a: np.round(t[a] / h) * h for a, h in cells.items()}) for t in channels]


def cells(shape, then=lambda channels, seed: channels, **options):
    return lambda share, seed: then(two_colour_cells(shape, share, seed=seed, **options), seed)


SCENES = {
    "rods": cells("rod"),
    "rings": cells("ring"),
    "filaments": cells("filament"),
    "Gaussian clouds": cells("cloud"),
    "225 clouds of 5": cells("cloud", cells=225, points=5),
    "160 rods of 10": cells("rod", cells=160, points=10),
    "rods, blinking": cells("rod", lambda both, seed: blinked(both, 8, seed), error=0),
    "rings, blinking": cells(
        "ring", lambda both, seed: blinked(both, 5, seed), error=0, cells=40, points=20
    ),
    "rods, blinking, no frames": cells(
        "rod", lambda both, seed: [t[["x", "y"]] for t in blinked(both, 8, seed)], error=0
    ),
    "whole pixels": cells("field", lambda both, _: rounded(both, x=100, y=100), error=30),
    "rods on whole pixels": cells("rod", lambda both, _: rounded(both, x=100, y=100), error=30),
    "spheres in 3D": cells("ring", dimension=3),
    "rods in z slices": cells("rod", lambda both, _: rounded(both, z=300), dimension=3),
}


def outcome(scene, share, seed):
    result = up.colocalize(*SCENES[scene](share, seed))
    low, high = result.interval("paired_fraction_a")
    several = len(result.distances) > 1
    found = result.p_value <= 0.05
    return found, result.paired_fraction_a, low <= share <= high, several, bool(result.misfit)


def alarms():
    for scene in SCENES:
        print(f"{scene}: {repeat(outcome, 40, scene, 0)[:, 0].mean():.0%} of 40 (at most 10%)")


def shares():
    for scene in SCENES:
        runs = repeat(outcome, 12, scene, 0.4)
        found, share, covered, several, misfit = runs.mean(axis=0)
        print(
            f"{scene}: found {found:.0%}, share {share:.3f} ± {runs[:, 1].std(ddof=1):.3f} "
            f"(0.32 to 0.48), covered {covered:.0%}, two distances {several:.0%}, "
            f"misfit {misfit:.0%}"
        )


def p_value(images, paired, seed):
    return up.colocalize(*two_colour_images(images, 300, paired, seed=seed)).p_value


def uneven():
    for images in (1, 10):
        rates = [np.mean(repeat(p_value, 100, images, share) <= 0.05) for share in (0, 0.2)]
        print(f"{images} images: false alarms {rates[0]:.0%} (≤ 10%), found {rates[1]:.0%} (≥ 90%)")


def two_rounds(seed):
    result = up.colocalize(*two_rounds_of_lattices(seed))
    far = result.distances.iloc[-1]
    right = result.imaging == "sequential" and len(result.distances) == 2
    return (
        right,
        far["distance"],
        far["distance_low"] < 6 < far["distance_high"],
        far["share"],
        bool(result.warnings),
    )


def rounds():
    runs = repeat(two_rounds, 40)
    right, distance, covered, share, warned = runs.mean(axis=0)
    print(
        f"sequential with two distances {right:.0%}; {distance:.2f} nm for 6, at worst off by "
        f"{np.abs(runs[:, 1] / 6 - 1).max():.1%} (15%), covered {covered:.0%}; share {share:.2f}; "
        f"warned {warned:.0%}"
    )


def speed():
    """Time against the number of localizations, of blinking molecules in rods."""
    up.colocalize(*SCENES["rods, blinking"](0.4, 0))  # loads the compiled loops
    for count in (125, 1250):
        a, b = blinked(two_colour_cells("rod", 0.4, cells=count, error=0), 4, 0)
        result, seconds = timed(partial(up.colocalize, a, b), 1)
        rows, share = len(a) + len(b), result.paired_fraction_a
        print(f"{rows:,} localizations: {seconds:.1f} s, paired {share:.3f} (truth 0.4)")


def processor_time(*channels):
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=up.UnpairedWarning):
        return up.colocalize(*channels), time.process_time() - start


def defaults():
    """The time of default fits to each scene, with and without pairs."""
    processor_time(*SCENES["rods, blinking"](0.4, 0))
    for share in (0, 0.4):
        seconds = [processor_time(*scene(share, 0))[1] for scene in SCENES.values()]
        print(f"{share:.0%} paired: {sum(seconds):.1f} s of processor time in {len(seconds)} fits")


def smfish():
    """Real spots that were found twice: seven fields pooled, beside each on its own."""
    folder = Path(os.environ["UNPAIRED_DATA"]) / "smfish-twice"
    a, b = (up.read_points(folder / f"{name}.tsv", group="sid").table for name in ("raw", "dw"))
    processor_time(*SCENES["spheres in 3D"](0.4, 0))
    fields = [processor_time(a[a.group == name], b[b.group == name]) for name in a.group.unique()]
    errors = [result.error for result, _ in fields]
    seconds = sum(seconds for _, seconds in fields)
    print(f"fields: errors {min(errors):.2f} to {max(errors):.2f} px, {seconds:.1f} s in all")
    pooled, seconds = processor_time(a, b)
    shares = f"{pooled.paired_fraction_a:.1%} and {pooled.paired_fraction_b:.1%} paired"
    print(f"pooled: error {pooled.error:.3f} px, {shares}, {seconds:.1f} s")


if __name__ == "__main__":
    run_studies(__doc__, alarms, shares, uneven, rounds, speed, defaults, smfish)
