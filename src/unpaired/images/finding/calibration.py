"""Learning a movie's `SpotModel` from a sample of its frames."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from unpaired._types import Matrix, Vector
from unpaired.images.finding.checks import WHITE, content_of, explains_all, false_peaks, is_confused
from unpaired.images.finding.detection import MAD_TO_DEVIATION, FrameFit, SpotModel
from unpaired.images.finding.gaussians import SCALE, SCATTER
from unpaired.images.finding.scales import SpotGuess, depth_of, strongest_scale, vote_on_scale

WIDTHS_IN_DIAMETER = 4.0  # the diameter at which a Gaussian has fallen to 1/e²
_USUAL_WIDTH = 1.3  # pixels: tried if scale space shows nothing
_NARROWEST = 0.35  # pixels: the place of a narrower spot cannot be told within its pixel
_LEAST_SPREAD = 0.07  # of the logarithms of widths
_FALSE_SHARE = 0.002  # of the spots, that noise alone may give
_THRESHOLDS = np.arange(40, 70) / 10
_FAINTEST = 0.005  # of a typical spot's signal: the noise assumed in images that show none
_DECILE = 1.2816  # of the normal distribution
_SPARSE = 0.1  # the share of an image that spots cover
_PASSES = 6
_ENOUGH_SPOTS = 500  # to estimate widths from
_CLOSE, _NEAR = 3.0, (4.0, 9.0)  # widths: two spots make one peak; a ring that gives their density
_PREFERRED = ("texture", "spikes", "noise")
_CLIPPED = 0.7  # of the pixels, or fewer, are above the lowest value if the background was cut off
_TOO_CLOSE = 1.5  # times the close pairs of random places; more are halves of single spots


class Overrides(NamedTuple):
    """The user's word on the spots, as `locate` takes it."""

    diameter: float | Sequence[float] | None = None
    threshold: float | None = None
    polarity: str | None = None
    labels: bool | None = None


def calibrate(frames: Sequence[Matrix], overrides: Overrides, step: float) -> tuple[SpotModel, str]:
    """The model of the first guess that leads to real spots, and what the frames show with it.

    Args:
        step: the difference between neighbouring grey levels, or 0.
    """
    tried: list[tuple[SpotModel, str]] = []
    floor = max(step / 12**0.5, _clipped_noise(frames))
    for guess in _guesses(frames, overrides):
        widths = _first_widths(frames, guess, overrides.diameter)
        threshold = overrides.threshold or SpotModel.threshold
        model = SpotModel(
            guess.sign, widths, threshold=threshold, least_noise=floor, packed=guess.packed
        )
        settled, fits = _settled(frames, model, overrides, floor)
        content = content_of(fits, frames)
        if guess.packed and content == "spots" and fits[0].coverage < _SPARSE:
            content = "texture"  # a few of its humps: spots this sparse would have won the vote
        if not (tried or guess.packed) and is_confused(fits):
            crowd = replace(model, packed=True, white=True, splits=True)
            crowd, crowd_fits = _settled(frames[:1], crowd, overrides, floor)
            if explains_all(crowd, crowd_fits):
                return crowd, "spots"
        if content == "spots":
            return settled, content
        if content == "noise":  # a few peaks of noise teach nothing
            settled = replace(model, threshold=_threshold(fits, 0, overrides))
        tried.append((settled, content))
    return min(tried[::-1], key=lambda result: _PREFERRED.index(result[1]))


def _clipped_noise(frames: Sequence[Matrix]) -> float:
    """The noise of images whose background was cut off: the height of its lone pixels.

    What is left of such noise is spikes on a flat ground, which a median takes for no noise.
    """
    heights, lit = [], 0
    for frame in frames:
        is_lit = frame > frame.min()
        if np.count_nonzero(is_lit) < _CLIPPED * frame.size:
            beside = is_lit[..., :-2, 1:-1] | is_lit[..., 2:, 1:-1]
            beside |= is_lit[..., 1:-1, :-2] | is_lit[..., 1:-1, 2:]
            heights.append(frame[..., 1:-1, 1:-1][is_lit[..., 1:-1, 1:-1] & ~beside] - frame.min())
        lit += int(np.count_nonzero(is_lit))
    lone = np.concatenate([np.empty(0), *heights])
    # Hot pixels are rarer. The upper fifth of a Gaussian's tail starts near its root mean square.
    is_noise = len(lone) > max(0.02 * lit, 50) or len(lone) > 0.003 * len(frames) * frames[0].size
    return float(np.quantile(lone, 0.8)) if is_noise else 0.0


def _guesses(frames: Sequence[Matrix], overrides: Overrides) -> Iterator[SpotGuess]:
    signs = {"bright": [1], "dark": [-1], None: [1, -1]}[overrides.polarity]
    if overrides.diameter is None:
        yield from [guess for guess in vote_on_scale(frames) if guess.sign in signs][:1]
        yield from (guess for guess in strongest_scale(frames[0]) if guess.sign in signs)
        yield SpotGuess(_USUAL_WIDTH, signs[0], 0.0)
        return
    width = float(np.ravel(overrides.diameter)[-1] / WIDTHS_IN_DIAMETER)
    if overrides.polarity is None:
        near = [g for g in vote_on_scale(frames) if width / 2 < g.width < 2 * width]
        signs = signs[:: near[0].sign if near else 1]
    yield from (SpotGuess(width, sign, 0.0) for sign in signs)


def _first_widths(
    frames: Sequence[Matrix], guess: SpotGuess, diameter: float | Sequence[float] | None
) -> tuple[float, ...]:
    given = [guess.width] if diameter is None else np.ravel(diameter) / WIDTHS_IN_DIAMETER
    if len(given) > 1:
        return tuple(map(float, given))
    guess = guess._replace(width=float(given[0]))
    return (*([depth_of(frames, guess)] if frames[0].ndim == 3 else []), guess.width, guess.width)


def _settled(
    frames: Sequence[Matrix], model: SpotModel, overrides: Overrides, floor: float
) -> tuple[SpotModel, list[FrameFit]]:
    """Fit the sample and re-estimate the model from its spots, until the widths settle.

    Then spots that are not round are split, if that gives about as many close pairs as chance
    would. Far more mean that single particles are oblong, or blurred by their motion.
    """
    for attempt in range(_PASSES):
        fits = _fit_some(frames, model)
        before, model = model, _reestimated(fits, overrides, floor)
        is_settled = np.allclose(before.widths, model.widths, rtol=0.05 if attempt else 0)
        if not _count(fits) or (is_settled and before.binning == model.binning):
            break
    if model.splits or not _count(fits):
        return model, fits
    split = _fit_some(frames, replace(model, splits=True))
    close, expected = _close_pairs(split)
    if close <= _TOO_CLOSE * expected + 3 * np.sqrt(expected) and _count(split):
        return _reestimated(split, overrides, floor), split
    return model, fits


def _fit_some(frames: Sequence[Matrix], model: SpotModel) -> list[FrameFit]:
    fits: list[FrameFit] = []
    for frame in frames:
        if _count(fits) < _ENOUGH_SPOTS:
            fits.append(FrameFit(frame, model))
    return fits


def _count(fits: list[FrameFit]) -> int:
    return sum(len(fit.spots) for fit in fits)


def _close_pairs(fits: list[FrameFit]) -> tuple[float, float]:
    """The pairs that make one peak, and as many as spots at random at their local density would."""
    radii, counts = np.array([_CLOSE, *_NEAR]), np.zeros(3)
    for fit in fits:
        tree = KDTree(fit.places / fit.widths)
        counts += (tree.count_neighbors(tree, radii) - tree.n) / 2
    volumes = radii ** len(fits[0].widths)
    return counts[0], (counts[2] - counts[1] + 1) * volumes[0] / (volumes[2] - volumes[1])


def _threshold(fits: list[FrameFit], count: int, overrides: Overrides) -> float:
    """The lowest at which noise gives next to none of the spots."""
    allowed = false_peaks(fits, _THRESHOLDS) <= _FALSE_SHARE * max(count, 5)
    z = float(_THRESHOLDS[allowed.argmax() if allowed.any() else -1])
    # Skewed noise, as of a few amplified photons, reaches further (Cornish and Fisher's expansion).
    return overrides.threshold or round(z + _skewness(fits) * (z**2 - 1) / 6, 1)


def _skewness(fits: list[FrameFit]) -> float:
    """That of the matched filter's response to uncorrelated noise, from the pixels' deciles."""
    fit = fits[0]
    is_noise = fit.correlation < WHITE and fit.coverage < _SPARSE  # and not more, fainter spots
    if not is_noise or np.median(fit.roughness) <= fit.model.least_noise:
        return 0.0
    low, middle, high = np.quantile(
        np.concatenate([f.noise_sample() for f in fits]), [0.1, 0.5, 0.9]
    )
    of_pixels = 6 / _DECILE * (high + low - 2 * middle) / max(high - low, 1e-30)
    averaging = np.sqrt(2 / 3 / np.sqrt(np.pi * (fit.widths**2 + 1 / 12))).prod()
    return max(float(of_pixels * averaging), 0.0)


def _reestimated(fits: list[FrameFit], overrides: Overrides, floor: float) -> SpotModel:
    model = fits[0].model
    threshold = _threshold(fits, _count(fits), overrides)
    if not _count(fits):
        return replace(model, threshold=threshold)
    heights = np.concatenate([fit.heights for fit in fits])
    noise = np.concatenate([fit.noise_at(fit.places) for fit in fits])
    energies = np.concatenate([fit.energies for fit in fits])
    # Each spot counts as in the vote, so that a few real ones outweigh many that barely pass.
    votes = np.log(np.maximum(np.sqrt(energies) / (threshold * noise), 1.01)) ** 2
    # Far wider ones are pieces of the background, such as a cell's rim.
    votes *= np.exp(-4 * np.concatenate([fit.spots[:, SCALE].clip(0) for fit in fits]) ** 2)
    median = partial(_weighted_median, weights=votes)
    widths, spread = _shape(fits, median, overrides.diameter)
    # A fit absorbs this share of the noise under its spot: the mean leverage of four parameters.
    absorbed = min(0.31 / (fits[0].widths[-1] ** 2 + 1 / 12), 0.7) if len(widths) == 2 else 0.0
    scatter = np.concatenate([fit.quality[:, SCATTER] for fit in fits]) / (1 - absorbed)
    faintest = _FAINTEST * median(energies) ** 0.5
    has_noise = np.median(fits[0].roughness) > max(3 * floor, 0.02 * faintest)
    new = replace(
        model,
        widths=tuple(widths.tolist()),
        spread=spread,
        threshold=threshold,
        start=median(np.concatenate([fit.noise_ratios() for fit in fits])),
        least_noise=floor if has_noise else max(floor, faintest),
        gain=max(median((scatter - noise**2) / heights), 0.0),
    )
    return new if new.binning == model.binning else replace(new, start=None, gain=0.0)


def _weighted_median(values: Vector, weights: Vector) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]])


def _shape(
    fits: list[FrameFit],
    median: Callable[[Vector], float],
    diameter: float | Sequence[float] | None,
) -> tuple[Vector, float]:
    """The typical widths of the spots, and the spread of their logarithms."""
    model = fits[0].model
    errors = np.concatenate([fit.quality[:, SCALE] * fit.variances for fit in fits])
    weights = (1 - errors / model.spread**2).clip(0.2, 1)  # of the data, against the last model
    scales = np.concatenate([fit.spots[:, SCALE] for fit in fits]) / weights
    centre = median(scales)
    variance = (MAD_TO_DEVIATION * median(np.abs(scales - centre))) ** 2
    variance = max(variance - median(errors / weights), _LEAST_SPREAD**2)
    change = np.full(len(model.widths), centre if diameter is None else 0.0)
    excess = np.concatenate([fit.elongations() for fit in fits])
    longer = np.array([median(excess[:, axis, axis]) / 2 for axis in range(len(change))])
    if diameter is None:  # the optics or the camera may stretch all spots along one axis
        change += (longer - longer.mean()).clip(-0.5, 0.5)
    elif len(change) == 3 and np.size(diameter) == 1:
        change[0] += np.clip(longer[0] - longer[1:].mean(), -0.7, 0.7)
    sides = np.multiply(fits[0].residual.shape, model.binning)
    widths = (model.widths * np.exp(change)).clip(_NARROWEST, sides / 2)
    return widths, float(np.sqrt(variance + (diameter is not None) * centre**2))
