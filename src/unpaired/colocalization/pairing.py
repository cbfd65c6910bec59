"""From two channels of molecules to the fitted law of their pairs."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from unpaired._progress import Progress
from unpaired._types import Indices, Vector
from unpaired.colocalization.clouds import lengths_of
from unpaired.colocalization.molecules.gathering import Molecules
from unpaired.colocalization.pairs.chance import (
    ChanceProfile,
    chance_profile,
    crowding,
    local_levels,
)
from unpaired.colocalization.pairs.distances import LawSearch, PartnerFit, window_law
from unpaired.colocalization.pairs.evidence import PairEvidence, find_evidence
from unpaired.colocalization.pairs.likelihood import NearPairs
from unpaired.colocalization.pairs.neighbourhood import Neighbourhood, Sides
from unpaired.colocalization.pairs.partners import PartnerLaw
from unpaired.colocalization.pairs.registration import Registration, levers, warp_steps, warped
from unpaired.colocalization.pairs.uncertainty import LawUncertainty
from unpaired.colocalization.pixels import PixelGrid
from unpaired.geometry.balls import ball_volumes
from unpaired.inference.misfit import Misfit

_SEARCH_SOURCES = 8000  # choose the law; all then refine it
_RUN = 500  # neighbouring sources that are sampled together, since they compete for targets
_BESIDE = 3.0  # of the partners' reach: the ring out to here shows how crowded a source is
_AT_ONCE = 100_000  # sources whose neighbours are held in memory


class Detection(NamedTuple):
    """The molecules of both channels, and the test of whether they pair.

    Pairs are followed from the sparser channel, the source. If that is B, they are `swapped`.
    """

    a: Molecules
    b: Molecules
    swapped: bool
    sides: Sides
    evidence: PairEvidence

    @property
    def sources(self) -> Molecules:
        """The sparser channel."""
        return self.b if self.swapped else self.a

    @property
    def targets(self) -> Molecules:
        """The denser channel."""
        return self.a if self.swapped else self.b


class StandingLaw(NamedTuple):
    """A rival that has not lost. Beside the reported law it pairs `more`, and is `behind`."""

    law: PartnerLaw
    more: float
    behind: float


class FittedPairs(NamedTuple):
    """The law from the sources to the targets, with what is known about it.

    Attributes:
        uncertainty: None if there is no pairing.
        rivals: the other laws that have not lost.
        limit: the law with a nearest distance of 0 raised as far as it can go.
        density: of the targets about a typical source.
        most: the highest paired share that the likelihood leaves open, if there is no pairing.
        unshared: the paired share if fine clustering is not shared, or 0 if that changes nothing.
    """

    detection: Detection
    fit: PartnerFit
    uncertainty: LawUncertainty | None
    rivals: tuple[StandingLaw, ...]
    limit: PartnerLaw
    misfit: Misfit
    near: Neighbourhood
    profile: pd.DataFrame
    density: float
    most: float
    unshared: float


def detect_pairs(a: Molecules, b: Molecules, known: Registration | None = None) -> Detection:
    """Test for pairing. A registration from A to B may be `known` from other data."""
    swapped = len(a.cloud) > len(b.cloud)
    sources, targets = (b, a) if swapped else (a, b)
    once, cores = (sources.once, targets.once), (sources.core, targets.core)
    known = known.reversed() if known and swapped else known
    sides = Sides(sources.cloud, targets.cloud, once, cores, targets.elsewhen, known)
    return Detection(a, b, swapped, sides, find_evidence(sides))


def fit_pairs(detection: Detection, grid: PixelGrid, progress: Progress) -> FittedPairs:
    """Fit the law of the pairs, or else find how many there could be."""
    evidence, sources = detection.evidence, detection.sources

    def scene_in(near: Neighbourhood) -> _Scene:
        chance = chance_profile(near.own, near.radius, len(near.scales))
        return _Scene(sources, detection.targets, near, grid.resolution, chance, patches)

    patches = sources.patches()
    scene = scene_in(evidence.neighbourhood)
    window, sample = evidence.window, scene.sample()
    rivals: tuple[StandingLaw, ...] = ()
    law, most = window_law(window, scene.near), 0.0
    if evidence.found:
        law = scene.beyond(law).search(sample, window.about, 0.0).fit(law).fit.law
        if len(law.offset) == 3:  # chance is taken in the metric in which the pairs are round
            scales = np.r_[1, 1, np.clip(law.errors[0] / law.errors[2], 0.02, 2)]
            scene = scene_in(Neighbourhood(detection.sides, scales))
        law = scene.beyond(law).search(sample, window.about, 0.0).one_distance(window)
        progress("Pairing", 0.5)
        search = scene.beyond(law).search(sample, law.registration, law.paired)
        chosen, comparison = search.rivals(law)
        law = chosen.fit.law
        rivals = tuple(
            StandingLaw(
                rival.fit.law, rival.fit.law.paired - law.paired, chosen.merit - rival.merit
            )
            for rival in comparison.standing
            if rival is not chosen
        )
    else:
        doubts = [window_law(doubt, scene.near) for doubt in (window, *evidence.doubts)]
        most = max(
            scene.beyond(law).search(sample, at.registration, 0.0, 2 * at.reach).most_paired(at)
            for at in doubts
        )
    progress("Pairing", 0.7)
    scene, radius = scene.beyond(law), scene.near.radius
    lengths, chance = scene.lengths(sample, law.registration), scene.chance
    reach = law.reach if evidence.found else window.high
    unshared = min(chance.most_paired(lengths, reach, radius) / len(sample), 1.0)
    fit, uncertainty, limit, misfit = (
        PartnerFit(law._replace(paired=0.0), True),
        None,
        law,
        Misfit(),
    )
    if evidence.found:
        limit = search.upper_limit(chosen) if law.distances[0] == 0 else law
        everyone = np.arange(len(sources.cloud))
        search = scene.search(everyone, law.registration, law.paired, 4 * law.reach)
        fit = search.fit(law).fit
        error = chance.relative_error(fit.law.distances.max() + 2 * fit.law.errors[0])
        uncertainty = LawUncertainty(search, fit.law, error)
        gridded = grid.shapes(fit.law.errors)
        misfit = uncertainty.misfit(sources.cloud.points, sources.images, gridded)
    profile = _profile(lengths, len(sample), scene, fit.law if evidence.found else None)
    density = (
        len(lengths) / len(sample) * chance.at(np.r_[radius / 3])[0] * scene.near.scales.prod()
    )
    return FittedPairs(
        detection,
        fit,
        uncertainty,
        rivals,
        limit,
        misfit,
        scene.near,
        profile,
        float(density),
        most,
        unshared,
    )


@dataclass(frozen=True, eq=False)
class _Scene:
    sources: Molecules
    targets: Molecules
    near: Neighbourhood
    resolution: float
    chance: ChanceProfile
    patches: Indices
    reach: float = 0.0  # of the partners, once that is known

    def lengths(self, chosen: Indices, about: Registration) -> Vector:
        """How far the steps from some sources end from a registration."""
        near, centre = self.near, about.offset * self.near.scales
        starts = warped(near.sources.take(chosen), about.warp)
        return lengths_of(starts.pairs(near.targets, near.radius, centre).steps - centre)

    def beyond(self, law: PartnerLaw) -> "_Scene":
        """With the level of chance taken from just beyond a law's reach."""
        return replace(self, reach=law.reach)

    def sample(self) -> Indices:
        """Runs of neighbouring sources, spread over the data."""
        cloud = self.sources.cloud
        order, every = (
            np.lexsort((cloud.points[:, 0], cloud.batches)),
            len(cloud) // _SEARCH_SOURCES + 1,
        )
        return np.sort(order[np.arange(len(cloud)) // _RUN % every == 0])

    def search(
        self, chosen: Indices, about: Registration, paired: float, reach: float = np.inf
    ) -> LawSearch:
        """Chance gives a source as many neighbours as its crowding, each as the profile says.

        Only the steps within `reach` of the registration are kept.
        """
        near, scales, centre = self.near, self.near.scales, about.offset
        parts, counts, beside = [], [], []
        outer = min(_BESIDE * self.reach, near.radius)
        for first in range(0, len(chosen), _AT_ONCE):
            some = warped(near.sources.take(chosen[first : first + _AT_ONCE]), about.warp)
            sources, targets, steps = some.pairs(near.targets, near.radius, centre * scales)
            counts.append(np.bincount(sources, minlength=len(some)))
            lengths = lengths_of(steps - centre * scales)
            beside.append(
                np.bincount(sources, (lengths > self.reach) & (lengths < outer), len(some))
            )
            kept = np.flatnonzero(lengths < reach)
            kept = kept[np.argsort(sources[kept], kind="stable")]
            parts.append((first + sources[kept], targets[kept], steps[kept]))
        sources, targets, steps = map(np.concatenate, zip(*parts, strict=True))
        lengths, crowds = (
            lengths_of(steps - centre * scales),
            crowding(np.concatenate(counts), paired),
        )
        chance = self.chance.at(lengths)
        if 0 < 1.5 * self.reach < outer:
            own = np.bincount(near.sources.take(chosen).pairs(near.sources, outer).sources) - 1
            ring = np.r_[self.reach, outer]
            levels = local_levels(own, np.concatenate(beside), crowds * self.chance.masses(ring))
            chance = np.where(
                lengths < outer, self.chance.levelled(chance, levels[sources], ring), chance
            )
        chance *= scales.prod() * crowds[sources]
        sides = (self.sources.variances, chosen[sources]), (self.targets.variances, targets)
        known = [(variances, rows) for variances, rows in sides if variances is not None]
        variances: Any = sum(variances[:, rows] for variances, rows in known) if known else None
        usual = sum((variances.mean(axis=1) for variances, _ in known), np.zeros(len(scales)))
        ratio = len(near.sources) / len(near.targets)
        places = levers(near.sources.take(chosen))[sources]
        steps = steps / scales + warp_steps(about.warp, places, len(scales))
        neighbours = NearPairs(
            sources, targets, steps, places, chance, variances, usual, len(chosen), ratio
        )
        recurrence = len(near.sources) / len(self.sources.once)
        patches = np.unique(self.patches[chosen], return_inverse=True)[1]
        return LawSearch(neighbours, near, about, patches, recurrence, self.resolution)


def _profile(lengths: Vector, sources: int, scene: _Scene, law: PartnerLaw | None) -> pd.DataFrame:
    """Pairs per source and volume by their distance from the offset, beside chance and the law."""
    near, scales = scene.near, scene.near.scales
    reach, dimension = 0.7 * near.radius, len(scales)
    if law:
        reach = min(near.radius, 1.2 * law.distances.max() + 5 * law.spread[0])
    edges = np.linspace(0, reach, 31 if law and law.distances.max() > 5 * law.errors[0] else 19)
    counts = np.histogram(lengths, edges)[0]
    volumes = np.diff(ball_volumes(edges, dimension)) / scales.prod()
    radii, paired = (edges[1:] + edges[:-1]) / 2, np.zeros(len(counts))
    if law:
        paired = law.paired * np.histogram(lengths_of(law.draw(50_000) * scales), edges)[0] / 50_000
    crowd = len(lengths) / sources - (law.paired if law else 0)
    chance = crowd * scene.chance.masses(edges) / volumes
    return pd.DataFrame(
        {
            "radius": radii,
            "observed": counts / volumes / sources,
            "error": np.sqrt(counts) / volumes / sources,
            "one_pair": 1 / volumes / sources,
            "chance": chance,
            "fitted": chance + paired / volumes,
        }
    )
