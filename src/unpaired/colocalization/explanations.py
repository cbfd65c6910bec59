"""Which molecules the localizations stand for: repeats against clusters, pairs against cross-talk.

Each of these rivals can be judged only once the channels are registered, and the registration comes
from the test for pairing. So the test runs on a first reading, and again if that reading loses.
"""

from typing import NamedTuple

import numpy as np

from unpaired.colocalization.clouds import Channel
from unpaired.colocalization.molecules.clusters import clusters_stand, pair_finer
from unpaired.colocalization.molecules.crosstalk import CrossTalk, find_cross_talk
from unpaired.colocalization.molecules.gathering import gather_molecules
from unpaired.colocalization.molecules.merging import MERGE_SIGMAS
from unpaired.colocalization.molecules.repeats import Repeats, find_repeats
from unpaired.colocalization.pairing import Detection, detect_pairs
from unpaired.colocalization.pairs.evidence import StepWindow
from unpaired.colocalization.pairs.registration import Registration, sharpened


class MoleculeReading(NamedTuple):
    """The reading of the data that is reported.

    Attributes:
        reason: why the channels are taken as imaged together, or not.
        as_repeats: the reading in which spots are molecules, if it differs and has not lost.
        strays: how many localizations of A, and of B, were left out as cross-talk.
        stray_doubt: the standard error that this adds to the number of pairs.
    """

    detection: Detection
    reason: str
    as_repeats: Detection | None
    strays: tuple[int, int]
    stray_doubt: float


def explain(a: Channel, b: Channel, imaging: str, radius: float | None) -> MoleculeReading:
    """Gather the molecules, and test whether they pair."""
    given = None
    if radius:
        given = Repeats(np.full(a.cloud.points.shape[1], radius / MERGE_SIGMAS), "given")
    repeats = [find_repeats(side) if radius is None else given for side in (a, b)]
    first, second, reason = gather_molecules(a, b, imaging, *repeats)
    detection, counts, doubt = detect_pairs(first, second), (len(a.cloud), len(b.cloud)), 0.0
    by_shape = {found.evidence for found in repeats if found} == {"shape"}
    if by_shape and (clusters := _as_clusters(detection, imaging)):
        undecided = detection.evidence.found and not clusters.evidence.found
        return MoleculeReading(clusters, reason, detection if undecided else None, (0, 0), 0.0)
    # Strays in their molecule's frames make the channels look as if they were imaged together.
    # Once those are gone, the merged molecules may show more.
    judged = set()
    while detection.a.by_frame not in judged and (cross_talk := _cross_talk(detection)):
        judged.add(detection.a.by_frame)
        strays = cross_talk.strays[:: -1 if detection.swapped else 1]
        a, b = a.take(np.flatnonzero(~strays[0])), b.take(np.flatnonzero(~strays[1]))
        static = not any(found and found.moving for found in repeats)
        explained = imaging == "auto" and detection.a.by_frame and cross_talk.alone and static
        imaging = "sequential" if explained else imaging
        first, second, why = gather_molecules(a, b, imaging, *repeats)
        if detection.a.by_frame:
            reason = "since only cross-talk pairs them within a frame" if explained else why
        known = cross_talk.about.reversed() if detection.swapped else cross_talk.about
        detection, doubt = detect_pairs(first, second, known), cross_talk.doubt
    lost = counts[0] - len(a.cloud), counts[1] - len(b.cloud)
    return MoleculeReading(detection, reason, None, lost, doubt)


def _as_clusters(merged: Detection, imaging: str) -> Detection | None:
    """The reading in which spots are clusters of molecules, unless it has lost to repeats."""
    sources, targets, evidence = merged.sources, merged.targets, merged.evidence
    widths = [side.repeats.errors for side in (sources, targets) if side.repeats]
    starts, ends = sources.channel.cloud, targets.channel.cloud
    width = float(np.sqrt(2) * np.min(widths, axis=0)[0])
    one_each = starts.take(np.unique(sources.members, return_index=True)[1])

    def finer(window: StepWindow) -> bool:
        return pair_finer(window.about.applied(one_each), ends, width, window.low, window.high)

    about = evidence.window.about
    shared = clusters_stand(about.applied(starts), ends, np.max(widths, axis=0))
    balls = (StepWindow(about, 0.0, width / 2**k) for k in range(1, 6))
    lost = shared or (evidence.found and any(map(finer, balls)))
    if evidence.found and not lost:
        return None
    apart = detect_pairs(
        *gather_molecules(merged.a.channel, merged.b.channel, imaging, None, None)[:2]
    )
    window = apart.evidence.window
    if apart.swapped != merged.swapped:
        window = window._replace(about=window.about.reversed())
    return apart if lost or (apart.evidence.found and finer(window)) else None


def _cross_talk(detection: Detection) -> CrossTalk | None:
    """A misjudged colour stays in place. Light that leaks moves with the other channel's optics."""
    window, sources, targets = detection.evidence.window, detection.sources, detection.targets
    if not (sources.repeats or targets.repeats):
        return None  # a lone stray is just another molecule
    places = [Registration(0 * window.about.offset)]
    if detection.evidence.found:
        tested = sources.cloud.take(sources.once)
        sharp = sharpened(tested, targets.cloud, window.about, window.high / 1.5)
        for about in (sharp, window.about):
            apart = (
                np.abs(about.offset - at.offset).sum() + np.abs(about.warp - at.warp).sum()
                for at in places
            )
            places += [about] * bool(
                min(apart) > max(sources.radius, targets.radius) / MERGE_SIGMAS
            )
    found = (find_cross_talk(detection.sources, detection.targets, at) for at in places)
    return max(filter(None, found), key=lambda cross_talk: cross_talk.gain, default=None)
