"""Which job suits a table, and at which lag, from a glance at nearest neighbours.

Particles whose steps go on in one direction, or go with their neighbours', suit `flow`. Other
small steps suit `diffusion`. Steps across much of the space suit `fit`. Two colours suit `coloc`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from unpaired._types import Matrix, Vector
from unpaired.geometry.voting import densest_step, squared_distances
from unpaired.reading.table import PointTable, as_series

_FRAME_PAIRS = 200  # that are looked at
_POINTS = 20_000  # in all those frames together, roughly
_CHANCE = 0.1  # the share of points that have an unrelated point within reach
_FOLLOWED = 0.25  # the share that must have a point of the next frame within reach
_HINTED = 0.13  # the same among many points, where a little more than chance is no accident
_PERSISTENT = 0.3  # the mean cosine between successive steps of a flow; motion blur gives 0.2
_ALIGNED = 0.1  # the same between neighbours' steps, which nothing but a flow aligns
_LARGE_STEP = 0.1  # of the cloud's radius; larger steps feel the whole space
_CROSSING = 0.1  # of the field's length, that particles cover in a good lag for `fit`
_SPANS = 20  # the lags that the movies must last together for `fit` to have intervals
_CROWD = 50  # points in a frame, from which they form patterns that can be recognised
_FOR_DRIFT = 20  # points in a frame, from which their common step can be told
_PATTERN = 16  # points in such a pattern
_PATTERNS = 40  # that are looked for in the next frame
_SPATIAL = (("x",), ("x", "y"), ("x", "y", "z"))


class Suggestion(NamedTuple):
    """A command with its flags, the lag among them, and why it suits."""

    command: str
    flags: tuple[str, ...]
    lag: int | None
    reason: str


class _Glance(NamedTuple):
    followed: float  # the share of points with a point of the next frame within reach
    step: float  # the median length of those steps
    persistence: float  # the cosine between successive steps
    alignment: float  # and between the steps of neighbours
    radius: float  # of the cloud of all points
    length: float  # of the field's longest side


def suggest(points: PointTable) -> list[Suggestion]:
    """The jobs that suit the points, the best last. None does if they are one still image."""
    is_series, points = points._is_series, as_series(points)
    flat = points.on_plane()
    table, axes = flat.table, list(flat.coordinates)
    if "channel" in table and len(sizes := table["channel"].value_counts()) > 1:
        two = ",".join(sorted(map(str, sizes.index[:2])))
        flags = ("--channels", two) * (len(sizes) > 2)
        return [Suggestion("coloc", flags, None, "To test whether two channels pair up")]
    if "frame" not in table or points._merged:
        pair = Suggestion("coloc", (), None, "To test whether the points of the two files pair up")
        return [pair] * (len(points.files) == 2)
    movies = pd.factorize(table["group"])[0] if "group" in table else np.zeros(len(table), int)
    rows = table.groupby([movies, table["frame"].to_numpy()]).indices
    keys = np.array(sorted(rows))
    gaps = np.diff(keys[:, 1])[np.diff(keys[:, 0]) == 0]
    if len(gaps) == 0:
        return []
    lag, places = int(pd.Series(gaps).mode()[0]), table[axes].to_numpy()
    starts = [(movie, frame) for movie, frame in keys.tolist() if (movie, frame + lag) in rows]
    chosen = starts[:: -(-len(starts) // _FRAME_PAIRS)]
    chosen = chosen[:: -(-len(chosen) * len(places) // len(rows) // _POINTS) or 1]
    triples = [
        [places[rows.get((movie, frame + k * lag), [])] for k in (-1, 0, 1)]
        for movie, frame in chosen
    ]
    glance = _glance(triples, places)
    longest = max(1, len(starts) // max(_SPANS, 4 * (movies.max() + 1)))  # in steps

    def operator(steps: float, reason: str) -> Suggestion:
        far = lag * int(np.clip(float(f"{steps:.2g}"), 1, longest))
        far = far if any((movie, frame + far) in rows for movie, frame in starts) else lag
        return Suggestion("fit", ("--lag", str(far), *_period(points)), far, reason)

    crossing = _CROSSING * glance.length / glance.step if glance.step else 1.0
    is_small = glance.step < _LARGE_STEP * glance.radius or len(starts) < _SPANS
    is_followed = glance.followed > _FOLLOWED and is_small
    is_orderly = glance.persistence > _PERSISTENT or glance.alignment > _ALIGNED
    is_crowded = np.median([len(now) for _, now, _ in triples]) >= _CROWD
    if is_series:
        best = operator(1, "The rows seem to be successive times. For the slow processes in them")
        return [best._replace(flags=("--frame", "row", *best.flags))]
    if tuple(axes) not in _SPATIAL and (len(axes) > 3 or _period(points) or not is_followed):
        steps = 1.0 if not is_followed else crossing if is_orderly else crossing**2
        return [operator(steps, "The coordinates are not x and y. For the slow processes in them")]
    flow = Suggestion(
        "flow", ("--lag", str(lag)), lag, "The particles move in order. For their flow and tracks"
    )
    if len(axes) > 1 and is_followed and is_orderly:
        sets = operator(crossing, "For the regions that stay together")
        return [sets, flow] if longest >= max(crossing / 2, 2) else [flow]
    if len(axes) > 1 and is_crowded and _patterns_travel(triples):
        return [flow]
    if is_followed or (is_crowded and glance.followed > _HINTED):
        lags = [k * lag for k in range(1, 5) if any((m, f + k * lag) in rows for m, f in starts)]
        reason = "The particles take small, random steps. For their diffusion"
        return [Suggestion("diffusion", ("--lags", ",".join(map(str, lags))), lag, reason)]
    reason = "The steps are long beside the spacing or the field. For how the particles mix"
    return [operator(1, reason)]


def _glance(triples: list[list[Matrix]], places: Matrix) -> _Glance:
    """Measure the steps to the nearest points of the frames before and after."""
    rng = np.random.default_rng(0)
    ahead, behind, beside, unrelated = [], [], [], []
    for before, frame, after in triples:
        now = frame[:: -(-len(frame) // _POINTS)]
        tree = KDTree(after)
        ahead.append(after[tree.query(now)[1]] - now)
        behind.append(now - before[KDTree(before).query(now)[1]] if len(before) else now * np.nan)
        if len(frame) > 1:
            distances, nearest = KDTree(frame).query(now, 2)
            beside.append(after[tree.query(frame[nearest[:, 1]])[1]] - frame[nearest[:, 1]])
            unrelated.append(distances[:, 1])
        else:
            beside.append(now * np.nan)
            unrelated.append(tree.query(places[rng.integers(len(places), size=1)])[0])
    steps, earlier, neighbours = map(_without_drift, (ahead, behind, beside))
    reach = np.quantile(np.concatenate(unrelated), _CHANCE)
    lengths = np.linalg.norm(np.concatenate(ahead), axis=1)
    close = lengths <= reach
    return _Glance(
        float(close.mean()),
        float(np.median(lengths[close])) if close.any() else np.inf,
        _cosine(steps, earlier, reach),
        _cosine(steps, neighbours, reach),
        float(np.sqrt(places.var(axis=0).sum())),
        float(np.ptp(np.quantile(places, [0.01, 0.99], axis=0), axis=0).max()),
    )


def _without_drift(frames: list[Matrix]) -> Matrix:
    """The steps of all frames, less each one's common step, as from a stage that moves."""
    return np.concatenate([s - np.median(s, axis=0) if len(s) >= _FOR_DRIFT else s for s in frames])


def _cosine(first: Matrix, second: Matrix, reach: float) -> float:
    """The mean cosine between steps within reach, less three standard errors of chance."""
    a, b = np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1)
    close = (np.minimum(a, b) > 0) & (np.maximum(a, b) <= reach)
    if close.sum() < 2:
        return 0.0
    cosines = (first * second).sum(axis=1)[close] / (a * b)[close]
    return float(cosines.mean() - 3 / np.sqrt(first.shape[1] * len(cosines)))


def _patterns_travel(triples: list[list[Matrix]]) -> bool:
    """Whether patterns of points reappear further on, as where a flow outruns the spacing."""
    rng, leads = np.random.default_rng(0), []
    for i in rng.integers(len(triples), size=_PATTERNS):
        _, now, after = triples[i]
        if min(len(now), len(after)) < _CROWD:
            continue
        centre = now[rng.integers(len(now))]
        pattern, near = _around(now, centre, _PATTERN), _around(after, centre, 10 * _PATTERN)
        spacing = np.median(KDTree(pattern).query(pattern, 2)[0][:, 1])
        mirror = np.column_stack([2 * centre[0] - pattern[:, 0], pattern[:, 1:]])  # for chance
        if spacing > 0:
            votes, shift = _best_shift(pattern, near, spacing / 2)
            # The mean spacing, since points in wells that stay put lie much closer than that.
            has_moved = (
                np.linalg.norm(shift) > np.ptp(pattern, axis=0).max() / np.sqrt(_PATTERN) / 2
            )
            leads.append((votes - _best_shift(mirror, near, spacing / 2)[0]) * has_moved)
    return len(leads) > 1 and np.mean(leads) > 4 * np.std(leads) / np.sqrt(len(leads))


def _best_shift(pattern: Matrix, cloud: Matrix, radius: float) -> tuple[int, Vector]:
    """The shift that lays most points of a pattern on the cloud, and their number."""
    steps = (cloud[None] - pattern[:, None]).reshape(-1, cloud.shape[1])
    # A peak of so few votes is lost if it lies on the edge of a cell, so the cells are staggered.
    offsets = radius * np.indices([2] * cloud.shape[1]).reshape(cloud.shape[1], -1).T
    shifts = [densest_step(steps + offset, radius) - offset for offset in offsets]
    votes = [np.count_nonzero(squared_distances(steps, shift) < radius**2) for shift in shifts]
    return int(max(votes)), shifts[np.argmax(votes)]


def _around(cloud: Matrix, centre: Vector, count: int) -> Matrix:
    return cloud[np.argsort(((cloud - centre) ** 2).sum(axis=1))[:count]]


def _period(points: PointTable) -> tuple[str, ...]:
    """The flag for coordinates that fill a whole turn, as angles do."""
    if points.geographic or points.coordinates in _SPATIAL:
        return ()
    low, high = points.points.min(axis=0), points.points.max(axis=0)
    for turn in (360.0, 2 * np.pi):
        is_centred = np.minimum(np.abs(low), np.abs(low + turn / 2)) < 0.02 * turn
        wraps = is_centred & (np.abs(high - low - 0.99 * turn) <= 0.0101 * turn)
        if wraps.any():
            periods = [f"{turn:.7g}" if each else "none" for each in wraps]
            return "--period", periods[0] if wraps.all() else ",".join(periods)
    return ()
