"""`colocalize`: whether two colours pair up, how often and how closely."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from unpaired._advice import Option, advice
from unpaired._errors import InputError, warn
from unpaired._progress import Progress, ProgressArgument, as_progress
from unpaired._types import Matrix
from unpaired.colocalization import findings
from unpaired.colocalization.channels import Channels, prepare_channels, were_located
from unpaired.colocalization.clouds import possible_pairs
from unpaired.colocalization.explanations import explain
from unpaired.colocalization.molecules.gathering import Molecules
from unpaired.colocalization.pairing import FittedPairs, fit_pairs
from unpaired.colocalization.regions.labelling import user_regions
from unpaired.colocalization.result import Colocalization
from unpaired.inference.rivals import spanning


def colocalize(
    a: Any,
    b: Any,
    space: Any = None,
    *,
    imaging: str = "auto",
    merge_radius: float | None = None,
    mask: Any = None,
    outlines: Any = None,
    mask_pixel: float = 1.0,
    mask_z_step: float | None = None,
    mask_z_origin: float | None = None,
    progress: ProgressArgument = None,
) -> Colocalization:
    """Estimate how two channels pair up one to one, beyond the structure that they share.

    A molecule of the sparser channel has a partner with the chance p, at::

        y = M x + offset + (a distance in a random direction) + Gaussian error,

    where M is the turn, scale and shear between the channels. All other molecules are chance
    neighbours, as dense at each distance as each channel is about itself. The likelihood is summed
    over one-to-one matchings by belief propagation. The manual's page on colocalization has the
    whole model, with the rivals of pairing: shared clusters, repeats and cross-talk.

    Args:
        a: the first channel. It is from `read_points`, an (n, d) array, or a table with the
            columns x, y and, if any, z, frame, uncertainty and group (which tells images apart).
        b: the second channel.
        space: a `Box` or `Torus`. By default the field is the box that the points fill.
        imaging: "together" pairs points within a frame. "sequential" joins each channel's frames.
            "auto" takes "together" if the channels pair more within a frame than across frames,
            or if they share frames and their molecules move.
        merge_radius: localizations this close are one molecule. By default it is five localization
            errors, if a channel shows repeats; 0 treats every localization as a molecule.
        mask: an image of the regions to use, indexed [y, x] or [z, y, x], or its file. It is 0
            outside them. Points pair only within one value, so labels keep touching cells apart.
        outlines: the regions as a list of (n, 2) polygons, a table with the columns x, y and
            region, or a file. Either this or `mask` may be a dict with an entry for each group.
        mask_pixel: the length of a pixel of the mask or the outlines, in the points' unit.
        mask_z_step: from one slice of a 3D mask to the next. By default it is `mask_pixel`.
        mask_z_origin: the z at which its first slice begins. By default it is 0.
        progress: True to show it, or a function of a stage's name and the share of it that is done.
    """
    fit = fitter(
        a, space, imaging, merge_radius, mask, outlines, mask_pixel, mask_z_step, mask_z_origin
    )
    result = fit(a, b, as_progress(progress))
    for message in result.warnings:
        warn(message)
    return result


def fitter(
    example: Any,
    space: Any,
    imaging: str = "auto",
    merge_radius: float | None = None,
    mask: Any = None,
    outlines: Any = None,
    mask_pixel: float = 1.0,
    mask_z_step: float | None = None,
    mask_z_origin: float | None = None,
) -> Callable[[Any, Any, Progress], Colocalization]:
    """Check the options and read the regions once, for any channels like the `example`."""
    if imaging not in ("auto", "together", "sequential"):
        raise InputError(
            advice(
                Option("imaging", imaging), " is unknown. Use 'auto', 'together' or 'sequential'."
            )
        )
    if merge_radius is not None and not (
        isinstance(merge_radius, Real) and 0 <= float(merge_radius) < np.inf
    ):
        raise InputError(f"the merge radius is {merge_radius}. Give a length, zero or more.")
    centred = were_located(example)
    regions = user_regions(mask, outlines, mask_pixel, mask_z_step, mask_z_origin, centred)

    def fit(a: Any, b: Any, progress: Progress) -> Colocalization:
        return _fit(prepare_channels(a, b, space, regions), imaging, merge_radius, progress)

    return fit


def _fit(
    channels: Channels, imaging: str, radius: float | None, progress: Progress
) -> Colocalization:
    progress("Finding molecules", 0.0)
    explanation = explain(channels.a, channels.b, imaging, radius)
    progress("Pairing", 0.3)
    detection, as_repeats = explanation.detection, None
    pairs = fit_pairs(detection, channels.grid, progress)
    shares = findings.paired_shares(pairs, explanation.stray_doubt)
    if explanation.as_repeats:
        as_repeats = fit_pairs(explanation.as_repeats, channels.grid, as_progress(None))
        others = findings.paired_shares(as_repeats, 0.0)
        shares = [spanning(own, [other]) for own, other in zip(shares, others, strict=True)]
    progress("Pairing", 1.0)

    quantities, distances = findings.pair_quantities(pairs, channels)
    quantities = {"paired_fraction_a": shares[0], "paired_fraction_b": shares[1], **quantities}
    a, b, occupied = detection.a, detection.b, _occupied(pairs, channels)
    return Colocalization(
        quantities,
        detection.evidence.p_value,
        "together" if a.by_frame else "sequential",
        (a.radius, b.radius),
        (len(a.once), len(b.once)),
        findings.repeats_text(a, b),
        findings.displacement_law(pairs, channels, quantities),
        occupied,
        tuple(findings.notes_on(explanation, pairs, channels)),
        (*findings.warnings_on(pairs, as_repeats, occupied), *channels.warnings),
        distances,
        (_first_image(a, channels), _first_image(b, channels)),
        "affine" if pairs.fit.law.registered else "offset",
        explanation.strays,
        detection.evidence.reach,
        findings.undecided_text(as_repeats) if as_repeats else None,
    )


def _occupied(pairs: FittedPairs, channels: Channels) -> float:
    """The density of an even spread over the field, as a share of that about a typical molecule."""
    sources, targets = pairs.detection.sources.cloud, pairs.detection.targets.cloud
    even = possible_pairs(sources, targets) / len(sources) * channels.regions / targets.field.volume
    return float(min(even / (pairs.density + 1e-300), 1.0))


def _first_image(side: Molecules, channels: Channels) -> Matrix:
    return side.cloud.points[side.images < side.images.min() + channels.regions]
