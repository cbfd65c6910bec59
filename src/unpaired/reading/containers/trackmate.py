"""TrackMate's XML: a whole session, or the short export of tracks."""

import io
from typing import Any

import pandas as pd

from unpaired._errors import InputError
from unpaired.reading.names import unit_of
from unpaired.reading.numbers import tidied
from unpaired.reading.sheet import MOST_DEPTH, Sheet, numbered_sheet

_SPOT = ("ID", "POSITION_X", "POSITION_Y", "POSITION_Z", "FRAME")
_BLOCK = 10_000  # spots whose attributes are held as text at one time


def read_trackmate(text: bytes) -> Sheet:
    """The spots, as in TrackMate's CSV. Only the tracks that passed its filters give ids."""
    from defusedxml.ElementTree import DefusedXMLParser, iterparse

    edges: list[tuple[str | None, str | None, Any]] = []
    blocks: list[pd.DataFrame] = []
    settings: dict[str, str] = {}
    shown: set[str] | None = None
    spots: list[dict[str, Any]] = []
    depth, track = 0, None
    parser = DefusedXMLParser(encoding="utf-8")  # whatever the file declared before it was decoded
    for event, element in iterparse(io.BytesIO(text.lstrip()), ("start", "end"), parser):
        depth += 1 if event == "start" else -1
        if depth > MOST_DEPTH:
            raise InputError(
                f"its XML is nested over {MOST_DEPTH} deep, the limit. Export it again."
            )
        tag, values = element.tag, element.attrib
        if event == "end":
            element.clear()
        elif tag == "Spot":
            spot = {key: values.get(key) for key in _SPOT}
            spots.append(spot | {"VISIBILITY": "1"} | values)
            if len(spots) == _BLOCK:
                blocks.append(_typed(spots))
                spots = []
        elif tag == "detection":  # the short export
            position = {f"POSITION_{axis.upper()}": values.get(axis) for axis in "xyz"}
            spots.append({"ID": None, **position, "FRAME": values.get("t"), "TRACK_ID": track})
        elif tag in ("Track", "particle"):
            track = values.get("TRACK_ID", len(spots))
        elif tag == "Edge":
            edges.append((values.get("SPOT_SOURCE_ID"), values.get("SPOT_TARGET_ID"), track))
        elif tag == "FilteredTracks":
            shown = set()
        elif tag == "TrackID" and shown is not None:
            shown.add(values.get("TRACK_ID"))
        elif tag in ("Model", "ImageData", "Tracks"):
            settings |= {key.lower(): value for key, value in values.items()}
    if not spots and not blocks:
        raise InputError("it is XML, but holds no TrackMate spots. Export the points as CSV.")
    table = pd.concat(blocks + [_typed(spots)] * bool(spots), ignore_index=True)
    hidden = set() if shown is None else {track for *_, track in edges} - shown
    sheet = numbered_sheet(table, "XML")
    sheet.decimal = "."
    # A plugin's feature may be named X or TIME, and must not take the place of TrackMate's own.
    sheet.roles = {"frame": "FRAME"}
    sheet.coordinates = [name for name in _SPOT[1:4] if table[name].notna().any()]
    if edges or "TRACK_ID" not in table:
        _link(sheet, [edge for edge in edges if edge[2] not in hidden])
    sheet.roles["track"] = "TRACK_ID"
    if hidden:
        sheet.notes.append(
            f"TrackMate's filters hide {len(hidden)} tracks. Their spots are read, in no track."
        )
    if unit := unit_of(settings.get("spatialunits") or settings.get("spaceunits")):
        sheet.units = {f"POSITION_{axis}": unit for axis in "XYZ"}
    if (unit := unit_of(settings.get("timeunits"))) and unit != "frame":
        interval = float(settings.get("timeinterval") or settings.get("frameinterval") or 0)
        sheet.frame_time, sheet.time_unit = (interval, unit) if interval > 0 else (None, None)
    return sheet


def _typed(spots: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(spots, dtype=object)
    for name, cells in table.items():
        try:
            numbers = cells.astype(float)
        except (ValueError, TypeError):
            continue
        is_whole = isinstance(cells[0], str) and cells[0].isdecimal() and (numbers % 1 == 0).all()
        table[name] = numbers.astype("int64") if is_whole else numbers
    return table


def _link(sheet: Sheet, edges: list[tuple[str | None, str | None, Any]]) -> None:
    """Give the sheet its edges, and each spot the track of its edges."""
    table, found = sheet.cells, pd.DataFrame(edges, columns=["source", "target", "track"])
    lines = pd.Series(table.index, table["ID"])[~table["ID"].duplicated().to_numpy()]
    ends = pd.concat([tidied(found[end], ".").map(lines) for end in found.columns[:2]], axis=1)
    tracks = pd.Series(found["track"].to_numpy().repeat(2), ends.to_numpy(float).ravel())
    table["TRACK_ID"] = tracks[~tracks.index.duplicated()].reindex(table.index)
    sheet.edges = ends.dropna().to_numpy("int64")
