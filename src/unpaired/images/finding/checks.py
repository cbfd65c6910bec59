"""Whether the spots can be trusted: are they spots at all, and are their places unbiased."""

from typing import NamedTuple

import numpy as np

from unpaired._types import Matrix, Vector
from unpaired.images.finding.detection import FrameFit

_SPIKE = 0.42  # pixels: a narrower spot has over half of its light in one pixel
_LOCKED = 0.2  # a modulation that biases places by 0.03 pixels
_MOST_ERROR = 0.1  # that of a hundred sites; fewer may just lie in a regular array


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
        return f"Not to a degree that matters: any bias is under {most:.3f} pixels (95%)."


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


def content_of(fits: list[FrameFit]) -> str:
    """What a sample of frames shows: "spots", "texture", "spikes" of one pixel, or "noise"."""
    model = fits[0].model
    count, chance = sum(len(fit.spots) for fit in fits), false_peaks(fits, model.threshold)
    if count <= chance + 3 * np.sqrt(chance):
        return "noise"
    return "spikes" if model.widths[-1] < _SPIKE else "spots"
