"""`colocalize_channels`: every pair of three or more channels."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from unpaired._advice import advice
from unpaired._errors import InputError, warn
from unpaired._progress import Progress, ProgressArgument, as_progress
from unpaired.colocalization.fitting import fitter
from unpaired.colocalization.result import Colocalization
from unpaired.inference.estimates import quantities_of
from unpaired.reading.channels import split_channels
from unpaired.reading.table import PointTable

_ESTIMATES = ("paired_fraction_a", "paired_fraction_b", "distance", "error")


@dataclass(frozen=True, eq=False, repr=False)
class ChannelPairs:
    """The colocalization of each two channels.

    Attributes:
        results: by the names of the two. A pair that could not be compared is left out.
    """

    results: Mapping[tuple[Hashable, Hashable], Colocalization]

    def to_frame(self) -> pd.DataFrame:
        """A row for each pair, with the ends of each estimate's interval.

        `adjusted_p_value` allows for the number of pairs, by Holm's method.
        """
        rows = [
            {"a": a, "b": b, "count_a": result.counts[0], "count_b": result.counts[1]}
            | {"p_value": result.p_value}
            | {
                name + end: value
                for name in _ESTIMATES
                for end, value in zip(
                    ("", "_low", "_high"), quantities_of(result)[name], strict=True
                )
            }
            for (a, b), result in self.results.items()
        ]
        table = pd.DataFrame(rows)
        ordered = table["p_value"].sort_values()
        adjusted = (ordered * np.arange(len(table), 0, -1)).cummax().clip(upper=1)
        table.insert(5, "adjusted_p_value", adjusted)
        return table

    def __repr__(self) -> str:
        return self.to_frame().to_string(index=False)

    def _repr_html_(self) -> str:
        return str(self.to_frame().to_html(index=False, float_format="{:.4g}".format))


def colocalize_channels(
    channels: Any, space: Any = None, *, progress: ProgressArgument = None, **options: Any
) -> ChannelPairs:
    """Run `colocalize` on each two of several channels.

    Args:
        channels: a table with a channel column, such as from `read_points`; or a dict or list of
            channels, each as `colocalize` takes it.
        space: a `Box` or `Torus`. By default the field is the box that the points fill.
        progress: True to show it, or a function of a stage's name and the share of it that is done.
        **options: the other arguments of `colocalize`, which apply to every pair.
    """
    named, show = _named(channels), as_progress(progress)
    fit, results, refusals = fitter(next(iter(named.values())), space, **options), {}, []
    pairs = list(combinations(named, 2))
    for done, (a, b) in enumerate(pairs):
        which = f"with {a} as A and {b} as B, "
        try:
            results[a, b] = fit(named[a], named[b], partial(_overall, show, done, len(pairs)))
        except InputError as error:
            refusals.append(advice(which, error))
            continue
        for message in results[a, b].warnings:
            warn(advice(which, message))
    if not results:
        raise InputError(refusals[0])
    for message in refusals:
        warn(advice(message, " That pair is left out."))
    return ChannelPairs(results)


def _overall(show: Progress, done: int, count: int, stage: str, share: float) -> None:
    show("Pairing", (done + share) / count)


def _named(channels: Any) -> Mapping[Any, Any]:
    if isinstance(channels, PointTable) and "channel" in channels._table:
        channels = split_channels(channels)
    elif isinstance(channels, pd.DataFrame) and "channel" in channels:
        channels = dict(iter(channels.groupby("channel")))
    elif isinstance(channels, Sequence) and not isinstance(channels, str):
        channels = dict(enumerate(channels))
    if not isinstance(channels, Mapping) or len(channels) < 2:
        raise InputError(
            "there are fewer than two channels. Give a table with a channel column, or a dict or "
            "list of channels."
        )
    return channels
