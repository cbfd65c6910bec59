"""Everything that `unpaired fit` reports, from one call."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from unpaired._advice import Option, advice
from unpaired._digits import interval_text
from unpaired._errors import InputError, warn
from unpaired._progress import Progress
from unpaired.data.batches import Batches, layout_of
from unpaired.inference.estimates import quantity
from unpaired.transfer.fitting import fit
from unpaired.transfer.operator.findings import finding, remarks
from unpaired.transfer.operator.markov import transition_matrix
from unpaired.transfer.operator.sets import Sets, suggest_count
from unpaired.transfer.operator.spectrum import measured_order
from unpaired.transfer.operator.transfer_operator import TransferOperator, parts_of
from unpaired.transfer.validation.bootstrap import Uncertainty, bootstrap
from unpaired.transfer.validation.dependence import dependence_test
from unpaired.transfer.validation.markovianity import chapman_kolmogorov, implied_timescales

_SMALL_SET = 0.02


@dataclass(frozen=True, eq=False)
class Analysis:
    """A fit with its sets, its error bars if any, and its checks across lags if any."""

    batches: Batches
    operator: TransferOperator
    sets: Sets
    uncertainty: Uncertainty | None
    timescales: pd.DataFrame | None
    chapman_kolmogorov: pd.DataFrame | None

    @property
    def found_structure(self) -> bool:
        """Whether the targets depend on the sources at all."""
        return parts_of(self.operator).record.found_structure

    def finding(self) -> list[str]:
        """The result in plain words, a paragraph each."""
        said = [finding(parts_of(self.operator).record, self.operator.singular_values(10))]
        if not self.found_structure:
            return [
                *said,
                "The sets and pictures below show noise. More batches or a shorter lag may help.",
            ]
        masses, stays = (
            ", ".join(f"{v:.0%}" for v in part) for part in (self.sets.masses, self.sets.coherence)
        )
        said.append(
            f"Split into {len(self.sets)} sets, they hold {masses} of the particles and keep "
            f"{stays} of their own over one lag."
        )
        if self.uncertainty is not None:
            second = self.operator.singular_values(2)[1], *self.uncertainty.singular_values(2)[1]
            said[-1] += f" The second singular value is {interval_text(*second)}."
        return [*said, *self._slowest(), *remarks(parts_of(self.operator).model)]

    def _slowest(self) -> list[str]:
        """The slowest timescale, if it was measured for a process in equilibrium."""
        model, operator = parts_of(self.operator).model, self.operator
        if self.uncertainty is None or model.measurement is None or model.moduli is None:
            return []
        if not model.measurement.reversible[measured_order(model.moduli[-1])[1]]:
            return []
        time = quantity(operator.timescales(1)[0], *self.uncertainty.timescales(1)[0])
        values = ", ".join(
            f"{value:.3f}" for value in abs(operator.eigenvalues(len(self.sets))[1:])
        )
        unit = "frames" if operator.lag else "lags"
        return [f"The slowest timescale is {time.text(unit)}. Eigenvalues after 1: {values}."]

    def spectrum(self) -> pd.DataFrame:
        """The leading values, with their intervals if there are any."""
        table = self.operator.to_frame(8)
        if "eigenvalue" in table:
            values = table.pop("eigenvalue").to_numpy()
            table = table.assign(
                eigenvalue=np.abs(values), eigenvalue_angle=np.angle(values, deg=True)
            )
        if self.uncertainty is not None:
            for name, rows in self.uncertainty.to_frame(8).groupby("quantity"):
                for end in ("high", "low"):
                    ends = table["mode"].map(rows.set_index("mode")[end]).fillna(np.inf)
                    table.insert(list(table).index(name) + 1, f"{name}_{end}", ends)
        return table

    def labelled_points(self, axes: Sequence[str]) -> pd.DataFrame:
        """A row for every source and target, with its sets."""
        batches, operator, tables = self.batches, self.operator, []
        # Most points of a movie are on both sides, and these two columns are the same on either.
        both = pd.DataFrame(np.vstack([batches.sources, batches.targets]))
        place = both.groupby(list(both), sort=False).ngroup().to_numpy()
        places = both.to_numpy()[np.unique(place, return_index=True)[1]]
        metastable = operator.metastable_sets(len(self.sets)).label_source(places)
        density = operator.stationary_density(places)
        for side, points, sizes, at in (
            ("source", batches.sources, batches.source_sizes, place[: len(batches.sources)]),
            ("target", batches.targets, batches.target_sizes, place[len(batches.sources) :]),
        ):
            columns: dict[str, Any] = {
                "side": side,
                "batch": np.repeat(np.arange(len(batches)), sizes),
            }
            if batches.lag is not None:
                columns["frame"] = np.repeat(
                    layout_of(batches).frames + (side == "target") * batches.lag, sizes
                )
            labels = {"set": getattr(self.sets, f"label_{side}")(points)}
            if self.uncertainty is not None:
                labels["stability"] = getattr(self.uncertainty, f"{side}_stability")(points)
            labels["metastable_set"] = metastable[at]
            labels["stationary_density"] = density[at]
            tables.append(
                pd.concat(
                    [
                        pd.DataFrame(columns),
                        pd.DataFrame(points, columns=axes),
                        pd.DataFrame(labels),
                    ],
                    axis=1,
                )
            )
        return pd.concat(tables, ignore_index=True)

    def pairings(self, frame: int, axes: Sequence[str]) -> pd.DataFrame:
        """The likely pairs of the batches that start at a frame."""
        tables = []
        for index in np.flatnonzero(layout_of(self.batches).frames == frame):
            x, y = self.batches[int(index)]
            chances = self.operator.pairing_probabilities(x, y)
            i, j = np.nonzero(chances > 1e-3)
            names = [f"{side}_{axis}" for side in ("source", "target") for axis in axes]
            tables.append(
                pd.DataFrame(np.hstack([x[i], y[j]]), columns=names).assign(
                    batch=index, probability=chances[i, j]
                )
            )
        return pd.concat(tables)

    def markov_model(self) -> dict[str, Any]:
        """The arrays of the Markov chain on the source anchors."""
        return {
            "transition_matrix": transition_matrix(parts_of(self.operator).model),
            "states": self.operator.anchors[0],
        }


def analyse(
    batches: Batches,
    options: Mapping[str, Any],
    sets: int | None,
    resamples: int,
    lags: Sequence[int],
    at_lag: Callable[[int], Batches] | None,
    progress: Progress,
) -> Analysis:
    """Fit with `options`, test, resample, and fit at the other `lags`."""
    if batches.lag and any(lag % batches.lag for lag in lags):
        raise InputError(
            advice(
                f"the lags to check are {list(lags)}. Give multiples of ",
                Option("lag", batches.lag),
                ".",
            )
        )
    others = [_at(lag, at_lag) for lag in sorted(set(lags) - {batches.lag}) if at_lag]
    operator = fit(batches, **options, progress=progress)
    if not operator.stopped_early:
        model, recipe, record = parts_of(operator)
        p_value = dependence_test(batches, recipe.spaces, seed=options["seed"])
        operator = TransferOperator(model, recipe, replace(record, p_value=p_value))
    for warning in operator.warnings:
        warn(warning)
    count = sets or suggest_count(operator.singular_values(10))[0]
    partition, uncertainty = operator.coherent_sets(count), None
    model, _, record = parts_of(operator)
    # Measured values tell a rare state from strays themselves.
    if record.found_structure and model.moduli is None and partition.masses.min() < _SMALL_SET:
        warn(
            advice(
                f"one set holds only {partition.masses.min():.1%} of the points. It is a rare "
                "state or a few stray particles; to see the others, try ",
                Option("sets", count + 1),
                ".",
            )
        )
    if resamples:
        try:
            shared = {
                "seed": options["seed"],
                "memory": options.get("memory"),
                "client": options.get("client"),
                "progress": progress,
            }
            uncertainty = bootstrap(operator, batches, resamples=resamples, sets=count, **shared)
        except InputError as error:
            warn(advice("there are no intervals: ", error))
    if not others:
        return Analysis(batches, operator, partition, uncertainty, None, None)
    fits = [operator]
    for number, other in enumerate(others):
        progress("Checking other lags", number / len(others))
        fits.append(fit(other, **options))
    return Analysis(
        batches,
        operator,
        partition,
        uncertainty,
        implied_timescales(fits),
        chapman_kolmogorov(fits, count),
    )


def _at(lag: int, at_lag: Callable[[int], Batches]) -> Batches:
    try:
        return at_lag(lag)
    except InputError:
        raise InputError(
            advice(f"no two frames are {lag} apart. Leave {lag} out of ", Option("check_lags"), ".")
        ) from None
