"""Random two-colour images with a known paired share, in nm.

Molecules are laid out in cells and clusters, and then imaged: they blink, are localized with
errors, leak into the other channel, and are seen through optics that do not agree. A scene is
right if the verdict is, and the paired share of the smaller channel is within 8 points.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import unpaired as up
from scenes import Outcome
from unpaired.systems.two_colours import blinking

TOLERANCE = 0.08
CROWDING = 0.6  # the most chance neighbours within two errors; beyond it, spots merge into a blur
ODDS = {
    "no pairing": 0.25,
    "shared clusters": 0.35,
    "own clusters": 0.1,
    "unequal counts": 0.4,
    "uneven errors": 0.4,
    "distance": 0.3,
    "offset": 0.5,
    "warp": 0.3,
    "cross-talk": 0.3,
    "dimers": 0.12,
    "several images": 0.15,
    "3D": 0.1,
    "rounded": 0.1,
}
SHAPES = ("field", "field", "one cell", "rods", "rings", "filaments")
REPEATS = ("seen once", "seen once", "repeats with frames", "repeats without frames")


class Scene(NamedTuple):
    """The two tables, and the true paired share of the first."""

    a: pd.DataFrame
    b: pd.DataFrame
    share: float
    detail: str


def traits(seed):
    """What is switched on in a scene."""
    rng = np.random.default_rng([seed, 1])
    on = [name for name, odds in ODDS.items() if rng.random() < odds]
    shape, repeats = str(rng.choice(SHAPES)), str(rng.choice(REPEATS))
    if repeats == "seen once":  # a lone localization of the wrong colour is just another molecule
        on = [name for name in on if name != "cross-talk"]
    if repeats == "repeats without frames":  # nothing would show that a spot is two molecules
        on = [name for name in on if name != "dimers"]
    return (shape, repeats, *on)


def between(rng, low, high):
    """Log-uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def directions(rng, count, dimension):
    """Unit vectors."""
    arms = rng.normal(size=(count, dimension))
    return arms / np.linalg.norm(arms, axis=1, keepdims=True)


def outline(rng, shape, side):
    """A function that draws places in the cells of one image, as complex numbers."""
    cells = int(np.clip((side / 4000) ** 2, 1, 30))
    centres = side * (rng.uniform(0.15, 0.85, (cells, 2)) @ [1, 1j])
    turns, phases = np.exp(2j * np.pi * rng.random(cells)), 2 * np.pi * rng.random(3)
    size = min(side / 2, 2500)

    def draw(count):
        u, v = rng.random((2, count))
        if shape == "field":
            return side * (u + 1j * v)
        if shape == "one cell":
            angle = 2 * np.pi * v
            edge = 1 + sum(0.15 * np.cos((k + 2) * angle + phases[k]) for k in range(3))
            return side * (0.5 + 0.5j + 0.36 * edge * np.sqrt(u) * np.exp(1j * angle))
        local = {
            "rods": size * (u - 0.5 + 0.4j * (v - 0.5)),
            "rings": (0.5 * size + 60 * (u - 0.5)) * np.exp(2j * np.pi * v),
            "filaments": 2 * size * (u - 0.5 + 0.1j * np.sin(4 * u)) + 50j * v,
        }[shape]
        cell = rng.integers(cells, size=count)
        return centres[cell] + turns[cell] * local

    return draw


def molecules(rng, on, side, counts, share, distance, dimer):
    """The true places in one image. The first rows of the two channels are partners."""
    draw, dimension = outline(rng, on[0], side), 2 + ("3D" in on)
    clustered = rng.uniform(0.3, 0.7) * ("shared clusters" in on or "own clusters" in on)
    width, clusters = between(rng, 40, 150), max(int(counts[0] / between(rng, 8, 40)), 3)
    sides = []
    for count in counts:
        if not sides or "shared clusters" not in on:
            centres, depths = draw(clusters), rng.uniform(-300, 300, clusters)
        inside, which = rng.random(count) < clustered, rng.integers(clusters, size=count)
        flat = np.where(inside, centres[which], draw(count))
        depth = np.where(inside, depths[which], rng.uniform(-400, 400, count))
        places = np.column_stack([flat.real, flat.imag, depth])[:, :dimension]
        sides.append(places + inside[:, None] * rng.normal(0, width, places.shape))
    a, b = sides
    if dimer:  # half of the molecules of A come in twos
        twins = rng.permutation(len(a))[: len(a) // 4 * 2].reshape(2, -1)
        a[twins[0]] = a[twins[1]] + dimer * directions(rng, twins.shape[1], dimension)
    pairs = round(share * len(a))
    b[:pairs] = a[:pairs] + distance * directions(rng, pairs, dimension)
    return a, b


def can_be_counted(a, b, radius):
    """Whether an ideal observer could get the share to within the tolerance, 19 times in 20.

    The observer knows the registration and the rate of chance neighbours, and counts the neighbours
    within a radius that holds 86% of the partners. `a` and `b` have the places in each image.
    """
    trees = [KDTree(side[:, :2]) for side in b]
    chance = np.mean([tree.count_neighbors(tree, radius) / tree.n - 1 for tree in trees])
    return chance < CROWDING and 2 * np.sqrt(chance / sum(map(len, a))) / 0.86 < TOLERANCE


def imaged(rng, on, places, error, blinks):
    """The localizations of some molecules, with their frames."""
    owner, frames = np.arange(len(places)), rng.integers(20_000, size=len(places))
    if "seen once" not in on:
        owner = np.repeat(owner, rng.geometric(1 / blinks[0], len(places)))
        lengths = rng.geometric(1 / blinks[1], len(owner))
        frames = np.concatenate([rng.integers(20_000) + np.arange(n) for n in lengths])
        owner = np.repeat(owner, lengths)
    errors = np.full(len(owner), error)
    if "uneven errors" in on:
        errors *= rng.lognormal(0, 0.2, len(places))[owner] * rng.lognormal(0, 0.25, len(owner))
    noise = rng.normal(size=(len(owner), places.shape[1])) * [1, 1, 2.5][: places.shape[1]]
    return np.column_stack([places[owner] + errors[:, None] * noise, frames])


def scene(seed):
    """Draw a scene."""
    on, rng = traits(seed), np.random.default_rng([seed, 2])
    share = 0.0 if "no pairing" in on else rng.uniform(0.1, 0.9)
    images = int(rng.integers(2, 10)) if "several images" in on else 1
    while True:
        side, error = between(rng, 1500, 40_000), between(rng, 3, 20)
        count = max(int(between(rng, 120, 2000) / images), 30)
        counts = count, int(count * (rng.uniform(1.5, 4) if "unequal counts" in on else 1))
        distance = rng.uniform(10, 50) * ("distance" in on)
        dimer = rng.uniform(5, 8) * error * ("dimers" in on)
        truth = [molecules(rng, on, side, counts, share, distance, dimer) for _ in range(images)]
        if can_be_counted(*zip(*truth, strict=True), np.hypot(2 * np.sqrt(2) * error, distance)):
            break
    blinks = rng.uniform(1, 3), rng.uniform(2, 6)
    offset = between(rng, 10, 150) * directions(rng, 1, 2)[0] * ("offset" in on)
    turn = np.radians(rng.uniform(-2, 2))
    warp = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    warp = warp * (1 + rng.uniform(-0.01, 0.01)) + rng.uniform(-0.003, 0.003, (2, 2))
    leak = rng.uniform(0.01, 0.05) * ("cross-talk" in on)
    copied = rng.random() < 0.5  # light that leaks to the other camera, or a colour misjudged
    tables = [[], []]
    for image, sides in enumerate(truth):
        seen = [imaged(rng, on, places, error, blinks) for places in sides]
        strays = [rng.random(len(rows)) < leak for rows in seen]
        for k in (0, 1):
            rows = np.vstack([seen[k][copied | ~strays[k]], seen[1 - k][strays[1 - k]]])
            if copied and (leaked := strays[1 - k].sum()):
                rows[-leaked:, :2] += rng.normal(0, error, (leaked, 2))
            if k:
                centred = rows[:, :2] - side / 2
                rows[:, :2] = (centred @ warp.T if "warp" in on else centred) + side / 2 + offset
            if "rounded" in on:
                rows[:, :-1] = np.round(rows[:, :-1] / error) * error
            names = [*"xyz"[: rows.shape[1] - 1], "frame"]
            tables[k].append(pd.DataFrame(rows, columns=names).assign(group=image))
    unused = [] if "repeats with frames" in on else ["frame"]
    a, b = (pd.concat(parts, ignore_index=True).drop(columns=unused) for parts in tables)
    detail = (
        f"{images} x {counts} in {side:.0f}, error {error:.1f}, distance {distance:.0f}, "
        f"offset {np.hypot(*offset):.0f}, leak {leak:.3f}"
    )
    return Scene(a, b, round(share * count) / count, detail)


def trial(seed):
    """Fit one scene with the default options."""
    a, b, share, detail = scene(seed)
    result = up.colocalize(a, b)
    found, (low, high) = result.paired_fraction_a, result.interval("paired_fraction_a")
    claimed = result.p_value <= 0.05
    right = claimed == (share > 0) and abs(found - share) <= TOLERANCE
    alarm = "FALSE ALARM; " * bool(claimed and not share)
    detail = (
        f"{alarm}{found:.2f} ({low:.2f} to {high:.2f}) for {share:.2f}, p {result.p_value:.1g}, "
        f"counts {result.counts}; {detail}"
    )
    return Outcome(bool(right), bool(low <= share <= high), False, traits(seed), detail)


def two_rounds_of_lattices(seed):
    """Eight lattices of twelve sites 20 nm apart. Half of the second round is 6 nm off."""
    rng = np.random.default_rng(seed)
    lattice = 20 * (np.arange(4) + 1j * np.arange(3)[:, None]).ravel()
    turns = np.exp(2j * np.pi * rng.random((8, 1)))
    corners = rng.uniform(0, 20_000, (8, 2)) @ [[1], [1j]]
    sites = (corners + turns * (lattice + shift) for shift in (0, 6 * (np.arange(12) % 2)))
    tables = [pd.DataFrame({"x": at.real.ravel(), "y": at.imag.ravel()}) for at in sites]
    options = {"bursts": 24, "length": 5, "frames": 12_000}
    return [blinking(table, 2, seed=2 * seed + k, **options) for k, table in enumerate(tables)]
