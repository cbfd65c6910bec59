"""How one channel's image is turned, scaled and sheared against the other's, and a search for that.

Write a place as the complex number u, from the centre of the field and in half diagonals. An affine
map then adds ``offset + c u + e conj(u)`` to it. The *warp* is (c, e): c holds the change of scale
and the turn, and e the stretch of x against y and the shear.

A warp of 2° moves the corners by many spacings, so that no single offset shows the pairs. Compact
parts of the field therefore vote on a grid of turns and scales (a Hough transform), and each winner
is refined by mean shift while the part grows and the window shrinks.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from unpaired._types import Indices, Matrix, Vector
from unpaired.colocalization.clouds import Cloud
from unpaired.geometry.field import FieldOfView

NO_WARP = np.zeros(2, complex)

MOST_TURN, MOST_SCALE = 0.04, 0.012
"""The search covers 2° (0.035) and 1%, with some room."""

_PARTS = (200, 1000)  # sources in the parts that vote: one cell or cluster, and many
_MOST_STEPS = 30_000  # in one vote; these two bound the time
_MOST_CELLS = 128  # along a side of its histogram
_CELL = 0.007  # of a part's radius. Turns that are 0.01 apart then miss by under a cell
_SOURCES = 1000  # that refine a warp
_LUCK = 3.0  # the contrast that six fitted terms get from noise
_WINDOW, _SURROUND = 1.6, 3.0  # a ball of 1.6 widths has the best ratio of pairs to noise
_FEWEST_PAIRS = 6  # twice as many as any affine map fits
_LEAST_CURVATURE = 0.25  # so a Newton step is at most four steps of mean shift


class Registration(NamedTuple):
    """Where a source's partner is expected: `offset` at the centre, and the `warp` about it."""

    offset: Vector
    warp: Vector = NO_WARP

    def reversed(self) -> "Registration":
        """From the targets to the sources, to first order in the warp."""
        return Registration(-self.offset, -self.warp)

    def applied(self, cloud: Cloud) -> Cloud:
        """The points, moved to where their partners are expected."""
        moved = warped(cloud, self.warp)
        return replace(moved, points=moved.points + self.offset)


def half_diagonal(field: FieldOfView) -> float:
    """Of the field on x and y: the unit of `levers`."""
    return float(np.linalg.norm(field.size[:2]) / 2)


def can_warp(field: FieldOfView) -> bool:
    """A line cannot be turned, and a torus would tear."""
    return len(field.size) > 1 and not field.periodic.any()


def levers(cloud: Cloud) -> Vector:
    """Each point's place u."""
    centred = (cloud.points - cloud.field.low - cloud.field.size / 2)[:, :2]
    return centred @ np.array([1, 1j])[: centred.shape[1]] / half_diagonal(cloud.field)


def warp_steps(warp: Vector, places: Vector, dimension: int) -> Matrix:
    """How far a warp moves the points at some `levers`."""
    moves, steps = warp[0] * places + warp[1] * places.conj(), np.zeros((len(places), dimension))
    steps[:, :2] = np.column_stack([moves.real, moves.imag])[:, :dimension]
    return steps


def warped(cloud: Cloud, warp: Vector) -> Cloud:
    """The points, moved by a warp."""
    if not warp.any():
        return cloud
    moves = warp_steps(warp, levers(cloud), cloud.points.shape[1])
    return replace(cloud, points=cloud.points + moves)


def warp_matrix(warp: Vector, field: FieldOfView) -> Matrix:
    """The 2 by 2 matrix that takes a place on x and y, from the centre, to its image."""
    return np.eye(2) + warp_steps(warp / half_diagonal(field), np.array([1, 1j]), 2).T


class _Guess(NamedTuple):
    """The terms of (1, u, conj(u)), and the standard deviation of the steps about them."""

    terms: Vector
    width: float


def search_warp(sources: Cloud, targets: Cloud, reach: float, start: Vector) -> Registration | None:
    """The affine map on x and y that brings most pairs together, or None if none brings any.

    Args:
        sources, targets: the two channels.
        reach: how far offsets are searched, beyond those that the warp itself makes.
        start: the offset at which the channels look most alike.
    """
    search = _WarpSearch(sources.flat(), targets.flat())
    # Cells and clusters that both channels fill lead to the warp, even if the pairs are crowded.
    found = [
        search.sharpened(_Guess(np.r_[start[:2] @ [1, 1j], 0, 0], MOST_TURN * search.unit / 3))
    ]
    for count in sorted({min(count, len(sources)) for count in _PARTS}):
        part = search.by_distance[:count]
        guess = search.grown(search.vote(part, reach), search.distances[part[-1]])
        found.append(search.sharpened(guess, voted=True))
    contrast, terms = max(found, key=lambda each: each[0])
    offset = np.r_[terms[0].real, terms[0].imag, 0][: len(start)]
    return Registration(offset, terms[1:]) if contrast > 0 else None


def sharpened(sources: Cloud, targets: Cloud, about: Registration, width: float) -> Registration:
    """A registration that is known to within a width, moved to the sharpest peak of steps there."""
    if not can_warp(sources.field):
        return about
    guess = _Guess(np.r_[about.offset[:2] @ [1, 1j], about.warp], width)
    terms = _WarpSearch(sources.flat(), targets.flat()).sharpened(guess)[1]
    return Registration(np.r_[terms[0].real, terms[0].imag, about.offset[2:]], terms[1:])


class _WarpSearch:
    def __init__(self, sources: Cloud, targets: Cloud):
        self.sources, self.targets = sources, targets
        self.unit, self.places = half_diagonal(sources.field), levers(sources)
        some = self.places[sources.sample(_SOURCES)]
        apart = np.sort(np.abs(some[:30, None] - some), axis=1)
        self.centre = some[apart[:, len(some) // 8].argmin()]  # of the most compact part
        self.distances = np.abs(self.places - self.centre)
        self.by_distance = np.argsort(self.distances, kind="stable")
        self.shuffled = np.random.default_rng(0).permutation(len(sources))
        few = targets.take(targets.sample(300))
        self._own_reach = targets.radius_holding(60, few)
        own = np.abs(few.pairs(targets, self._own_reach).steps @ [1, 1j])
        self._own = np.sort(own[own > 0])

    def steps(self, chosen: Indices, terms: Vector, radius: float) -> tuple[Vector, Vector]:
        """The steps that end within a radius of a map, and their places. Sources may be skipped."""
        moved = Registration(np.r_[terms[0].real, terms[0].imag], terms[1:])
        starts = moved.applied(self.sources.take(chosen))
        # As many steps as an even spread about the targets' own density would give, at most.
        each = min(60 * (radius / self._own_reach) ** 2, len(self.targets))
        if len(chosen) * each > _MOST_STEPS:
            each = len(starts.take(starts.sample(20)).pairs(self.targets, radius).steps) / 20
        kept = starts.sample(max(int(_MOST_STEPS / (each + 1)), 20))
        rows, _, steps = starts.take(kept).pairs(self.targets, radius)
        places = self.places[chosen[kept]][rows]
        return steps @ [1, 1j] + _mapped(terms, places), places

    def vote(self, part: Indices, reach: float) -> _Guess:
        """The turn, scale and offset whose block of cells stands out most from those around it."""
        radius = self.distances[part[-1]] + 1e-9
        # The warp may pivot on a corner of the field.
        reach += MOST_TURN * self.unit * (abs(self.centre) + 1)
        steps, places = self.steps(
            part, np.zeros(3, complex), reach + MOST_TURN * self.unit * radius
        )
        cell = max(_CELL * radius * self.unit, 2 * reach / _MOST_CELLS)
        apart = cell / (_CELL * radius * self.unit) / 100
        turns, scales = (
            apart * np.arange(-(n := int(most / apart + 0.3)), n + 1)
            for most in (MOST_TURN, MOST_SCALE)
        )
        warps = (scales[:, None] + 1j * turns).ravel() * self.unit
        side = 4 * int(np.ceil(reach / cell / 2)) + 24
        arms = ((places - self.centre) / cell).astype(np.complex64)
        shifted = (steps / cell + side / 2 * (1 + 1j)).astype(np.complex64)
        counts = np.empty((len(warps), side, side), np.float32)
        for k, warp in enumerate(warps.astype(np.complex64)):
            x, y = (
                (shifted - warp * arms)
                .view(np.float32)
                .clip(0, side - 1)
                .astype(np.int32)
                .reshape(-1, 2)
                .T
            )
            counts[k] = np.bincount(x * side + y, minlength=side**2).reshape(side, side)
        best = -np.inf, _Guess(np.zeros(3, complex), cell)
        for size in (cell, 2 * cell, 4 * cell):
            block = _block_sums(counts)
            around = block[:, :-4] + block[:, 2:-2] + block[:, 4:]
            around = around[..., :-4] + around[..., 2:-2] + around[..., 4:]
            inner = block[:, 2:-2, 2:-2]
            # The root of a Poisson count has an even variance.
            excess = np.sqrt(inner + 1) - np.sqrt((around - inner) / 8 + 1)
            along = (np.arange(inner.shape[1]) + 3) * size - side * cell / 2
            shifts = along[:, None] + 1j * along
            excess *= np.abs(shifts) < reach
            k, i, j = np.unravel_index(excess.argmax(), excess.shape)
            if excess[k, i, j] > best[0]:
                terms = np.r_[shifts[i, j] - warps[k] * self.centre, warps[k], 0]
                best = excess[k, i, j], _Guess(terms, 0.8 * size)
            counts = block[:, ::2, ::2]
        return best[1]

    def grown(self, guess: _Guess, radius: float) -> _Guess:
        """Refit to a part that doubles its radius, until it is the whole field."""
        while radius < self.distances.max():
            chosen = self.shuffled[self.distances[self.shuffled] <= radius][:_SOURCES]
            near = self.steps(chosen, guess.terms, 4 * guess.width)
            guess, radius = self.shifted(guess, *near), 2 * radius + 0.02
        return guess

    def sharpened(self, guess: _Guess, voted: bool = False) -> tuple[float, Vector]:
        """Refit in ever smaller windows. Gives the best contrast, and the map that had it.

        A guess that was `voted` for, but has no contrast over the whole field, was luck.
        """
        outer = _WINDOW * _SURROUND
        best, skipping = (0.0, guess.terms), True
        for level in range(12):
            if skipping:
                steps, places = self.steps(
                    self.shuffled[:_SOURCES], guess.terms, outer * guess.width
                )
                skipping = len(steps) > _MOST_STEPS / 2
            guess = self.shifted(guess, steps, places)
            misses = np.abs(steps - _mapped(guess.terms, places))
            inside = misses < outer * guess.width
            steps, places = steps[inside], places[inside]
            close = int(np.count_nonzero(misses < _WINDOW * guess.width))
            contrast = self.contrast(close - 3, len(steps) - 3, guess.width)  # any three pairs fit
            best = max(best, (contrast, guess.terms), key=lambda each: each[0])
            luck = voted and level > 0 and best[0] < _LUCK
            if luck or close < _FEWEST_PAIRS:
                break
            guess = guess._replace(width=guess.width / 1.6)
        return best

    def shifted(self, guess: _Guess, steps: Vector, places: Vector) -> _Guess:
        """Newton's steps on Σ exp(−miss² / 2 width²), with the range searched as a prior."""
        terms, width = guess
        basis = np.array([np.ones(len(places)), places, places.conj()])
        prior = np.diag(np.square(width / self.unit / np.array([1, MOST_TURN, MOST_SCALE])))
        for _ in range(3):
            misses = steps - terms @ basis
            squares = (misses.real**2 + misses.imag**2) / (2 * width**2)
            weights = np.exp(-np.minimum(squares, 50))
            # Evenly spread steps add weight, but no curvature.
            curved = np.clip(1 - weights @ squares / (weights.sum() + 1e-9), _LEAST_CURVATURE, 1)
            rows = basis.conj() * weights
            move = np.linalg.solve(curved * rows @ basis.T + prior, rows @ misses - prior @ terms)
            terms = terms + move
            if np.abs(move).sum() < 0.2 * width:
                break
        return _Guess(terms, width)

    def contrast(self, close: int, total: int, width: float) -> float:
        """The log-likelihood ratio of a ball's share of steps, against its share in a channel.

        Shared structure has no such contrast. It counts as just better than luck, and more so the
        finer it is, since it still registers the channels.
        """

        def against(share: float) -> float:
            if close <= max(share * total, 0):
                return 0.0
            return float(rel_entr([close, total - close], total * np.r_[share, 1 - share]).sum())

        even, radii = _SURROUND**-2, _WINDOW * width * np.array([1, _SURROUND])
        structure = (against(even) > 4 * _LUCK) * (_LUCK + np.log(self.unit / width) / 2)
        if radii[1] > self._own_reach:
            return float(structure)
        own = np.searchsorted(self._own, radii)
        return max(against(max((own[0] + 1) / (own[1] + 1 / even), even)), float(structure))


def _mapped(terms: Vector, places: Vector) -> Vector:
    return terms[0] + terms[1] * places + terms[2] * places.conj()


def _block_sums(counts: Matrix) -> Matrix:
    """Of each two by two cells, on the last two axes."""
    rows = counts[:, 1:] + counts[:, :-1]
    return rows[..., 1:] + rows[..., :-1]
