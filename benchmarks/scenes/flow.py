"""Random movies of particles with known links, for `trials.py flow`.

Particles are carried through a random incompressible flow in a periodic box, and filmed through a
smaller window. Lengths are in mean spacings until the table is written.

A fit is right if its link F1 is at least 0.93. Where an assignment under the true law stays below
that, the fit must come within 0.05 of it. It is covered if the 95% intervals of the step hold the
true step at 85% or more of the places tried.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import unpaired as up
from scenes import Outcome

CHANCES = {
    "3D": 0.2,
    "rough": 0.35,
    "changing": 0.3,
    "two frames": 0.25,
    "missed": 0.5,
    "false": 0.4,
    "unresolved": 0.25,
    "uneven": 0.25,
    "inertia": 0.2,
    "stuck": 0.2,
    "second stream": 0.2,
    "ordered": 0.12,
    "groups": 0.12,
    "shifts": 0.2,
    "brownian": 0.25,
    "swimming": 0.15,
    "pixels": 0.1,
}
MAIN, STUCK, SECOND, FALSE = range(4)


class Scene(NamedTuple):
    """A movie, and for each of its rows the true kind and the mean step of every kind."""

    table: pd.DataFrame
    kinds: np.ndarray
    steps: np.ndarray
    inner: np.ndarray


def traits(seed):
    draws = np.random.default_rng([seed, 0]).random(len(CHANCES))
    on = [
        name for (name, chance), draw in zip(CHANCES.items(), draws, strict=True) if draw < chance
    ]
    return tuple(name for name in on if not (name == "groups" and "ordered" in on))


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def velocity_field(rng, on, dimension, window, period):
    """Fourier modes without divergence, and a current. Rough ones follow Kolmogorov's spectrum."""
    count = 40 if "rough" in on else 8
    shortest = rng.uniform(2.5, 5) if "rough" in on else window * rng.uniform(0.5, 0.9)
    lengths = np.geomspace(period, min(shortest, period / 1.5), count)
    waves = rng.normal(size=(count, dimension))
    waves *= (period / lengths / np.linalg.norm(waves, axis=1))[:, None]
    waves = np.rint(waves) * 2 * np.pi / period
    numbers = np.linalg.norm(waves, axis=1)
    sways = rng.normal(size=waves.shape)
    sways -= waves * ((sways * waves).sum(axis=1) / numbers**2)[:, None]
    sways *= numbers[:, None] ** (-1 / 3)
    shear = between(rng, 0.05, 0.5) * (0.1 if "ordered" in on else 1)
    sways *= shear / np.sqrt((sways**2).sum(axis=1) @ numbers**2 / 2)
    phases = rng.uniform(0, 2 * np.pi, count)
    rates = rng.normal(0, between(rng, 0.05, 0.4), count) * ("changing" in on)
    current = direction(rng, dimension) * between(rng, 0.05, min(2.5, window / 6))
    return lambda x, t: current + np.cos(x @ waves.T + phases + rates * t) @ sways


def direction(rng, dimension):
    vector = rng.normal(size=dimension)
    return vector / np.linalg.norm(vector)


def seeding(rng, on, dimension, period):
    count = int(period**dimension)
    if "ordered" in on:
        side = round(period)
        sites = np.indices((side,) * dimension).reshape(dimension, -1).T * 1.0
        if dimension == 2 and rng.random() < 0.5:
            sites[:, 0] += sites[:, 1] % 2 / 2
        return rng.normal(sites * period / side, between(rng, 0.02, 0.12))
    points = rng.uniform(0, period, (count, dimension))
    if "uneven" in on:
        more = rng.uniform(0, period, (8 * count, dimension))
        waves = np.sin(2 * np.pi * more / period + rng.uniform(0, 7, dimension)).mean(axis=1)
        odds = np.exp(rng.uniform(1, 2.5) * waves)
        points = more[rng.choice(len(more), count, replace=False, p=odds / odds.sum())]
    if "groups" in on:
        leaders = rng.integers(count // rng.integers(3, 12), size=count)
        points = rng.normal(points[leaders], between(rng, 0.1, 0.4))
    return points


def scene(seed):
    on, rng = traits(seed), np.random.default_rng([seed, 1])
    dimension = 3 if "3D" in on else 2
    count = between(rng, 200 if "3D" in on or "two frames" in on else 60, 1500)
    frames = 2 if "two frames" in on else int(np.clip(between(rng, 1200, 5000) / count, 3, 30))
    window = count ** (1 / dimension)
    period = window + 3
    velocity = velocity_field(rng, on, dimension, window, period)
    x = seeding(rng, on, dimension, period)
    shares = rng.uniform([0.05, 0.05], [0.4, 0.25]) * ["stuck" in on, "second stream" in on]
    kinds = rng.choice(3, len(x), p=[1 - shares.sum(), *shares])
    other = direction(rng, dimension) * rng.uniform(0.5, min(2, window / 4))
    error = between(rng, 0.004, 0.02 if "groups" in on else 0.07)
    kick = between(rng, 0.02, 0.1) * ("brownian" in on) * (0.2 if "groups" in on else 1)
    jolt = between(rng, 0.2, 1.5) * ("shifts" in on)
    response = between(rng, 0.3, 2) if "inertia" in on else 1e-9
    missed = rng.uniform(0.02, 0.2) * ("missed" in on)
    false = rng.uniform(0.02, 0.2) * ("false" in on)
    resolution = rng.uniform(0.08, 0.25) * ("unresolved" in on)
    vigour = between(rng, 0.03, 0.2) * ("swimming" in on) * (0.2 if "groups" in on else 1)
    own, strokes = velocity(x, 0), rng.normal(0, vigour, x.shape)
    names, unused, parts = np.arange(len(x)), len(x), []
    for frame in range(-3 * ("inertia" in on), frames):  # velocities settle before the movie
        end = x.copy()
        for time in frame + np.arange(3) / 3:
            fluid = velocity(end + own / 6, time + 1 / 6)
            own = fluid + (own - fluid) * np.exp(-1 / (3 * response))
            end += own / 3
        steps = np.stack([end - x, 0 * x, other + 0 * x], axis=1)
        steps += rng.normal(0, jolt, dimension)  # the camera moves, so stuck particles do too

        seen = np.flatnonzero((x < window).all(axis=1) & (rng.random(len(x)) >= missed))
        places, kept = merged(x[seen], resolution)
        seen, ghosts = seen[kept], rng.poisson(false * count)
        places = np.r_[rng.normal(places, error), rng.uniform(0, window, (ghosts, dimension))]
        ids, unused = np.r_[names[seen], unused + np.arange(ghosts)], unused + ghosts
        seen_kinds = np.r_[kinds[seen], np.full(ghosts, FALSE)]
        seen_steps = np.r_[steps[seen], steps[rng.choice(seen, ghosts)]]
        if frame >= 0:
            parts.append((places, np.full(len(ids), frame), ids, seen_kinds, seen_steps))

        x = x + steps[np.arange(len(x)), kinds]
        strokes = 0.95 * strokes + rng.normal(0, vigour * (1 - 0.95**2) ** 0.5, x.shape)
        x += rng.normal(strokes, kick) * (kinds != STUCK)[:, None]
        wrapped = np.flatnonzero(((x < 0) | (x >= period)).any(axis=1))
        names[wrapped], unused = unused + np.arange(len(wrapped)), unused + len(wrapped)
        x %= period
    places, times, ids, kinds, steps = map(np.concatenate, zip(*parts, strict=True))
    ends = np.c_[places, places + steps[:, MAIN]]
    inner = (np.abs(ends - window / 2) < 0.42 * window).all(axis=1) & (times < frames - 1)
    if "pixels" in on:
        pixel = between(rng, 0.03, 0.12)
        places = np.rint(places / pixel) * pixel
    unit, order = between(rng, 1e-3, 1e3), rng.permutation(len(ids))
    table = pd.DataFrame(places * unit, columns=list("xyz"[:dimension])).assign(frame=times, id=ids)
    table = table.iloc[order].reset_index(drop=True)
    return Scene(table, kinds[order], steps[order] * unit, inner[order])


def merged(points, resolution):
    """Spots that touch are found as one, at their centre, under the name of the first."""
    pairs = KDTree(points).query_pairs(resolution, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(points),) * 2)
    labels = connected_components(graph, directed=False)[1]
    centres = np.column_stack([np.bincount(labels, axis) for axis in points.T])
    return centres / np.bincount(labels)[:, None], np.unique(labels, return_index=True)[1]


def true_links(table):
    rows = table[["frame", "id"]].reset_index()
    pairs = rows.merge(rows.assign(frame=rows["frame"] - 1), on=["frame", "id"])
    return pairs["index_x"].to_numpy(), pairs["index_y"].to_numpy()


def f1(table, sources, targets):
    ids = table["id"].to_numpy()
    return 2 * np.sum(ids[sources] == ids[targets]) / (len(true_links(table)[0]) + len(sources))


def f1_of_true_law(movie):
    """The likeliest assignment, given each kind's true mean step, share and scatter."""
    table, kinds, steps, _ = movie
    x, frames = table.drop(columns=["frame", "id"]).to_numpy(), table["frame"].to_numpy()
    sources, targets = true_links(table)
    squares = ((x[targets] - x[sources] - steps[sources, kinds[sources]]) ** 2).mean(axis=1)
    volume, laws, found = np.ptp(x, axis=0).prod(), [], []
    for kind in np.unique(kinds[sources]):
        own = np.sort(squares[kinds[sources] == kind]) + 1e-10 * volume ** (2 / x.shape[1])
        for part in filter(len, np.split(own, [int(0.95 * len(own))])):
            laws.append((kind, len(part) / len(sources), part.mean()))
    rate = min(len(sources) / np.sum(frames < frames.max()), 0.99)
    for frame in range(frames.max()):
        i, j = np.flatnonzero(frames == frame), np.flatnonzero(frames == frame + 1)
        odds = np.zeros((len(i), len(j)))
        for kind, share, variance in laws:
            ends = KDTree(x[i] + steps[i, kind])
            near = ends.sparse_distance_matrix(
                KDTree(x[j]), 7 * variance**0.5, output_type="ndarray"
            )
            height = share / (2 * np.pi * variance) ** (x.shape[1] / 2)
            odds[near["i"], near["j"]] += height * np.exp(-(near["v"] ** 2) / (2 * variance))
        gains = np.log(np.maximum(odds * rate / (1 - rate) ** 2 * volume / len(j), 1))
        a, b = linear_sum_assignment(gains, maximize=True)
        found.append(np.array([i[a], j[b]])[:, gains[a, b] > 0])
    return f1(table, *np.concatenate(found, axis=1))


def f1_of_plain_assignment(table):
    """The least sum of squared steps, once each frame's median is removed."""
    x, frames = table[[a for a in "xyz" if a in table]].to_numpy(), table["frame"].to_numpy()
    found = []
    for frame in range(frames.max()):
        i, j = np.flatnonzero(frames == frame), np.flatnonzero(frames == frame + 1)
        centred = (x[rows] - np.median(x[rows], axis=0) for rows in (i, j))
        a, b = linear_sum_assignment(cdist(*centred, "sqeuclidean"))
        found.append([i[a], j[b]])
    return f1(table, *np.concatenate(found, axis=1))


def school(seed, every, frames=30, count=100):
    """Fish in a round tank that align, keep apart and stay together.

    They swim a tenth of their spacing in a tick, and are filmed at `every` ticks.
    """
    rng, tables = np.random.default_rng(seed), []
    x = rng.normal(0, 3, (count, 2))
    angles, speeds = np.arctan2(x[:, 0], -x[:, 1]), rng.normal(1, 0.12, count)
    for tick in range(-200, frames * every):
        arms, heading = x[None] - x[:, None], np.c_[np.cos(angles), np.sin(angles)]
        distances = np.linalg.norm(arms, axis=2) + 99 * np.eye(count)
        near = distances < 2
        wish = 1.5 * near @ heading / (near.sum(axis=1)[:, None] + 1) + 0.12 * (x.mean(axis=0) - x)
        wish -= 1.5 * np.einsum("ij,ijd->id", (distances < 0.7) / distances, arms)
        wish -= 0.3 * x * np.maximum(np.linalg.norm(x, axis=1) - 8, 0)[:, None]
        turns = wish[:, 1] * heading[:, 0] - wish[:, 0] * heading[:, 1]
        angles = rng.normal(angles + 0.15 * turns.clip(-1.5, 1.5), 0.04)
        speeds = rng.normal(speeds + 0.02 * (1 - speeds), 0.03)
        x = x + 0.1 * speeds[:, None] * heading
        if tick >= 0 and tick % every == 0:
            table = pd.DataFrame(x, columns=["x", "y"]).assign(frame=len(tables), id=range(count))
            tables.append(table[rng.random(count) > 0.02])
    return pd.concat(tables, ignore_index=True)


def coverage(movie, flow):
    """The share of the intervals that hold the main stream's step, or else the mean of all."""
    table, kinds, steps, inner = movie
    x, frames = table.drop(columns=["frame", "id"]).to_numpy(), table["frame"].to_numpy()
    linked = kinds[true_links(table)[0]]
    shares = np.bincount(linked, minlength=3) / len(linked) if flow.streams == 1 else np.eye(3)[0]
    rows, held = np.flatnonzero(inner & (kinds == MAIN))[:400], []
    for stream in range(flow.streams):
        hits = []
        for frame in np.unique(frames[rows]).tolist():
            own = rows[frames[rows] == frame]
            errors = flow.step(x[own], frame, stream=stream) - shares @ steps[own]
            hits.append(np.abs(errors) <= 1.96 * flow.step_error(x[own], frame, stream=stream))
        held.append(np.concatenate(hits).mean())
    return max(held)


def trial(seed):
    movie = scene(seed)
    flow = up.fit_flow(movie.table.drop(columns="id"))
    links, best = flow.links(), f1_of_true_law(movie)
    score, held = f1(movie.table, links["source"], links["target"]), coverage(movie, flow)
    right = score >= (0.93 if best >= 0.93 else best - 0.05)
    detail = f"F1 {score:.3f} (true law {best:.3f}), {held:.0%} covered, {flow.streams} streams"
    return Outcome(bool(right), bool(held >= 0.85), False, traits(seed), detail)
