"""`fit_diffusion`: populations of diffusing particles, from one fit over all lags."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._compile import single_blas
from unpaired._errors import InputError, warn
from unpaired._progress import ProgressArgument, as_progress
from unpaired._workers import require_client
from unpaired.diffusion.axes import AxisFits, compare_axes, first_scales
from unpaired.diffusion.concluding import conclude
from unpaired.diffusion.counting.recording import Recording
from unpaired.diffusion.counting.tally import CountingWindow, cut_patches
from unpaired.diffusion.describing import describe
from unpaired.diffusion.estimates import ModelUnits
from unpaired.diffusion.mixture.counts import Known
from unpaired.diffusion.mixture.model import MOST_POPULATIONS
from unpaired.diffusion.movies import LoadedMovies, load_movies
from unpaired.diffusion.pilot import settle
from unpaired.diffusion.result import Diffusion
from unpaired.diffusion.single_lags import SingleLags
from unpaired.diffusion.stage.drift import estimate_drift
from unpaired.diffusion.stage.voting import NEIGHBOURS
from unpaired.diffusion.survey import CountingPlan, Survey, count_pairs
from unpaired.geometry.spaces import Box, require_space
from unpaired.reading.spots import stated_pixel_size
from unpaired.reading.table import PointTable, caveats_of

_POPULATIONS = {"auto": None, "gaussian": 1, "anisotropic": 1, "separation": 1}
_POPULATIONS |= {"mixture": 2, "switching": 2}
_REACH = 6.0  # standard deviations of the longest steps, which leaves rings of background
_FEWEST_NEIGHBOURS = 12  # are searched, so that a faint fast population can still show
_STAGE = "Fitting all lags"


def fit_diffusion(
    points: PointTable | pd.DataFrame,
    lags: Sequence[int] | None = None,
    space: Any = None,
    model: str = "auto",
    *,
    paired_fraction: float | None = None,
    edges: str = "auto",
    pixel_size: float | None = None,
    frame_time: float | None = None,
    exposure: float | None = None,
    focal_depth: float | None = None,
    populations: int | None = None,
    conditions: Mapping[Hashable, Hashable] | Sequence[Hashable] | None = None,
    seed: int | None = 0,
    client: Any = None,
    progress: ProgressArgument = None,
) -> Diffusion:
    """Estimate diffusion from one or several movies, without linking.

    Pairs of points are counted by lag and distance. Their excess over chance is fitted, by Poisson
    likelihood, as Σₖ aₖ S(t) pₖ(r, t): each population's share, the chance to be seen again, and
    its law of steps. Free, confined, directed, switching and anomalous motion compete by the rule
    for rivals. The manual's page on diffusion gives each law.

    Args:
        points: from `read_points`, or a table with the columns frame and x, and any of y, z, time,
            group (or movie), condition and uncertainty.
        lags: in frames. By default the first four, and longer ones while particles last.
        space, paired_fraction, edges: as for `fit_displacement`.
        model: "auto" chooses the number of populations. "gaussian" fits one, "mixture" two, and
            "anisotropic" one with a D for each axis. "switching" takes it as known that two states,
            or three `populations`, exchange.
        pixel_size: micrometres for each unit of the coordinates. `space` is then in micrometres.
            By default, any that images state.
        frame_time: seconds for each frame. By default, the file's times, or else 1 frame.
        exposure: the time for which each frame collects light, in the result's time unit.
        focal_depth: the thickness of the slab in which particles are seen, in the result's
            length unit. Shares are then corrected for the fast ones that leave it.
        populations: their number, to fix it.
        conditions: a label for each movie, by its name or in sorted order.
        seed: for the resamples behind the spectrum.
        client: a Dask client, whose workers then count the pairs of the movies.
        progress: True to show it, or a function of a stage's name and the share that is done.
    """
    sizes = {"pixel size": pixel_size, "frame time": frame_time, "focal depth": focal_depth}
    _check(sizes, exposure, model, populations, paired_fraction, edges)
    space, report = require_space(space), as_progress(progress)
    require_client(client)
    report(_STAGE, 0.0)
    if isinstance(points, PointTable):
        points = points.on_plane()
    pixel_size = pixel_size or stated_pixel_size(points)
    movies = load_movies(points, lags, space, pixel_size, frame_time, conditions)
    known = _known(movies, exposure, focal_depth, paired_fraction)
    count, enclosed = populations or _POPULATIONS[model], isinstance(space, Box)
    with single_blas():
        scales = first_scales(movies.recording)
        patches = cut_patches(movies.recording, max(movies.lags))
        drift = estimate_drift(movies.recording.stretched(scales), patches)
        drift = drift._replace(path=drift.path / scales)
        report(_STAGE, 0.35)
        frames = movies.recording.pair(movies.lags)
        plan = CountingPlan(
            frames, patches, drift.path, drift.leverage, known, edges, enclosed, client
        )
        deviation = drift.spread * np.sqrt(max(frames.times.max() / drift.time, 1))
        axes = None
        if len(scales) > 1 and (drift.lopsided or scales.min() < 1 or model == "anisotropic"):
            axes = compare_axes(movies.recording, plan, deviation, scales, count)
        report(_STAGE, 0.5)
        survey = settle(_survey(movies.recording, plan, deviation, axes), more_lags=lags is None)
        report(_STAGE, 0.7)
        units = ModelUnits(survey.window.reach, movies.recording.step_time)
        conclusion = conclude(survey, units, count, seed, switching=model == "switching")
        single_lags = SingleLags(
            movies.recording,
            drift.path,
            np.unique(frames.lags).tolist(),
            space,
            model.replace("switching", "mixture"),
            count or 1,
            paired_fraction,
            edges,
        )
        result = describe(movies, conclusion, axes, single_lags, drift.error)
    if drift.flowing:
        warn(
            "most particles drift past the slowest ones, as in a flow over stuck particles. The "
            "drift that was removed is theirs, so the slowest seem to move more than they do."
        )
    for caveat in caveats_of(points):
        warn(caveat)
    report(_STAGE, 1.0)
    return result


def _survey(
    recording: Recording, plan: CountingPlan, deviation: float, axes: AxisFits | None
) -> Survey:
    """The pairs. If the axes differ, those of the two that agree, or of the axes' mean."""
    dimension = plan.path.shape[1]
    used, gates = np.arange(dimension), np.zeros(dimension)
    if axes:
        used = np.array((axes.differ and axes.agreeing) or used)
        deviation, gates = np.sqrt(np.mean(axes.deviations[used] ** 2)), axes.gates
        if axes.differ and not axes.agreeing:
            factors = deviation / axes.deviations
            recording, plan = recording.stretched(factors), plan._replace(path=plan.path * factors)
    reach = max(_REACH * deviation, recording.radius_of(_FEWEST_NEIGHBOURS, used))
    if len(used) == dimension:
        reach = min(reach, recording.radius_of(NEIGHBOURS))
    # An irrational factor keeps the nodes of a grid off the edges of the rings.
    return count_pairs(recording, plan, CountingWindow(used, reach * np.pi / 3.14, gates))


def _check(
    sizes: dict[str, Any], exposure: Any, model: str, populations: Any, paired: Any, edges: str
) -> None:
    for name, value in sizes.items():
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise InputError(f"the {name} is {value}. Give a positive number.")
    if exposure is not None and not (isinstance(exposure, Real) and float(exposure) >= 0):
        raise InputError(f"the exposure is {exposure}. Give a time from 0 to that of a frame.")
    if model == "nonparametric":
        raise InputError(
            advice(
                "diffusion needs a parametric model. Use ",
                Option("model", "auto"),
                ", which gives a spectrum too.",
            )
        )
    if model not in _POPULATIONS:
        raise InputError(f"model is {model!r}. Use one of {', '.join(_POPULATIONS)}.")
    if populations is not None and populations not in range(1, MOST_POPULATIONS + 1):
        raise InputError(f"populations is {populations!r}. Give 1 to {MOST_POPULATIONS}.")
    if model == "switching" and populations not in (None, 2, 3):
        raise InputError(f"populations is {populations!r}, but switching needs 2 or 3.")
    if paired is not None and not (isinstance(paired, Real) and 0 < float(paired) <= 1):
        raise InputError(f"the paired fraction is {paired!r}. Give a share above 0 and up to 1.")
    if edges not in ("auto", "open", "walls"):
        raise InputError(f"edges is {edges!r}. Use 'auto', 'open' or 'walls'.")


def _known(
    movies: LoadedMovies, exposure: float | None, focal_depth: float | None, paired: float | None
) -> Known:
    recording = movies.recording
    shortest = np.diff(recording.times)[np.diff(recording.movie) == 0].min() * recording.step_time
    if exposure and exposure > 1.05 * shortest:
        raise InputError(
            f"the exposure is {exposure:g}, but frames are only {shortest:g} {movies.time_unit} "
            "apart. Give the exposure in that unit, or give the frame time too."
        )
    if focal_depth and len(movies.axes) == 3:
        warn("the points have three coordinates, so their own depth replaces the focal depth.")
        focal_depth = None
    return Known(exposure and exposure / recording.step_time, focal_depth, paired, movies.errors)
