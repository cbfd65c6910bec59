"""The programs whose exports are recognised. To add one, add an entry.

Names are as `split_name` gives them: lower case, without spaces, punctuation or unit.
"""

from collections.abc import Mapping
from typing import NamedTuple

from unpaired._advice import Option, advice


class Hidden(NamedTuple):
    """The program does not count the rows whose `column` holds `value`."""

    column: str
    value: str | int
    why: str


class Format(NamedTuple):
    """A file has this format if it has all the `marks` as columns and `banner` above them.

    A column's name may be given as a pattern, in which * stands for any letters.
    """

    name: str
    marks: str
    coordinates: str = ""  # x first; by default the usual names
    unit: str | None = None  # where the file does not say
    note: str = ""
    banner: str = ""
    ignored: str = ""  # columns whose usual meaning does not hold here
    roles: Mapping[str, str] = {}  # its own names for the frame or the track
    z_unit: str | None = None  # where it is not `unit`
    units: Mapping[str, str] = {}  # of other columns, where the file does not say
    hidden: Hidden | None = None
    unless: str = ""  # a column that the user has added, and that then holds the position
    merged: str = ""  # the column that counts the frames merged into a row


_REJECTED = Hidden("channelname", "Z Rejected", "N-STORM marks them Z Rejected")
_HEIGHT = advice(
    "PeTrack's z, usually body height, is left out. ", Option("coordinates", "x,y,z"), " keeps it."
)
_PICKS = "Picasso's z (in nm) and group (a pick or cluster) are not used unless asked for."

FORMATS = (
    Format(
        "TrackMate",
        "positionx positiony frame id",
        hidden=Hidden("visibility", 0, "TrackMate's filters hide them"),
    ),
    Format("Imaris", "positionx positiony unit time"),
    Format(
        "N-STORM",
        "channelname xwc ywc frame",
        "xwc ywc zwc",
        "nm",
        advice(
            "Xwc and Ywc, corrected for drift and warp, are used. For others, give ",
            Option("coordinates", "X,Y"),
            ".",
        ),
        hidden=_REJECTED,
        merged="length",
    ),
    Format(
        "N-STORM", "channelname xc yc frame", "xc yc zc", "nm", hidden=_REJECTED, merged="length"
    ),
    Format("Elyra", "firstframe positionx positiony", merged="numberframes"),
    Format("ONI", "channel frame x y photons"),
    Format("ONI", "channelindex frameindex x y"),
    Format(
        "Picasso",
        "frame x y lpx lpy",
        "x y",
        "px",
        _PICKS,
        ignored="group",
        z_unit="nm",
        units={"lpx": "px", "lpy": "px", "lpz": "nm"},
        merged="len",
    ),
    Format("ThunderSTORM", "frame x y intensity bkgstd", merged="detections"),
    Format("ThunderSTORM", "frame x y detections", merged="detections"),
    Format("MOSAIC", "trajectory frame x y m0", unit="px"),
    Format("trackpy", "x y mass ecc", unit="px"),
    Format("PeTrack", "frame x y", "x y", note=_HEIGHT, banner="petrack"),
    Format("JuPedSim", "id fr x y", ignored="color"),
    Format(
        "Manual Tracking",
        "trackn* slicen* x y",  # ImageJ's "n°" is spelt differently in each code page
        unit="px",
        roles={"frame": "slicen*", "track": "trackn*"},
    ),
    Format(
        "CellProfiler",
        "imagenumber *locationcenterx *locationcentery",
        "*locationcenterx *locationcentery *locationcenterz",
        "px",
        roles={"track": "*trackobjectslabel*"},
        unless="x",
    ),
    Format(
        "CellProfiler",
        "imagenumber *areashapecenterx *areashapecentery",
        "*areashapecenterx *areashapecentery *areashapecenterz",
        "px",
        roles={"track": "*trackobjectslabel*"},
        unless="x",
    ),
    # scikit-image counts axes from 0 and ends with x. MATLAB counts from 1 and starts with x.
    *(
        Format("scikit-image", " ".join(axes), " ".join(axes), unless="x")
        for word in ("centroid", "centroidweighted", "weightedcentroid")
        for axes in ([f"{word}{i}" for i in order] for order in ("210", "10"))
    ),
    Format("regionprops", "centroid1 centroid2", "centroid1 centroid2 centroid3", "px", unless="x"),
    Format("napari", "axis0 axis1"),
)
