"""The spots of one frame.

The frame is modelled as a smooth background, Gaussian spots and noise:

    I(p) = b(p) + Σ_k F_k g(p − x_k; σ_k) + noise.

The spots minimise χ² + Σ_k (log(σ_k / σ) / spread)² + threshold² × (number of spots). Each round
estimates the background and the noise from what the spots leave, refits the spots, and tries to
remove, add and split them. Spots that overlap are fitted together, as in crowded-field photometry
(Stetson, Publ. Astron. Soc. Pac. 99, 191, 1987).
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from unpaired._types import Indices, Matrix, Vector
from unpaired.images.finding.filters import BlockGrid, as_volume, convolve, shrink
from unpaired.images.finding.gaussians import FLUX, MOMENTS, PLACE, QUALITIES, SCALE, try_moves
from unpaired.images.finding.peaks import around, nearest, round_maxima

MAD_TO_DEVIATION = 1.4826  # for Gaussian noise
_WIDEST = 2.5  # pixels: wider spots are found in an image of blocks of pixels
_BACKGROUND = 4.0  # spot widths over which the background is smooth
_NOISE_KEPT = {2: 0.87, 3: 0.94}  # of white noise in the response, once that is subtracted
_NOISE = 8.0  # spot widths over which the noise level is taken
_CLUTTER = 0.75  # the local level counts where it exceeds the expected one by a third, past chance
_OVERLAP = 4.0  # widths within which spots are fitted together
_HALO, _RINGS = 6.0, 0.01  # widths within which a real spot has rings, and their relative strength
_GROUP = 4  # the most spots in one fit
_RESOLVED, _APART = 1.0, 2.2  # widths: the least distance of spots, if overlaps are split or not
_LOW_START, _PACKED_START = 0.6, 0.3  # of the first noise estimate; a lattice peaks at twice that
_CROWDED = 0.25  # the share of the image under spots from which the background is slow to settle
_FEWEST_SATURATED = 5
_ROUNDS = 10
_SETTLED = 0.05  # the share of spots that a last round may still change
_MEAN_TO_DEVIATION = 1.2533  # for the absolute value of Gaussian noise
_TROUGH, _ABOVE_TROUGH = 3.0, 1.6  # widths from an edge's ridge to its trough; a ratio of heights
_COMPASS = np.column_stack([f(np.arange(8) * np.pi / 4) for f in (np.sin, np.cos)])
_CROSS = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)])
_SHARPER = 0.7  # of what the narrowest spot has beside its peak, for a hot pixel
# In prices of a spot, by a rough estimate: only such spots are fitted again without, or as two.
_WORTH_REMOVING, _WORTH_SPLITTING = 1.5, 0.4


@dataclass(frozen=True)
class SpotModel:
    """What all frames of a movie share.

    Attributes:
        sign: 1 for bright spots, -1 for dark ones.
        widths: a typical spot's standard deviation along each axis, in pixels.
        spread: the standard deviation of the logarithm of the spots' widths.
        threshold: the least signal-to-noise ratio of a whole spot.
        start: the noise over the pixels' roughness, which spots disturb little; None if unknown.
        least_noise: the noise that is assumed where the image shows less.
        gain: the variance that a unit of a spot's height adds to the noise under it.
        splits: whether a spot that is not round is taken for two.
        packed: whether the spots may fill the image.
        white: whether the noise is taken as uncorrelated, and all else as spots yet to be found.
    """

    sign: int
    widths: tuple[float, ...]
    spread: float = 0.15
    threshold: float = 4.5
    start: float | None = None
    least_noise: float = 0.0
    gain: float = 0.0
    splits: bool = False
    packed: bool = False
    white: bool = False

    @property
    def width(self) -> float:
        """The standard deviation in the plane."""
        return float(np.sqrt(self.widths[-1] * self.widths[-2]))

    @cached_property
    def binning(self) -> tuple[int, ...]:
        """The pixels of a block along each axis."""
        return tuple(int(np.ceil(width / _WIDEST)) for width in self.widths)


class FrameFit:
    """The spots of a frame, in blocks of `model.binning` pixels.

    Attributes:
        spots, quality: a row for each spot, as in `gaussians`.
        places, heights, energies: each spot's centre, its peak, and the sum of its squared pixels.
        residual, response: what the spots and the background leave, and its matched filtering.
        roughness: the noise that the pixels' second differences imply, on a coarse grid.
        correlation: the noise of that response, over what uncorrelated pixels would give.
    """

    _noise: Matrix

    def __init__(self, frame: Matrix, model: SpotModel):
        self.model, self.widths = model, np.divide(model.widths, model.binning)
        self._blurred = np.sqrt(self.widths**2 + 1 / 12)  # as the pixels show them
        self._price = model.threshold**2
        self._area = (2 * np.sqrt(np.pi) * self._blurred).prod()  # a spot's effective pixels
        self.residual = shrink(frame, model.binning) if max(model.binning) > 1 else frame.copy()
        if model.sign < 0:
            np.negative(self.residual, out=self.residual)
        saturated = _saturated(self.residual)
        self.response = np.empty_like(self.residual)
        self._keep(np.empty((0, 5)), np.empty((0, QUALITIES)))
        self._grid = BlockGrid(self.residual.shape, _NOISE * self._blurred)
        smooth = BlockGrid(self.residual.shape, _BACKGROUND * self._blurred)
        background = smooth.detrend(self.residual)
        rounding = 1e-6 * float(np.abs(background).max())  # of single precision
        self._least_noise = max(model.least_noise, rounding, 1e-15)
        roughness = self._grid.roughness(self.residual)
        self.roughness = roughness
        self._roughness = np.maximum(roughness, self._least_noise)
        self._remove_hot_pixels(np.maximum(roughness, 0.2 * self._least_noise))
        if model.start is None:  # the spots still pass for noise, so the search starts lower
            self._update_noise()
            self._noise = np.maximum(
                (_PACKED_START if model.packed else _LOW_START) * self._noise, self._least_noise
            )
        else:
            convolve(self.residual, self._blurred, 2, self.response)
            self._noise = np.maximum(model.start * self._roughness, self._least_noise)
        self._add()
        for _ in range(_ROUNDS):
            for _ in range(2 if self.coverage > _CROWDED or len(saturated) else 1):
                # A saturated pixel may have had as much light as the spots give it.
                self.residual.ravel()[saturated] = self.residual.ravel()[saturated].clip(0)
                background = smooth.detrend(self.residual, background)
                self._refit()
            self._update_noise()
            changed = self._remove() + self._add()
            split = self._split() if model.splits else 0  # which leaves the residual much the same
            if changed + split / 5 <= _SETTLED * len(self.spots) + 1:
                break

    def noise_at(self, places: Matrix) -> Vector:
        """The background's noise: the standard deviation of the matched filter's response."""
        return self._grid.at(self._noise, places).astype(float)

    def noise_sample(self) -> Vector:
        """Some of the residual's pixels, over their local roughness."""
        pixels, blocks = _sample(self.residual.shape, self._grid.factors)
        return self.residual.ravel()[pixels] / self._roughness.ravel()[blocks]

    def noise_ratios(self) -> Vector:
        """At each spot, the noise over the roughness."""
        return self._grid.at(self._noise / self._roughness, self.places)

    @property
    def coverage(self) -> float:
        """The spots' effective pixels, over the image's."""
        return float(len(self.spots) * self._area / self.residual.size)

    @property
    def variances(self) -> Vector:
        """The variance of the noise under each spot."""
        return self.noise_at(self.places) ** 2 + self.model.gain * self.heights

    def elongations(self) -> Matrix:
        """For each spot, by how much its covariance exceeds the fitted one, in fitted widths."""
        dimension = self.residual.ndim
        widths = self.widths * np.exp(self.spots[:, SCALE, None])
        matrix = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])[-dimension:, -dimension:]
        moments = self.quality[:, MOMENTS][:, matrix]
        moments *= np.where(np.eye(dimension), 1, widths[:, :, None] * widths[:, None, :])
        blurring = self._blurred / self.widths
        factor = 4 * self.spots[:, FLUX] / self.energies
        return factor[:, None, None] * moments * np.outer(blurring, blurring)

    def _keep(self, spots: Matrix, quality: Matrix) -> None:
        present = spots[:, FLUX] > 0
        self.spots, self.quality = spots[present], quality[present]
        self.places = self.spots[:, PLACE][:, -self.residual.ndim :]
        squares = self.widths[:, None] ** 2 * np.exp(2 * self.spots[:, SCALE]) + 1 / 12
        self.heights = self.spots[:, FLUX] / np.sqrt((2 * np.pi * squares).prod(axis=0))
        self.energies = self.heights * self.spots[:, FLUX] / 2 ** (self.residual.ndim / 2)

    def _remove_hot_pixels(self, noise: Matrix) -> None:
        """Level the pixels whose neighbours are far darker than any spot would leave them."""
        image = self.residual
        pixels, _, peaks = round_maxima(image, 5 * noise, self._grid.factors, by_plane=True)
        values = around(image, pixels, np.concatenate([_CROSS, 2 * _CROSS]))
        beside, far = values[:, :4].mean(axis=1), values[:, 4:].mean(axis=1)
        narrow = np.exp(
            -0.5 / ((0.7 * self.widths[-2:].min()) ** 2 + 1 / 12)
        )  # its share beside its peak
        is_hot = beside - far + 2 * self._grid.at(noise, pixels) < _SHARPER * narrow * (peaks - far)
        image[tuple(pixels[is_hot].T)] = beside[is_hot]

    def _update_noise(self) -> None:
        """Filter the residual, and estimate the noise of the response.

        The pixels' scatter shows precisely how the noise varies over the image, and the response
        shows how far it is correlated. Near edges and texture the response itself is the measure.
        """
        convolve(self.residual, self._blurred, 2, self.response)
        scatter = np.maximum(self._grid.mean_size(self.residual), 0.1 * self._least_noise)
        pixels, blocks = _sample(self.residual.shape, self._grid.factors)
        ratios = np.abs(self.response.ravel()[pixels]) / scatter.ravel()[blocks]
        ratio = MAD_TO_DEVIATION * float(np.partition(ratios, len(ratios) // 2)[len(ratios) // 2])
        kept = _NOISE_KEPT[self.residual.ndim]
        self.correlation = ratio / _MEAN_TO_DEVIATION / kept
        clutter = _CLUTTER / kept * self._grid.mean_size(self.response)
        noise = _MEAN_TO_DEVIATION * np.maximum(self.correlation * scatter, clutter)
        if self.model.white:
            noise = np.minimum(noise, self._grid.roughness(self.residual))
        # Each fitted parameter absorbs the noise of one pixel.
        free = 1 - len(self.spots) * (self.residual.ndim + 2) / self.residual.size
        self._noise = np.maximum(noise / max(free, 0.25) ** 0.5, self._least_noise)

    def _neighbours(self, places: Matrix, count: int) -> tuple[Matrix, Indices]:
        """The nearest spots to each place: distances in widths, and numbers or -1."""
        return nearest(self.places / self._blurred, places / self._blurred, count, _HALO)

    def _disturbance(self, places: Matrix, distances: Matrix, others: Indices) -> Vector:
        """The variance at places from the background, and from the light of other spots."""
        light = np.append(self.heights, 0.0)[others.T] * np.exp(-0.25 * distances.T**2)
        rings = _RINGS**2 * np.append(self.energies, 0.0)[others.T].max(axis=0)
        variances = self.noise_at(places) ** 2 + self.model.gain * light.sum(axis=0) + rings
        if self.model.white or not len(self.spots):
            return variances
        # An edge, or a spot of the other sign, leaves a ridge beside a trough. That is no spot.
        ring = np.rint(_TROUGH * self._blurred[-1] * _COMPASS).astype(np.int64)
        pixels = np.rint(places).astype(np.int64).clip(0, np.array(self.residual.shape) - 1)
        depths = np.minimum(around(self.response, pixels, ring).min(axis=1), 0)
        return np.maximum(variances, (_ABOVE_TROUGH * depths) ** 2 / self._price)

    def _try(self, groups: Indices, starts: Matrix, prices: Vector, variances: Vector) -> int:
        """Try moves. Numbers past the last spot are new spots. Returns how many were kept."""
        if not len(groups):
            return 0
        new = max(groups.max() + 1 - len(self.spots), 0)
        spots = np.concatenate([self.spots, np.zeros((new, 5))])
        quality = np.concatenate([self.quality, np.zeros((new, QUALITIES))])
        kept = try_moves(
            as_volume(self.residual),
            spots,
            quality,
            np.ascontiguousarray(groups, np.int64),
            np.ascontiguousarray(starts),
            prices,
            variances,
            np.append(0.0, self.widths)[-3:],
            self.model.spread,
            _RESOLVED if self.model.splits else _APART,
        )
        self._keep(spots, quality)
        return kept

    def _refit(self) -> None:
        groups = _overlapping(*self._neighbours(self.places, _GROUP))
        sizes, other = (groups >= 0).sum(axis=1), groups[:, 1]
        is_repeat = (sizes == 2) & (sizes[other] == 2) & (other < groups[:, 0])
        groups, variances = groups[~is_repeat], self.variances[~is_repeat]
        self._try(groups, np.empty((len(groups), 0, 5)), np.zeros(len(groups)), variances)

    def _remove(self) -> int:
        """Drop the spots that do not earn their price, or that have run into another."""
        distances, groups = self._neighbours(self.places, _GROUP)
        scales, other = np.exp(self.spots[:, SCALE]), groups[:, 1]
        least = 0.8 * (_RESOLVED if self.model.splits else _APART) * (scales + scales[other]) / 2
        gaps = distances[:, 1] * self._blurred[-1] / self.widths[-1]
        is_merged = (gaps < least) & (self.spots[:, FLUX] < self.spots[other, FLUX])
        variances = self._disturbance(self.places, distances[:, 1:], groups[:, 1:])
        strength = self.spots[:, FLUX] ** 2 / (self.quality[:, FLUX] * variances)
        weak = np.flatnonzero((strength < _WORTH_REMOVING * self._price) | is_merged)
        weak = weak[np.argsort(strength[weak], kind="stable")]
        groups = _overlapping(distances[weak], groups[weak])
        prices = np.where(is_merged[weak], -np.inf, -self._price)
        return self._try(groups, np.zeros((len(weak), 1, 5)), prices, variances[weak])

    def _add(self) -> int:
        """Try a spot at each peak of the response, the strongest first."""
        floors = 0.75 * self.model.threshold * self._noise  # the background has taken some light
        _, places, peaks = round_maxima(self.response, floors, self._grid.factors)
        order = np.argsort(-peaks, kind="stable")
        places, starts = places[order], np.zeros((len(places), 1, 5))
        starts[:, 0, FLUX] = peaks[order] * np.sqrt(self._area)
        starts[:, 0, SCALE - places.shape[1] : SCALE] = places
        distances, others = self._neighbours(places, _GROUP - 1)
        groups = np.column_stack(
            [len(self.spots) + np.arange(len(places)), _overlapping(distances, others)]
        )
        variances = self._disturbance(places, distances, others)
        return self._try(groups, starts, np.full(len(places), self._price), variances)

    def _split(self) -> int:
        """Try two spots in place of each that is drawn out, or wider than the others."""
        dimension, variances, excess = self.residual.ndim, self.variances, self.elongations()
        excess -= np.einsum("nii->n", excess)[:, None, None] * np.eye(dimension) / dimension
        squares = 2 * np.einsum("nij,nij->n", excess, excess)  # in 2D, of the eigenvalues' gap
        gains = self.energies * squares / (16 * variances)
        gains += (self.spots[:, SCALE].clip(0) / self.model.spread) ** 2
        chosen = np.flatnonzero(gains > _WORTH_SPLITTING * self._price)
        groups = _overlapping(*self._neighbours(self.places[chosen], _GROUP - 1))
        chosen, groups = chosen[groups[:, 0] == chosen], groups[groups[:, 0] == chosen]
        starts = np.repeat(self.spots[chosen, None], 2, axis=1)
        half = np.sqrt(np.sqrt(squares[chosen]).clip(0.3, 1.5)) * np.exp(self.spots[chosen, SCALE])
        offsets = np.linalg.eigh(excess[chosen])[1][:, :, -1] * half[:, None] * self._blurred
        starts[:, :, SCALE - dimension : SCALE] += np.stack([offsets, -offsets], axis=1)
        starts[:, :, FLUX] /= 2
        starts[:, :, SCALE] = np.minimum(starts[:, :, SCALE] - 0.1, starts[:, :, SCALE] / 2)
        groups = np.column_stack([len(self.spots) + np.arange(len(chosen)), groups])
        return self._try(groups, starts, np.full(len(chosen), self._price), variances[chosen])


def _saturated(image: Matrix) -> Indices:
    """The pixels at the highest value, if they are too many to be its chance repeats."""
    highest = np.flatnonzero(image == image.max())
    return highest if _FEWEST_SATURATED <= len(highest) < 0.3 * image.size else highest[:0]


def _overlapping(distances: Matrix, others: Indices) -> Indices:
    return np.where(distances < _OVERLAP, others, -1)


@lru_cache(16)
def _sample(shape: tuple[int, ...], factors: tuple[int, ...]) -> tuple[Indices, Indices]:
    """Enough pixels for a median to 1%, and their blocks, as flat indices."""
    size = int(np.prod(shape))
    pixels = np.arange(0, size, max(size // 12_000, 1) | 1)
    index = [i // k for i, k in zip(np.unravel_index(pixels, shape), factors, strict=True)]
    return pixels, np.ravel_multi_index(
        index, [-(-n // k) for n, k in zip(shape, factors, strict=True)]
    )
