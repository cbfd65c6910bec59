"""Whether the spots can be trusted: are they spots at all, and are their places unbiased."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.images.finding.detection import FrameFit, SpotModel
from unpaired.images.finding.gaussians import SCALE
from unpaired.images.finding.peaks import nearest

_SPIKE = 0.42  # pixels: a narrower spot has over half of its light in one pixel
_USUAL_THRESHOLD = 4.0
_TEXTURED = 2.0  # the noise at the spots' scale, over that of uncorrelated pixels; JPEG gives less
WHITE = 1.4  # the same ratio, up to which noise counts as uncorrelated
_ALIKE = 0.2  # the spread of the logarithms of like spots' widths
_RIDGE = 1.5  # a difference of squared widths that no round or blurred particle has
_TOUCHING = 4.0  # widths
_LOCKED = 0.2  # a modulation that biases places by 0.03 pixels
_MOST_ERROR = 0.1  # that of a hundred sites; fewer may just lie in a regular array
_BRIGHT = 2.5  # times the threshold: one such spot is no noise
_CROWD = (0.2, 1.1)  # of the image that spots cover; with more, they could fit anything
_NEXT_TO_NOTHING, _LITTLE = 10, 3  # thresholds, for a typical spot over what the fit leaves
_UNLIKE = 0.3  # of the likeness that spots of this width give neighbouring pixels
_IN_LINE = -0.6  # the cosine of the angle between a spot's two nearest neighbours


class Locking(NamedTuple):
    """How far places cling to pixel centres.

    Their density within a pixel is taken as 1 + modulation × cos(2π offset). That is what a bias
    of modulation / 2π pixels at most does to places that are spread evenly.
    """

    modulation: float
    error: float

    @property
    def bias(self) -> float:
        """The largest pull towards the pixel's centre or edge, in pixels."""
        return abs(self.modulation) / (2 * np.pi)

    @property
    def is_clear(self) -> bool:
        """Whether it is large enough to matter."""
        return self.error < _MOST_ERROR and abs(self.modulation) - 3 * self.error > _LOCKED

    def statement(self) -> str:
        """The answer in words."""
        if self.error >= _MOST_ERROR:
            return "The spots lie at too few places to tell."
        if self.is_clear:
            where = "centres" if self.modulation > 0 else "edges"
            return f"They cling to pixel {where}, with a bias of about {self.bias:.2f} pixels."
        most = self.bias + self.error / np.pi
        return f"Not noticeably: any bias is under {most:.3f} pixels (95%)."


def pixel_locking(places: Matrix) -> Locking:
    """Measure it in x and y. Spots on one pixel count once, as they may be one stuck particle."""
    pixels = np.rint(places[:, :2]).astype(np.int64)
    _, owner, counts = np.unique(pixels @ [1, 2**32], return_inverse=True, return_counts=True)
    cosines = np.bincount(owner, np.cos(2 * np.pi * places[:, :2]).sum(axis=1)) / counts
    return Locking(float(cosines.mean()), float(1 / np.sqrt(len(cosines))))


def false_peaks(fits: list[FrameFit], threshold: Vector | float) -> Vector:
    """How many peaks above a threshold Gaussian noise would give in these frames.

    This is the expected Euler characteristic of a smooth Gaussian field's excursion set (Worsley
    et al., Hum. Brain Mapp. 4, 58, 1996).
    """
    widths, z = fits[0].widths, np.asarray(threshold)
    cells = sum(fit.residual.size for fit in fits) / np.sqrt(2 * (widths**2 + 1 / 12)).prod()
    polynomial = z if len(widths) == 2 else z**2 - 1
    return cells * polynomial * np.exp(-(z**2) / 2) / (2 * np.pi) ** ((len(widths) + 1) / 2)


def content_of(fits: list[FrameFit], frames: Sequence[Matrix]) -> str:
    """What a sample of frames shows: "spots", "texture", "spikes" of one pixel, or "noise"."""
    threshold = max(fits[0].model.threshold, _USUAL_THRESHOLD)
    ratios = _ratios(fits)
    # The tails of real noise are heavier than a Gaussian's, so the spots must be well past chance.
    are_many = len(ratios) > 3 * false_peaks(fits, fits[0].model.threshold) + 4
    if np.median([fit.correlation for fit in fits]) > _TEXTURED:
        if not len(ratios) or np.median(ratios) < 2 * threshold or _elongation(fits) > _RIDGE:
            return "texture"
    elif not (are_many or (ratios > _BRIGHT * threshold).any()):
        return "noise"
    if _are_spikes(fits, frames):
        return "spikes"
    return "texture" if _share_in_chains(fits) > 0.5 else "spots"


def is_confused(fits: list[FrameFit]) -> bool:
    """Whether the noise may be more spots: it is correlated, and few spots rise far above it."""
    ratios = _ratios(fits)
    is_faint = not len(ratios) or np.median(ratios) < 3 * _USUAL_THRESHOLD
    return bool(fits[0].correlation > WHITE and is_faint)


def explains_all(model: SpotModel, fits: list[FrameFit]) -> bool:
    """Whether a crowd of like spots leaves white noise, or next to nothing. Texture does not."""
    fit = fits[0]
    if not (
        _CROWD[0] < fit.coverage < _CROWD[1] and model.spread < _ALIKE and model.width > _SPIKE
    ):
        return False
    ratio = float(np.median(_ratios(fits))) / _USUAL_THRESHOLD
    return ratio > _NEXT_TO_NOTHING or (ratio > _LITTLE and fit.correlation < WHITE)


def _ratios(fits: list[FrameFit]) -> Vector:
    """Each spot's signal over the noise."""
    return np.concatenate([np.sqrt(fit.energies) / fit.noise_at(fit.places) for fit in fits])


def _elongation(fits: list[FrameFit]) -> float:
    excess = np.concatenate([fit.elongations() for fit in fits])
    return float(np.median(np.ptp(np.linalg.eigvalsh(excess), axis=1)))


def _are_spikes(fits: list[FrameFit], frames: Sequence[Matrix]) -> bool:
    """Whether the spots are single pixels, of the camera or of noise with heavy tails.

    Real spots make pixels more like their neighbours than like the pixels beyond those.
    """
    axis = -2 + int(np.argmax(fits[0].model.widths[-2:]))
    width = fits[0].model.widths[axis]
    if not _SPIKE < width < 1:
        return width <= _SPIKE
    likeness = 0.0
    for frame in frames[: len(fits)]:
        steps = np.diff(frame.swapaxes(axis, -2), axis=-2).astype(float)
        likeness += np.sum((steps[..., 1:, :] + steps[..., :-1, :]) ** 2) / 2
        likeness -= np.sum(steps[..., 1:, :] ** 2 + steps[..., :-1, :] ** 2) / 4
    near, far = np.exp(-np.array([1, 4]) / (4 * (width**2 + 1 / 12)))
    return bool(likeness < _UNLIKE * (near - far) * sum(fit.energies.sum() for fit in fits))


def _share_in_chains(fits: list[FrameFit]) -> float:
    """The share of spots that touch their two nearest on opposite sides, as along a fibre."""
    in_chains = []
    for fit in fits:
        places = fit.places / fit.widths
        distances, others = nearest(places, places, 3, 3 * _TOUCHING)
        scales = np.exp(fit.spots[:, SCALE])
        touches = (distances < _TOUCHING * (scales[:, None] + scales[others]) / 2).all(axis=1)
        first, second = (places[others[:, k]] - places for k in (1, 2))
        lengths = np.where(touches, distances[:, 1] * distances[:, 2], 0)
        in_chains.append(touches & ((first * second).sum(axis=1) < _IN_LINE * lengths))
    return float(np.concatenate(in_chains).mean())
