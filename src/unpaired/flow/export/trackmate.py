"""Writing tracks as a TrackMate session, which Fiji opens with "Load a TrackMate file".

The elements are those that `TmXmlReader` (github.com/trackmate-sc/TrackMate) asks for. It takes
every attribute of a spot but its name for a number, and keeps only the edges' declared features.
"""

import re
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
import pandas as pd

from unpaired._errors import InputError
from unpaired.flow.export.graph import graph_of, replacing
from unpaired.flow.record import Record
from unpaired.geometry.spaces import Sphere

_VERSION = "7.0.0"  # of TrackMate, whose layout this is
_RADIUS = 0.15  # in spacings: spots are drawn this large, so that few overlap
_DIMENSIONS = {
    "QUALITY": "QUALITY",
    "POSITION_X": "POSITION",
    "POSITION_Y": "POSITION",
    "POSITION_Z": "POSITION",
    "POSITION_T": "TIME",
    "RADIUS": "LENGTH",
    "LINK_COST": "COST",
    "EDGE_TIME": "TIME",
}
_NOT_FEATURES = {"ID", "NAME", "ROI_N_POINTS"}
_SETTINGS = """\
    <InitialSpotFilter feature="QUALITY" value="0.0" isabove="true" />
    <SpotFilterCollection />
    <TrackerSettings TRACKER_NAME="MANUAL_TRACKER" />
    <TrackFilterCollection />
    <AnalyzerCollection><SpotAnalyzers /><EdgeAnalyzers /><TrackAnalyzers /></AnalyzerCollection>
  </Settings>
  <GUIState state="ConfigureViews" />
  <DisplaySettings />
</TrackMate>
"""


def write_trackmate(
    record: Record,
    path: str | PathLike[str],
    max_gap: int | None,
    image: str | PathLike[str] | None,
) -> None:
    """Lengths are scaled by the pixel size, as TrackMate's are. Lone spots are on no track."""
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file, such as tracks.xml.")
    nodes, edges = graph_of(record, max_gap)
    spots = _spots(record, nodes)
    times, particles = spots["POSITION_T"], nodes["particle"].loc[edges["source"]].to_numpy()
    edges = pd.DataFrame(
        {
            "SPOT_SOURCE_ID": edges["source"],
            "SPOT_TARGET_ID": edges["target"],
            "LINK_COST": 0 - np.log(edges["probability"]),
            "EDGE_TIME": sum(times.loc[edges[end]].to_numpy() for end in ("source", "target")) / 2,
            "PROBABILITY": edges["probability"],
            "GAP": edges["gap"],
        }
    )
    gaps = edges["GAP"].groupby(particles)
    tracks = pd.DataFrame({"NUMBER_SPOTS": gaps.size() + 1, "LONGEST_GAP": gaps.max()})
    tracks = tracks.assign(TRACK_ID=tracks.index, TRACK_INDEX=np.arange(len(tracks)))
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(_model(record, spots, edges, tracks))
        file.write(_settings(record, spots, image))


def _spots(record: Record, nodes: pd.DataFrame) -> pd.DataFrame:
    """TrackMate's own features, then the table's other columns of numbers."""
    units, frames = record.units, nodes["frame"]
    places = np.zeros((len(nodes), 3))
    places[:, : len(record.coordinates)] = nodes[list(record.coordinates)] * units.scale
    radius = _RADIUS * record.motion.chart.extent.spacing * units.scale
    if isinstance(record.motion.chart.space, Sphere):
        radius /= 111.2  # km in a degree
    spots = pd.DataFrame(places, nodes.index, ["POSITION_X", "POSITION_Y", "POSITION_Z"]).assign(
        POSITION_T=record.times(frames.to_numpy()),
        FRAME=frames - min(frames.min(), 0),
        RADIUS=radius,
        QUALITY=1.0,
        VISIBILITY=1,
    )
    for name, column in nodes.drop(columns=["frame", *record.coordinates]).items():
        if column.dtype.kind not in "biuf":
            continue
        key, values = (
            re.sub("[^A-Z0-9_]", "_", str(name).upper()),
            column.to_numpy(float, na_value=np.nan),
        )
        if key in ("RADIUS", "QUALITY") and (values >= 0).all() and np.isfinite(values).all():
            spots[key] = values * (units.scale if key == "RADIUS" else 1)
            continue
        while key in spots or key in _NOT_FEATURES or not re.match("(?!XML)[A-Z]", key):
            key = f"GIVEN_{key}"
        whole = column.dtype.kind != "f" and (np.abs(values) < 2**31).all()
        spots[key] = values.astype(np.int64) if whole else values
    return spots


def _model(
    record: Record, spots: pd.DataFrame, edges: pd.DataFrame, tracks: pd.DataFrame
) -> Iterator[str]:
    units = record.units
    length = "degree" if isinstance(record.motion.chart.space, Sphere) else units.length
    length = "pixel" if length in (None, "px") else length
    yield f'<?xml version="1.0" {_attribute("encoding", "UTF-8")}?>\n'
    yield f'<TrackMate version="{_VERSION}">\n'
    yield "  <Log>Linked by unpaired. An edge's cost is -ln of its probability.</Log>\n"
    time = units.clock or units.time
    yield f"  <Model spatialunits={_quoted(length)} timeunits={_quoted(time)}>\n"
    yield "    <FeatureDeclarations>\n"
    for kind, table in (("Spot", spots), ("Edge", edges), ("Track", tracks)):
        yield f"      <{kind}Features>\n"
        for key, column in table.items():
            name, whole = str(key).replace("_", " ").capitalize(), column.dtype.kind in "iu"
            dimension = _DIMENSIONS.get(str(key), "NONE")
            yield (
                f'        <Feature feature="{key}" name="{name}" shortname="{name}" '
                f'dimension="{dimension}" isint="{str(whole).lower()}" />\n'
            )
        yield f"      </{kind}Features>\n"
    yield f'    </FeatureDeclarations>\n    <AllSpots nspots="{len(spots)}">\n'
    for frame, own in spots.groupby("FRAME"):
        yield f"      <SpotsInFrame {_attribute('frame', frame)}>\n"
        for row, features in zip(own.index, _attributes(own), strict=True):
            yield f'        <Spot ID="{row}" name="ID{row}" {features} />\n'
        yield "      </SpotsInFrame>\n"
    yield "    </AllSpots>\n    <AllTracks>\n"
    lines = _attributes(edges)
    for number, size, features in zip(
        tracks.index, tracks["NUMBER_SPOTS"], _attributes(tracks), strict=True
    ):
        yield f'      <Track name="Track_{number}" {features}>\n'
        for _ in range(size - 1):
            yield f"        <Edge {next(lines)} />\n"
        yield "      </Track>\n"
    yield "    </AllTracks>\n    <FilteredTracks>\n"
    yield from (f'      <TrackID TRACK_ID="{number}" />\n' for number in tracks.index)
    yield "    </FilteredTracks>\n  </Model>\n"


def _settings(record: Record, spots: pd.DataFrame, image: str | PathLike[str] | None) -> str:
    """Where the image is not found, TrackMate draws on a blank one."""
    units, file = record.units, None if image is None else Path(image).resolve()
    reach = spots[["POSITION_X", "POSITION_Y", "POSITION_Z"]].max().clip(lower=0) / units.scale
    x, y, z, t = (int(np.ceil(end)) for end in (*reach, spots["FRAME"].max()))
    return (
        f"  <Settings>\n    <ImageData filename={_quoted(file.name if file else '')} "
        f'folder={_quoted(file.parent if file else "")} width="{x + 1}" height="{y + 1}" '
        f'nslices="{z + 1}" nframes="{t + 1}" pixelwidth="{units.scale}" '
        f'pixelheight="{units.scale}" voxeldepth="{units.scale}" '
        f'timeinterval="{units.frame_time}" />\n'
        f'    <BasicSettings xstart="0" xend="{x}" ystart="0" yend="{y}" zstart="0" zend="{z}" '
        f'tstart="0" tend="{t}" />\n'
        f'    <DetectorSettings DETECTOR_NAME="MANUAL_DETECTOR" '
        f'RADIUS="{spots["RADIUS"].median()}" />\n'
        f"{_SETTINGS}"
    )


def _attributes(table: pd.DataFrame) -> Iterator[str]:
    """Each row as XML attributes, with numbers as Java spells them."""
    form = " ".join(f'{key}="{{}}"' for key in table.columns)
    for row in zip(*(column.tolist() for _, column in table.items()), strict=True):
        yield form.format(*row).replace('"nan"', '"NaN"').replace('inf"', 'Infinity"')


def _attribute(name: str, value: object) -> str:
    return f"{name}={_quoted(value)}"


def _quoted(text: object) -> str:
    return quoteattr(re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", str(text)))
