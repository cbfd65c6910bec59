"""`fit_flow`: the field of steps, the links and the tracks of one movie."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._compile import single_blas
from unpaired._errors import InputError, warn
from unpaired._progress import ProgressArgument, as_progress
from unpaired._workers import require_client
from unpaired.data.batches import Batches
from unpaired.flow.cautions import cautions
from unpaired.flow.chart import chart_batches
from unpaired.flow.coverage import Coverage
from unpaired.flow.inputs import Input, take_points, units_of
from unpaired.flow.law.alternatives import reaching
from unpaired.flow.law.misfit import compare_movies
from unpaired.flow.law.rounding import ROUNDED
from unpaired.flow.law.search import estimate_law
from unpaired.flow.motion import Motion
from unpaired.flow.movie import Movie, frames_of
from unpaired.flow.pairing.tracks import assign
from unpaired.flow.record import Facts, Record
from unpaired.flow.result import Flow
from unpaired.flow.tracking.linking import link_tracks
from unpaired.geometry.spaces import Space
from unpaired.reading.table import PointTable

_SAMPLE = 4000  # links that are kept for pictures
_FEW_POINTS = 30  # with fewer, even plain motion hardly beats chance


def fit_flow(
    points: PointTable | pd.DataFrame | Batches,
    lag: int = 1,
    space: Space | None = None,
    *,
    features: Sequence[str] | None = None,
    pixel_size: float | None = None,
    frame_time: float | None = None,
    seed: int | None = 0,
    client: Any = None,
    progress: ProgressArgument = None,
) -> Flow:
    """Fit smooth fields of the mean step and its covariance, and link the points.

    Args:
        points: a read table, `Batches`, or a DataFrame with the columns frame and x, y, z (one to
            three of them, or lon and lat). Rows that differ in `group` or `channel` share the
            field, but are never linked. Any tracks in the table are ignored.
        lag: the frame numbers that one step takes.
        space: `Torus` for periodic axes, `Sphere()` for longitude and latitude. Walls are found
            from the data.
        features: columns that help to tell particles apart, such as area or brightness. How steady
            each is comes from the data, so a useless one does no harm.
        pixel_size, frame_time: micrometres for each unit of the coordinates, and seconds for each
            frame. They scale velocity and diffusivity; places and steps keep the table's units.
        seed: of the sampling that gives ambiguous links their probabilities. The field depends
            neither on it nor on the order of the rows.
        client: a `distributed.Client`, on whose workers the frames are matched.

    Raises:
        InputError: if the frames show no motion that beats chance.
    """
    progress, rng = as_progress(progress), np.random.default_rng(seed)
    given = take_points(points, lag, space, features)
    units = units_of(points, given.space, pixel_size, frame_time)
    chart, flat = chart_batches(given.batches, given.space)
    movie, sources, targets = Movie.of(flat, chart.extent)
    rows = given.source_rows[sources], given.target_rows[targets]
    if given.feature_names:
        movie = replace(movie, features=(given.features[rows[0]], given.features[rows[1]]))
    frames = np.unique(frames_of(flat))
    with single_blas():
        found = estimate_law(movie, require_client(client), progress)
        if found is None:
            raise InputError(_no_motion(given))
        estimate, alternatives = found
        if estimate.movie is not movie:
            movie, given = estimate.movie, given._replace(caveats=(*given.caveats, ROUNDED))
        estimate.polish(progress)
        estimate.link(rng, progress)
        standing = [other for other in alternatives if other.stands]
        differing = list(filter(None, [compare_movies(estimate)]))
        distances = [other.distance for other in standing] + [each.distance for each in differing]
        streams = reaching(estimate.streams(), distances)
    motion = Motion(
        chart, streams, frames, flat.lag or 1, estimate.turnover.walls, estimate.persistence
    )

    best = assign(estimate.links)
    names = (sources, targets) if isinstance(points, Batches) else rows
    tracks = link_tracks(estimate, motion, rows, names, len(given.table), rng)
    some = best.take(rng.permutation(len(best.sources))[:_SAMPLE])
    sample = movie.sources[some.sources], some.steps, movie.times[some.sources] + frames[0]

    doubts = [other.warning() for other in standing[:1]] + [each.warning() for each in differing]
    total, said = (
        estimate.links.probabilities.sum(),
        (*given.caveats, *doubts, *cautions(estimate, frames[0])),
    )
    unmatched = float(1 - total / len(sources)), float(1 - total / len(targets))
    gain = estimate.gain / len(sources)
    record = Record(
        motion,
        Coverage.of(movie, estimate.linked()),
        given.table,
        given.others,
        given.dates,
        given.coordinates,
        tracks,
        np.column_stack(sample),
        units,
        Facts(
            unmatched,
            gain,
            bool(estimate.converged),
            estimate.uses_last_steps,
            said,
            rivals=tuple(dict.fromkeys(other.sentence() for other in alternatives)),
            appearance=estimate.appearance.describe(given.feature_names)
            if estimate.appearance
            else "",
        ),
    )
    progress("Linking", 1.0)
    for message in said:
        warn(message)
    return Flow(record)


def _no_motion(given: Input) -> str:
    batches, lag = given.batches, given.batches.lag or 1
    said = "no motion was found: the frames are no more alike than unrelated points would be. "
    if len(batches.sources) < _FEW_POINTS:
        return (
            said
            + f"Only {len(batches.sources)} points have a later frame. Give more points or frames."
        )
    gaps = np.diff(np.unique(given.table["frame"]))
    if lag > gaps.min():
        shorter = int(max(lag // gaps.min() // 4, 1) * gaps.min())
        return advice(said, "Try a shorter lag, such as ", Option("lag", shorter), ".")
    return said + (
        "A shorter lag would help, but this is the shortest: record with less time between frames "
        "or with fewer particles, and check that the frame column is the right one. For moves "
        "across much of the field, use fit."
    )
