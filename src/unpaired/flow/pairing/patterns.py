"""First links where steps are long: a point's neighbours reappear around it, slightly sheared.

For a seed and each target in reach, a Kalman filter on the local affine map takes the seed's
neighbours in turn. It predicts each, finds the nearest target and adds the log odds against
chance. A wrong guess reaches odds of r with a probability of at most 1 / r.
"""

import numpy as np

from unpaired._compile import compiled, thread_map
from unpaired._types import Indices, Matrix, Vector
from unpaired.flow.movie import Links, Movie
from unpaired.geometry.balls import ball_volumes
from unpaired.geometry.cells import CellTable, gather

_NEIGHBOURS = 14
_SEEN = 0.75  # the chance assumed that a neighbour is seen again
# The standard deviations that are tried: of a step, in spacings, and of each of its derivatives.
_BLURS = ((0.04, 0.15), (0.1, 0.2), (0.07, 0.45))
_REACHES = ((4, 16, 64), (3, 7, 16), (2, 4, 6))  # in spacings, by dimension
_CONVINCING = 5.0  # log odds of the best guess against chance and against the next best
_HOPELESS = -4.0
_PILOT_SEEDS, _LEAST_FOUND, _LEAST_RATE = 200, 4, 0.035  # chance convinces under 1% of the seeds
_POINTS_A_SEED = 8
# A wider reach is not tried if a fifth are found well within this one, or it has added few.
_MANY, _WELL_WITHIN, _MORE = 0.2, 0.7, 1.2


def pattern_links(movie: Movie, thorough: bool) -> Links | None:
    """The links of every seed whose pattern is found again, or None if a pilot finds few."""
    count, spacing = len(movie.sources), movie.extent.spacing
    if count < (_NEIGHBOURS + 1) * len(movie.frames):
        return None
    before = movie.extent.table(movie.sources, movie.source_offsets)
    after = movie.target_table

    def search(seeds: Indices, drift: Vector, reach: float, blur: tuple[float, float]) -> Indices:
        def part(some: Indices) -> Indices:
            places, batches = movie.sources[some], movie.source_batches[some]
            scales = spacing, reach * spacing, blur[0], blur[1], ball_volumes(1.0, movie.dimension)
            return _search(before, after, places, batches, drift, *scales)

        return np.concatenate(thread_map(part, np.array_split(seeds, len(seeds) // 1000 + 1)))

    # The pilot reaches ever further, with ever fewer seeds, until that finds no more.
    rate, steps, blur = 0.0, np.empty((0, movie.dimension)), _BLURS[0]
    pilot = np.random.default_rng(0).permutation(count)
    pilot = pilot[: _PILOT_SEEDS if thorough else int(np.clip(count // 15, 40, _PILOT_SEEDS))]
    for number, reach in enumerate(_REACHES[movie.dimension - 1]):
        seeds, before_this = pilot[: max(len(pilot) >> number, 30)], rate
        for tried in _BLURS:
            found = search(seeds, np.zeros(movie.dimension), reach, tried)[:, 0]
            found = found[found[:, 0] >= 0]
            if len(found) >= _LEAST_FOUND and len(found) / len(seeds) > rate:
                rate, blur = len(found) / len(seeds), tried
                steps = movie.links(found[:, 0], found[:, 1], np.ones(len(found))).steps
        longest = np.linalg.norm(steps, axis=1).max(initial=0) / spacing
        if (
            rate > _MANY and longest < _WELL_WITHIN * reach
        ) or _MANY / 2 < rate < _MORE * before_this:
            break
        if 2 * reach * spacing > movie.extent.size.max() / 2:
            break
    if rate < _LEAST_RATE:
        return None

    drift = np.median(steps, axis=0)
    reach = 1.3 * np.quantile(np.linalg.norm(steps - drift, axis=1), 0.95) / spacing + 0.5
    seeds = before.rows[:: int(np.clip(count // 2000, 1, _POINTS_A_SEED))]
    pairs = search(seeds, drift, reach, blur).reshape(-1, 2)
    pairs = pairs[pairs[:, 0] >= 0]
    if len(pairs) == 0:
        return None
    keys = np.sort(pairs[:, 0] * len(movie.targets) + pairs[:, 1])
    keys = keys[np.diff(keys, prepend=-1) > 0]
    sources, targets = np.divmod(keys, len(movie.targets))
    return movie.links(sources, targets, 1 / np.bincount(sources)[sources])


@compiled
def _search(
    before: CellTable,
    after: CellTable,
    places: Matrix,
    batches: Indices,
    drift: Vector,
    spacing: float,
    reach: float,
    noise: float,
    shear: float,
    ball: float,
) -> Indices:
    """For each seed, the (source, target) of itself and its neighbours, or −1 where unsure."""
    d, room = len(drift), 4096
    out = np.full((len(places), _NEIGHBOURS + 1, 2), -1)
    near, arms = np.empty(room, np.int64), np.empty((room, d))
    guesses, steps = np.empty(room, np.int64), np.empty((room, d))
    hits, misses = np.empty(64, np.int64), np.empty((64, d))
    centre, radius, squares = np.empty((1, d)), np.empty((1, d)), np.empty(room)
    terms, gain = np.ones((_NEIGHBOURS + 1, d + 1)), np.empty(d + 1)
    affine, doubt = np.empty((d + 1, d)), np.empty((d + 1, d + 1))
    members, chosen = np.empty(_NEIGHBOURS + 1, np.int64), np.empty(_NEIGHBOURS + 1, np.int64)
    for seed in range(len(places)):
        place, batch = places[seed], batches[seed]
        for a in range(d):
            centre[0, a], radius[0, a] = place[a], spacing * (3 * _NEIGHBOURS / ball) ** (1 / d)
        count = gather(before, batch, centre, radius, 0, near, arms, 0)
        size, furthest = min(count, _NEIGHBOURS + 1), 0.0
        for i in range(count):
            squares[i] = 0.0
            for a in range(d):
                squares[i] += arms[i, a] ** 2
        for n in range(size):
            nearest = 0
            for i in range(count):
                nearest = i if squares[i] < squares[nearest] else nearest
            furthest, members[n], squares[nearest] = squares[nearest], near[nearest], np.inf
            for a in range(d):
                terms[n, 1 + a] = arms[nearest, a]
        if size < 6 or furthest == 0:
            continue
        density = max((size - 1) / (ball * furthest ** (d / 2)), 0.5 * spacing**-d)
        error = (noise * spacing) ** 2
        for a in range(d):
            centre[0, a], radius[0, a] = place[a] + drift[a], reach
        count = gather(after, batch, centre, radius, 0, guesses, steps, 0)
        best, second = -np.inf, -np.inf
        for guess in range(count):
            affine[:], doubt[:], length = 0.0, 0.0, 0.0
            doubt[0, 0], chosen[0] = error, guesses[guess]
            for a in range(d):
                affine[0, a] = place[a] + drift[a] + steps[guess, a]
                affine[1 + a, a], doubt[1 + a, 1 + a] = 1.0, shear**2
                length += (steps[guess, a] / spacing) ** 2
            odds = 0.0
            for n in range(1, size):
                variance = error
                for k in range(d + 1):
                    gain[k] = 0.0
                    for m in range(d + 1):
                        gain[k] += doubt[k, m] * terms[n, m]
                    variance += gain[k] * terms[n, k]
                for a in range(d):
                    centre[0, a], radius[0, a] = 0.0, 3.2 * np.sqrt(variance)
                    for k in range(d + 1):
                        centre[0, a] += terms[n, k] * affine[k, a]
                hit, least = -1, np.inf
                for i in range(gather(after, batch, centre, radius, 0, hits, misses, 0)):
                    square = 0.0
                    for a in range(d):
                        square += misses[i, a] ** 2
                    for m in range(n):
                        square = np.inf if chosen[m] == hits[i] else square
                    if square < least:
                        hit, least = i, square
                ratio, chosen[n] = 0.0, -1
                if hit >= 0:
                    ratio = _SEEN * np.exp(-least / (2 * variance)) / density
                    ratio /= np.sqrt(2 * np.pi * variance) ** d
                if ratio > 1 - _SEEN:
                    chosen[n] = hits[hit]
                    for k in range(d + 1):
                        for a in range(d):
                            affine[k, a] += gain[k] * misses[hit, a] / variance
                        for m in range(d + 1):
                            doubt[k, m] -= gain[k] * gain[m] / variance
                odds += np.log(max(ratio, 1 - _SEEN))
                if odds < _HOPELESS:
                    break
            odds -= (
                d / 2 * np.log1p(length)
            )  # of equally good guesses, as in a crystal, the shortest
            second = max(second, min(odds, best))
            if odds > best:
                best = odds
                for n in range(size):
                    out[seed, n, 0] = members[n] if chosen[n] >= 0 else -1
                    out[seed, n, 1] = chosen[n]
        if best < _CONVINCING + max(second, 0.0):
            out[seed] = -1
    return out
