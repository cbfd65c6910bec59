"""Molecules that move, bleach and are filmed, for the diffusion trial, benchmarks and tests.

Lengths are in µm and times in seconds. Paths are simulated in three dimensions and in substeps,
and only then seen through the optics, so nothing here shares a formula with the fit.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

SUBSTEPS = 8
THICKNESS = 5.0  # of a sample that is seen in a focal slab


@dataclass(frozen=True)
class Scene:
    """What is filmed, and how.

    Attributes:
        rates: a matrix of the rates of switching between the populations.
        corrals, speeds: for each population, the radius of its corral and its speed, or 0.
        shape: "window" on a larger sample, "nucleus", or a field of "bacteria".
        size: the sides of the window, or the length and width of a cell.
        lifetime: the mean number of frames before bleaching.
        residence: the mean time before a molecule is lost for another reason.
        by_molecule, by_spot: the spread of the log of the localization error.
        blinking: the chances in each frame of going dark, and of returning.
        false: false spots, as a share of the real ones.
        resolution: closer spots are found as one, at their middle or, if `brightest`, at one.
        fading: how many times fewer molecules light up at the end of the movie.
        puncta: the number and the width of the clusters that hold the first population.
        drift: the stage's speed.
    """

    coefficients: tuple = (1.0,)
    shares: tuple = (1.0,)
    rates: tuple | None = None
    corrals: tuple | None = None
    speeds: tuple | None = None
    shape: str = "window"
    size: tuple = (15.0, 15.0)
    cells: int = 1
    frames: int = 1000
    per_frame: float = 15
    frame_time: float = 0.01
    lifetime: float = 10
    residence: float = np.inf
    error: float = 0.025
    by_molecule: float = 0
    by_spot: float = 0
    exposure: float = 0
    focal_depth: float | None = None
    missed: float = 0
    blinking: tuple | None = None
    false: float = 0
    hot_pixels: int = 0
    resolution: float = 0
    brightest: bool = False
    fading: float = 1
    puncta: tuple | None = None
    drift: float = 0

    @property
    def options(self) -> dict:
        """What the microscopist knows, for `fit_diffusion`."""
        return {name: getattr(self, name) for name in ("frame_time", "exposure", "focal_depth")}


def film(scene: Scene, seed: int = 0) -> pd.DataFrame:
    """The columns frame, x, y, the true `sigma` of each error, and `id` (−1 if false)."""
    rng = np.random.default_rng(seed)
    frames, ids, points = _molecules(scene, rng)
    sigma = scene.error * np.exp(
        scene.by_molecule * rng.normal(size=ids.max() + 1)[ids]
        + scene.by_spot * rng.normal(size=len(ids))
    )
    ghosts = rng.choice(frames, rng.poisson(scene.false * len(frames)))
    places = _anywhere(scene, len(ghosts), 0, rng)[:, :2]
    places = _laid_out(scene, places, rng.integers(scene.cells, size=len(ghosts)))
    frames, ids = np.r_[frames, ghosts], np.r_[ids, np.full(len(ghosts), -1)]
    points, sigma = np.r_[points, places], np.r_[sigma, rng.choice(sigma, len(ghosts))]
    if scene.resolution:
        kept, points = _unresolved(scene, frames, points, rng)
        frames, ids, sigma = frames[kept], ids[kept], sigma[kept]
    points = rng.normal(points, sigma[:, None])
    angle, along = rng.uniform(0, 2 * np.pi), frames / scene.frames
    travel = scene.drift * scene.frames * scene.frame_time * np.sin(along)
    points += np.outer(travel, [np.cos(angle), np.sin(angle)])
    table = pd.DataFrame(points, columns=["x", "y"]).assign(frame=frames, sigma=sigma, id=ids)
    for x, y in rng.uniform(points.min(axis=0), points.max(axis=0), (scene.hot_pixels, 2)):
        lit = np.flatnonzero(rng.random(scene.frames) < rng.uniform(0.1, 1))
        hot = pd.DataFrame({"x": x, "y": y, "frame": lit, "sigma": scene.error, "id": -1})
        table = pd.concat([table, hot])
    return table.sort_values(["frame", "x"], ignore_index=True).round({"x": 4, "y": 4})


def _molecules(scene, rng):
    """The frame, number and blurred place of each molecule that is detected."""
    spreads = np.sqrt(2 * np.array(scene.coefficients) * scene.frame_time / SUBSTEPS)
    speeds = np.array(scene.speeds or 0 * spreads) * scene.frame_time / SUBSTEPS
    reach = 3 * spreads.max() * np.sqrt(SUBSTEPS * scene.lifetime)
    margin = min(reach + SUBSTEPS * speeds.max() * 3 * scene.lifetime, 5)
    margin *= scene.shape == "window"
    survival = np.exp(-1 / scene.lifetime - scene.frame_time / scene.residence)
    times = np.arange(-int(min(5 / (1 - survival), 2000)), scene.frames)
    light = scene.fading ** -(times.clip(0) / scene.frames)
    lit = 1 if scene.blinking is None else scene.blinking[1] / sum(scene.blinking)
    visible = lit * (1 - scene.missed) * (scene.focal_depth or THICKNESS) / THICKNESS
    sample = np.prod(1 + 2 * margin / np.array(scene.size))  # over the area in view
    births = sample * scene.per_frame * (1 - survival) / visible * light / light[times >= 0].mean()
    frame = np.repeat(times, rng.poisson(births))

    count = len(frame)
    state, at = (
        rng.choice(len(spreads), count, p=scene.shares),
        _anywhere(scene, count, margin, rng),
    )
    if scene.puncta:
        centres = _anywhere(scene, round(scene.puncta[0] * sample), margin, rng)[:, :2]
        bound = np.flatnonzero(state == 0)
        at[bound, :2] = rng.normal(rng.choice(centres, len(bound)), scene.puncta[1])
    heading, cell = np.exp(2j * np.pi * rng.random(count)), rng.integers(scene.cells, size=count)
    radius = np.array(scene.corrals or 0 * spreads)[state]
    corral = at[:, 0] + 1j * at[:, 1] + radius * np.sqrt(rng.random(count)) * heading
    on, ids, rows = rng.random(count) < lit, np.arange(count), []
    exposed = max(round(SUBSTEPS * scene.exposure / scene.frame_time), 1)
    if scene.rates:
        rates = np.array(scene.rates, float) * scene.frame_time / SUBSTEPS
        jumps = expm(rates - np.diag(rates.sum(axis=1))).cumsum(axis=1)[:, :-1]
    while len(ids):
        total = np.zeros(at.shape)
        for substep in range(SUBSTEPS):
            at = at + spreads[state, None] * rng.normal(size=at.shape)
            if scene.speeds:
                at[:, :2] += speeds[state, None] * np.c_[heading[ids].real, heading[ids].imag]
            if scene.corrals:
                out = at[:, 0] + 1j * at[:, 1] - corral[ids]
                beyond = np.maximum(np.abs(out) - radius[ids], 0) * (radius[ids] > 0)
                back = 2 * beyond * out / (np.abs(out) + 1e-12)
                at[:, :2] -= np.c_[back.real, back.imag]
            if scene.rates:
                state = (rng.random((len(at), 1)) > jumps[state]).sum(axis=1)
            at = _reflected(scene, at, margin)
            total += at * (substep < exposed) / exposed
        seen = on & (frame >= 0) & (rng.random(len(at)) >= scene.missed)
        seen &= np.abs(total[:, 2]) < (scene.focal_depth or np.inf) / 2
        if scene.shape == "window":
            seen &= (np.abs(total[:, :2]) < np.array(scene.size) / 2).all(axis=1)
        rows.append((frame[seen], ids[seen], _laid_out(scene, total[seen, :2], cell[ids[seen]])))
        if scene.blinking:
            on = on ^ (rng.random(len(on)) < np.where(on, *scene.blinking))
        alive = (rng.random(len(at)) < survival) & (frame < scene.frames - 1)
        at, state, on, ids, frame = at[alive], state[alive], on[alive], ids[alive], frame[alive] + 1
    return map(np.concatenate, zip(*rows, strict=True))


def _anywhere(scene, count, margin, rng):
    half = np.r_[np.array(scene.size) / 2 + margin, THICKNESS / 2]
    half[2] = half[1] if scene.shape == "bacteria" else half[2]
    points = rng.uniform(-half, half, (4 * count + 50, 3))
    return points[np.abs(_reflected(scene, points, margin) - points).max(axis=1) < 1e-9][:count]


def _reflected(scene, at, margin):
    half = np.r_[np.array(scene.size) / 2 + margin, THICKNESS / 2]
    if scene.shape == "bacteria":
        out = at.copy()
        out[:, 0] -= at[:, 0].clip(half[1] - half[0], half[0] - half[1])
        distance = np.linalg.norm(out, axis=1, keepdims=True) + 1e-12
        return at - 2 * np.maximum(distance - half[1], 0) * out / distance
    if scene.shape == "nucleus":
        level = np.hypot(at[:, 0] / half[0], at[:, 1] / half[1])[:, None] + 1e-12
        normal = at * np.r_[half[:2] ** -2.0, 0] / level
        at = at - 2 * np.maximum(level - 1, 0) * normal / (
            np.square(normal).sum(1)[:, None] + 1e-12
        )
    return 2 * at.clip(-half, half) - at


def _laid_out(scene, points, cells):
    """Each cell turned, and put in its place in the field."""
    if scene.shape != "bacteria":
        return points
    side = int(np.ceil(np.sqrt(scene.cells)))
    places = (points @ [1, 1j]) * np.exp(2.4j * cells + 0.3j)
    places += (scene.size[0] + 1) * (cells % side + 1j * (cells // side))
    return np.c_[places.real, places.imag]


def _unresolved(scene, frames, points, rng):
    """One spot of each group that the optics cannot tell apart, and where it is found."""
    pairs = KDTree(np.c_[points, frames * 10.0]).query_pairs(
        scene.resolution, output_type="ndarray"
    )
    graph = coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (len(points),) * 2)
    group, order = connected_components(graph, directed=False)[1], rng.permutation(len(points))
    kept = order[np.unique(group[order], return_index=True)[1]]
    middles = np.column_stack([np.bincount(group, axis) / np.bincount(group) for axis in points.T])
    return kept, points[kept] if scene.brightest else middles
