"""The spots of one frame.

The frame is modelled as a smooth background, Gaussian spots and noise:

    I(p) = b(p) + Σ_k F_k g(p − x_k; σ_k) + noise.

The spots minimise χ² + Σ_k (log(σ_k / σ) / spread)² + threshold² × (number of spots). Each round
estimates the background and the noise from what the spots leave, refits the spots, and tries to
remove, add and split them. Spots that overlap are fitted together, as in crowded-field photometry
(Stetson, Publ. Astron. Soc. Pac. 99, 191, 1987).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from unpaired._types import Indices, Matrix, Vector
from unpaired.images.finding.filters import matched, shrink, trend
from unpaired.images.finding.gaussians import FLUX, MOMENTS, PLACE, QUALITIES, SCALE, try_moves
from unpaired.images.finding.peaks import around, axis_steps, is_round, maxima, vertices

MAD_TO_DEVIATION = 1.4826  # for Gaussian noise
_WIDEST = 2.5  # pixels: wider spots are found in an image of blocks of pixels
_BACKGROUND = 4.0  # spot widths over which the background is smooth
_NOISE = 8.0  # spot widths over which the noise level is taken
_CLUTTER = 0.75  # the local level counts where it exceeds the expected one by a third, past chance
_OVERLAP = 4.0  # widths within which spots are fitted together
_HALO, _RINGS = 6.0, 0.01  # widths within which a real spot has rings, and their relative strength
_GROUP = 4  # the most spots in one fit
_RESOLVED, _APART = 1.0, 2.2  # widths: the least distance of spots, if overlaps are split or not
_ROUNDS = 10
_SETTLED = 0.01  # the share of spots that a last round may still change
_MEAN_TO_DEVIATION = np.sqrt(np.pi / 2)  # for the absolute value of Gaussian noise


@dataclass(frozen=True)
class SpotModel:
    """What all frames of a movie share.

    Attributes:
        sign: 1 for bright spots, -1 for dark ones.
        widths: a typical spot's standard deviation along each axis, in pixels.
        spread: the standard deviation of the logarithm of the spots' widths.
        threshold: the least signal-to-noise ratio of a whole spot.
        noise: a typical noise level, at which the search starts; None if it is not yet known.
        least_noise: the noise that is assumed where the image shows less.
        gain: the variance that a unit of a spot's height adds to the noise under it.
        splits: whether a spot that is not round is taken for two.
    """

    sign: int
    widths: tuple[float, ...]
    spread: float = 0.3
    threshold: float = 4.5
    noise: float | None = None
    least_noise: float = 0.0
    gain: float = 0.0
    splits: bool = False

    @cached_property
    def binning(self) -> tuple[int, ...]:
        """The pixels of a block along each axis."""
        return tuple(int(np.ceil(width / _WIDEST)) for width in self.widths)


class FrameFit:
    """The spots of a frame, in blocks of `model.binning` pixels.

    Attributes:
        spots, quality: a row for each spot, as in `gaussians`.
        residual, background, noise: images.
        split: how many spots came from splitting another.
    """

    def __init__(self, frame: Matrix, model: SpotModel):
        self.model, self.split = model, 0
        self.widths = np.divide(model.widths, model.binning)
        self._blurred = np.sqrt(self.widths**2 + 1 / 12)  # as the pixels show them
        self._widths = np.r_[np.zeros(3 - frame.ndim), self.widths]
        self.spots, self.quality = np.empty((0, 5)), np.empty((0, QUALITIES))
        self.residual = shrink(frame, model.binning) * np.float32(model.sign)
        self.background = np.zeros_like(self.residual)
        self._update_background()
        self._remove_hot_pixels()
        response = self._update_noise()
        # Spots that are not yet subtracted pass for noise, so the search starts lower.
        start = 0.5 * self.noise if model.noise is None else np.minimum(self.noise, model.noise)
        self.noise = np.maximum(start, self._least_noise)
        self._add(response)
        for _ in range(_ROUNDS):
            self._update_background()
            self._refit()
            response = self._update_noise()
            changed = self._remove() + self._add(response)
            changed += self._split() if model.splits else 0
            if changed <= _SETTLED * len(self.spots):
                break

    @property
    def places(self) -> Matrix:
        """The spots' centres, along the image's axes."""
        return self.spots[:, PLACE][:, -self.residual.ndim :]

    @property
    def heights(self) -> Vector:
        """The spots' peaks above the background."""
        squares = (self.widths * np.exp(self.spots[:, SCALE, None])) ** 2 + 1 / 12
        return self.spots[:, FLUX] / np.sqrt(2 * np.pi * squares).prod(axis=1)

    @property
    def energies(self) -> Vector:
        """The sum of squares of each spot's pixels."""
        return self.heights * self.spots[:, FLUX] / np.sqrt(2) ** self.residual.ndim

    @property
    def variances(self) -> Vector:
        """The variance of the noise under each spot."""
        return self.at(self.noise, self.places) ** 2 + self.model.gain * self.heights

    @staticmethod
    def at(image: Matrix, places: Matrix) -> Vector:
        """The values of the nearest pixels."""
        pixels = np.rint(places).astype(np.int64).clip(0, np.array(image.shape) - 1)
        return image[tuple(pixels.T)].astype(float)

    def _update_background(self) -> None:
        self.residual += self.background
        self.background = trend(self.residual, _BACKGROUND * self._blurred)
        self.residual -= self.background

    @cached_property
    def _least_noise(self) -> float:
        rounding = 1e-5 * float(np.abs(self.background).max())  # of single precision
        return max(self.model.least_noise, rounding, 1e-15)

    def _remove_hot_pixels(self) -> None:
        """Level the pixels whose neighbours are far darker than any spot would leave them."""
        image = self.residual
        noise = MAD_TO_DEVIATION * np.median(np.abs(_thinned(image)))
        places = maxima(image, 5 * noise)
        peak = image[tuple(places.T)]
        back, on = np.split(around(image, places, axis_steps(image.ndim)), 2, axis=1)
        beside = ((back + on) / 2)[:, -2:].mean(axis=1)
        far = np.median(around(image, places, 2 * axis_steps(image.ndim)), axis=1)
        expected = np.exp(-0.5 / (0.7 * self._blurred[-1]) ** 2)  # of a narrow spot
        is_hot = beside - far + 2 * noise < 0.7 * expected * (peak - far)
        if is_hot.any():
            image[tuple(places[is_hot].T)] = beside[is_hot]
            self._update_background()

    def _update_noise(self) -> Matrix:
        """Estimate the noise of the matched filter's response, and return that response.

        The pixels' scatter shows precisely how the noise varies over the image, and the response
        shows how far it is correlated. Near edges and texture the response itself is the measure.
        """
        response = matched(self.residual, self._blurred)
        size, window = np.abs(response), _NOISE * self._blurred
        scatter = np.maximum(trend(np.abs(self.residual), window, 0), 0.1 * self._least_noise)
        ratio = MAD_TO_DEVIATION * float(np.median(_thinned(size) / _thinned(scatter)))
        clutter = trend(size, window, 0) * np.float32(_CLUTTER * _MEAN_TO_DEVIATION)
        self.noise = np.maximum(np.maximum(scatter * np.float32(ratio), clutter), self._least_noise)
        return response

    def _neighbours(self, places: Matrix, count: int) -> tuple[Matrix, Indices]:
        """The nearest spots to each place: distances in widths, and numbers or -1."""
        tree = KDTree(self.places / self._blurred, balanced_tree=False, compact_nodes=False)
        ranks = list(range(1, count + 1))
        distances, found = tree.query(places / self._blurred, ranks, distance_upper_bound=_HALO)
        return distances, np.where(found < len(self.spots), found, -1)

    def _disturbance(self, places: Matrix, distances: Matrix, others: Indices) -> Vector:
        """The variance at places from the background, and from the light of other spots."""
        light = np.r_[self.heights, 0.0][others] * np.exp(-0.25 * distances**2)
        rings = _RINGS**2 * np.r_[self.energies, 0.0][others].max(axis=1)
        return self.at(self.noise, places) ** 2 + self.model.gain * light.sum(axis=1) + rings

    def _try(self, groups: Indices, starts: Matrix, prices: Vector, variances: Vector) -> int:
        """Try moves. Numbers past the last spot are new spots. Returns how many were kept."""
        if not len(groups):
            return 0
        new = max(groups.max() + 1 - len(self.spots), 0)
        spots = np.concatenate([self.spots, np.zeros((new, 5))])
        quality = np.concatenate([self.quality, np.zeros((new, QUALITIES))])
        kept = try_moves(
            self.residual.reshape(-1, *self.residual.shape[-2:]),
            spots,
            quality,
            np.ascontiguousarray(groups, np.int64),
            np.ascontiguousarray(starts),
            prices,
            variances,
            self._widths,
            self.model.spread,
            _RESOLVED if self.model.splits else _APART,
        )
        self.spots, self.quality = spots[spots[:, FLUX] > 0], quality[spots[:, FLUX] > 0]
        return int(kept.sum())

    def _refit(self) -> None:
        groups = _overlapping(*self._neighbours(self.places, _GROUP))
        first = np.unique(np.sort(groups, axis=1), axis=0, return_index=True)[1]
        starts = np.empty((len(first), 0, 5))
        self._try(groups[first], starts, np.zeros(len(first)), self.variances[first])

    def _remove(self) -> int:
        """Drop the spots that do not earn their price, or that have run into another."""
        price = self.model.threshold**2
        distances, groups = self._neighbours(self.places, _GROUP)
        scales, other = np.exp(self.spots[:, SCALE]), groups[:, 1]
        least = 0.8 * (_RESOLVED if self.model.splits else _APART) * (scales + scales[other]) / 2
        gaps = distances[:, 1] * self._blurred[-1] / self.widths[-1]
        is_merged = (gaps < least) & (self.spots[:, FLUX] < self.spots[other, FLUX])
        variances = self._disturbance(self.places, distances[:, 1:], groups[:, 1:])
        groups = _overlapping(distances, groups)
        strength = self.spots[:, FLUX] ** 2 / (self.quality[:, FLUX] * variances)
        weak = np.flatnonzero((strength < 1.5 * price) | is_merged)
        weak = weak[np.argsort(strength[weak], kind="stable")]
        prices = np.where(is_merged[weak], -np.inf, -price)
        return self._try(groups[weak], np.zeros((len(weak), 1, 5)), prices, variances[weak])

    def _add(self, response: Matrix) -> int:
        """Try a spot at each peak of the response."""
        pixels = maxima(response, np.float32(0.9 * self.model.threshold) * self.noise)
        pixels = pixels[is_round(response, pixels)]
        peaks = response[tuple(pixels.T)].astype(float)
        order = np.argsort(-peaks, kind="stable")
        places, peaks = vertices(response, pixels[order]), peaks[order]
        starts = np.zeros((len(places), 1, 5))
        starts[:, 0, FLUX] = peaks * np.sqrt(2 * np.sqrt(np.pi) * self._blurred).prod()
        starts[:, 0, SCALE - places.shape[1] : SCALE] = places
        distances, others = self._neighbours(places, _GROUP - 1)
        variances = self._disturbance(places, distances, others)
        groups = np.c_[len(self.spots) + np.arange(len(places)), _overlapping(distances, others)]
        return self._try(groups, starts, np.full(len(places), self.model.threshold**2), variances)

    def elongations(self) -> Matrix:
        """For each spot, by how much its covariance exceeds the fitted one, in fitted widths."""
        dimension = self.residual.ndim
        widths = self._widths * np.exp(self.spots[:, SCALE, None])
        moments = self.quality[:, MOMENTS][:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]]
        moments = moments * np.where(np.eye(3), 1, widths[:, :, None] * widths[:, None, :])
        blurring = self._blurred / self.widths
        factor = 4 * self.spots[:, FLUX, None, None] / self.energies[:, None, None]
        return factor * moments[:, -dimension:, -dimension:] * np.outer(blurring, blurring)

    def _split(self) -> int:
        """Try two spots in place of each that is drawn out, or wider than the others."""
        dimension, price, variances = self.residual.ndim, self.model.threshold**2, self.variances
        excess, axes = np.linalg.eigh(self.elongations())
        gap = excess[:, -1] - excess[:, 0]
        gain = self.energies * gap**2 / (16 * variances)
        gain += (self.spots[:, SCALE].clip(0) / self.model.spread) ** 2
        chosen = np.flatnonzero(gain > 0.4 * price)
        groups = _overlapping(*self._neighbours(self.places[chosen], _GROUP - 1))
        chosen, groups = chosen[groups[:, 0] == chosen], groups[groups[:, 0] == chosen]
        starts = np.repeat(self.spots[chosen, None], 2, axis=1)
        half = np.sqrt(gap[chosen].clip(0.3, 1.5)) * np.exp(self.spots[chosen, SCALE])
        offsets = axes[chosen, :, -1] * half[:, None] * self._blurred
        starts[:, :, SCALE - dimension : SCALE] += np.stack([offsets, -offsets], axis=1)
        starts[:, :, FLUX] /= 2
        starts[:, :, SCALE] = np.minimum(starts[:, :, SCALE] - 0.1, starts[:, :, SCALE] / 2)
        groups = np.c_[len(self.spots) + np.arange(len(chosen)), groups]
        kept = self._try(groups, starts, np.full(len(chosen), price), variances[chosen])
        self.split += kept
        return kept


def _overlapping(distances: Matrix, others: Indices) -> Indices:
    return np.where(distances < _OVERLAP, others, -1)


def _thinned(image: Matrix) -> Vector:
    """Enough pixels for a median."""
    return image.ravel()[:: max(image.size // 20_000, 1) | 1]
