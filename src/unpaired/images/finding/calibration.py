"""Learning a movie's `SpotModel` from a sample of its frames."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from unpaired._compile import thread_map
from unpaired._types import Matrix, Vector
from unpaired.images.finding.detection import FrameFit, SpotModel
from unpaired.images.finding.gaussians import SCALE, SCATTER
from unpaired.images.finding.scales import MAD_TO_DEVIATION, vote_on_scale

WIDTHS_IN_DIAMETER = 4.0  # the diameter at which a Gaussian has fallen to 1/e²
_USUAL_WIDTH = 1.3  # pixels: tried if scale space shows nothing
_NARROWEST = 0.35  # pixels: the place of a narrower spot cannot be told within its pixel
_FALSE_SHARE = 0.002  # of the spots, that noise alone may give
_THRESHOLDS = np.arange(4.0, 7.0, 0.05)
_FAINTEST = 0.01  # of a typical spot's height: the least noise that is assumed
_PASSES = 6
_ENOUGH_SPOTS = 1500  # to estimate widths from
_CHANCE_REACH = 3.0  # widths within which two spots make one peak


class Overrides(NamedTuple):
    """The user's word on the spots, as `locate` takes it."""

    diameter: float | Sequence[float] | None = None
    threshold: float | None = None
    polarity: str | None = None
    labels: bool | None = None


def calibrate(
    frames: Sequence[Matrix], overrides: Overrides, step: float
) -> tuple[SpotModel, list[FrameFit]]:
    """Fit the sample and re-estimate the model from the spots, until the widths settle.

    Args:
        step: the difference between neighbouring grey levels, or 0.
    """
    model = _first_model(frames, overrides, step)
    for attempt in range(_PASSES):
        fits = _fit_some(frames, model)
        before, model = model, _reestimated(model, fits, overrides, step)
        frames = frames[: len(fits)]
        if attempt and np.allclose(before.widths, model.widths, rtol=0.05):
            break
    if _count(fits) and _overlap_by_chance(fits) > 0.01 * _count(fits):
        split = _fit_some(frames, replace(model, splits=True))
        pairs = _close_pairs(split)
        expected = _overlap_by_chance(split)
        if pairs[0] <= 1.5 * expected + 3 * np.sqrt(expected):
            model = _reestimated(split[0].model, split, overrides, step)
            fits = split
    return model, fits


def _first_model(frames: Sequence[Matrix], overrides: Overrides, step: float) -> SpotModel:
    sign = {"bright": 1, "dark": -1, None: 0}[overrides.polarity]
    width = _USUAL_WIDTH
    if overrides.diameter is None or not sign:
        choices = [choice for choice in vote_on_scale(frames) if sign in (0, choice[1])]
        width, sign = choices[0][:2] if choices else (width, sign or 1)
    given = (
        width if overrides.diameter is None else np.divide(overrides.diameter, WIDTHS_IN_DIAMETER)
    )
    widths = tuple(map(float, np.broadcast_to(given, frames[0].ndim)))
    model = SpotModel(sign, widths, threshold=overrides.threshold or SpotModel.threshold)
    return replace(model, least_noise=_rounding_noise(model, step))


def _rounding_noise(model: SpotModel, step: float) -> float:
    return step / np.sqrt(12)


def _fit_some(frames: Sequence[Matrix], model: SpotModel) -> list[FrameFit]:
    """Fit frames until there are enough spots."""
    fits = [FrameFit(frames[0], model)]
    needed = int(_ENOUGH_SPOTS / max(_count(fits), 1)) + 1
    return fits + thread_map(lambda frame: FrameFit(frame, model), frames[1:needed])


def _count(fits: list[FrameFit]) -> int:
    return sum(len(fit.spots) for fit in fits)


def false_peaks(fits: list[FrameFit], threshold: Vector | float) -> Vector:
    """How many peaks above a threshold Gaussian noise would give in these frames.

    This is the expected Euler characteristic of a smooth Gaussian field's excursion set (Worsley
    et al., Hum. Brain Mapp. 4, 58, 1996).
    """
    widths, z = fits[0].widths, np.asarray(threshold)
    cells = sum(fit.residual.size for fit in fits) / np.sqrt(2 * (widths**2 + 1 / 12)).prod()
    polynomial = z if len(widths) == 2 else z**2 - 1
    return cells * polynomial * np.exp(-(z**2) / 2) / (2 * np.pi) ** ((len(widths) + 1) / 2)


def _reestimated(
    model: SpotModel, fits: list[FrameFit], overrides: Overrides, step: float
) -> SpotModel:
    allowed = false_peaks(fits, _THRESHOLDS) <= _FALSE_SHARE * max(_count(fits), 5)
    threshold = overrides.threshold or float(_THRESHOLDS[allowed.argmax() if allowed.any() else -1])
    if not _count(fits):
        noise = float(np.median([np.median(fit.noise) for fit in fits]))
        return replace(model, threshold=threshold, noise=noise)
    spots, quality, heights, variances, noise, elongations = (
        np.concatenate(column)
        for column in zip(
            *(
                (
                    f.spots,
                    f.quality,
                    f.heights,
                    f.variances,
                    f.at(f.noise, f.places),
                    f.elongations(),
                )
                for f in fits
            ),
            strict=True,
        )
    )
    # The brighter half shows the shape. Their scales are freed from the pull of the last model.
    clear = heights / noise >= np.median(heights / noise)
    errors = quality[clear, SCALE] * variances[clear]
    weight = (1 - errors / model.spread**2).clip(0.2, 1)
    scales = spots[clear, SCALE] / weight
    centre = float(np.median(scales))
    spread = (MAD_TO_DEVIATION * np.median(np.abs(scales - centre))) ** 2 - np.median(
        errors / weight
    )
    widths = np.array(model.widths)
    if overrides.diameter is None:
        widths = widths * np.exp(centre)
    if len(widths) == 3 and np.size(overrides.diameter) == 1:
        zz, yy, xx = np.median(np.diagonal(elongations[clear], axis1=1, axis2=2), axis=0)
        longer = np.clip((zz - (yy + xx) / 2) / 2, -0.7, 0.7)
        widths = widths * np.exp(
            longer * np.array([1, 0, 0] if overrides.diameter else [0.7, -0.3, -0.3])
        )
    # A fit absorbs this share of the noise under its spot.
    absorbed = min(0.31 / (fits[0].widths[-1] ** 2 + 1 / 12), 0.7) if len(widths) == 2 else 0.0
    gain = np.median(((quality[:, SCATTER] / (1 - absorbed) - noise**2) / heights)[clear])
    new = replace(
        model,
        widths=tuple(
            map(float, widths.clip(_NARROWEST, np.array(fits[0].residual.shape) * model.binning))
        ),
        spread=float(np.sqrt(max(spread, 0.07**2) + (centre**2 if overrides.diameter else 0))),
        threshold=threshold,
        noise=float(np.median(noise)),
        least_noise=max(_rounding_noise(model, step), _FAINTEST * float(np.median(heights))),
        gain=max(float(gain), 0.0),
    )
    if new.binning != model.binning:  # the noise of other blocks is not known
        return replace(new, noise=None, gain=0.0)
    return new


def _overlap_by_chance(fits: list[FrameFit]) -> float:
    """How many pairs of spots would make one peak, if they lay at random at their local density."""
    dimension = len(fits[0].widths)
    outer = 3 * _CHANCE_REACH
    within = _pairs_within(fits, [2 * _CHANCE_REACH / 1.5, outer])
    return float(
        (within[1] - within[0]) * _CHANCE_REACH**dimension / (outer**dimension - 4.0**dimension)
    )


def _close_pairs(fits: list[FrameFit]) -> Vector:
    return _pairs_within(fits, [_CHANCE_REACH])


def _pairs_within(fits: list[FrameFit], distances: list[float]) -> Vector:
    trees = [KDTree(fit.places / fit.widths) for fit in fits if len(fit.spots)]
    return sum(
        ((tree.count_neighbors(tree, distances) - tree.n) / 2 for tree in trees),
        np.zeros(len(distances)),
    )
