"""Options that several commands share.

@with_reading
def count(files: Files, reading: Reading, out: Out = None, force: Force = False,
          as_json: Json = False) -> None:
    with running() as run, output_directory(out, force) as folder:
        points = reading.read(files)
        ...
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from unpaired._errors import InputError
from unpaired._progress import ProgressArgument
from unpaired.cli.run import offering, with_flags
from unpaired.cli.values import listed

if TYPE_CHECKING:
    from unpaired.reading import PointTable

_FOR_IMAGES = ("channel", "diameter", "threshold", "polarity", "labels", "axes", "z_scale")
_ANSWERS = {"yes": True, "no": False, "none": False, "auto": None}

Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        help="A table of points or an image stack, several movies, or one file per frame (or "
        "their folder).",
        show_default=False,
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Out = Annotated[
    Path | None,
    typer.Option(
        "--out",
        metavar="DIR",
        help="Folder for the report and tables; by default unpaired-COMMAND.",
    ),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
Force = Annotated[bool, typer.Option("--force", help="Replace an earlier result in --out.")]
Seed = Annotated[int, typer.Option("--seed", min=0, help="Seed of every random choice.")]


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Reading the file")


def _spot_option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Finding spots in images")


@dataclass(frozen=True)
class Reading:
    """How to read the user's files: one flag for each argument of `read_points`."""

    frame: Annotated[
        str | None,
        _option("COLUMN", "Column of frame numbers, times or dates; or 'row', 'file' or 'none'."),
    ] = None
    coordinates: Annotated[
        str | None, _option("COLUMNS", "Coordinate columns in order, such as x,y.")
    ] = None
    channel: Annotated[
        str | None,
        _option(
            "COLUMN",
            "Column of colour channels, or 'none' to pool them; of images, the one to use.",
        ),
    ] = None
    group: Annotated[
        str | None, _option("COLUMN", "Column that tells movies apart, or 'none' to pool them.")
    ] = None
    track: Annotated[
        str | None, _option("COLUMN", "Use known links: the column of track ids, or 'auto'.")
    ] = None
    unit: Annotated[
        str | None, _option("NAME", "Name of the file's unit of length. Nothing is rescaled.")
    ] = None
    time_step: Annotated[
        float | None, _option("STEP", "Time between frames, for turning times into frames.")
    ] = None
    encoding: Annotated[str | None, _option("NAME", "Text encoding, such as cp1251.")] = None
    delimiter: Annotated[
        str | None, _option("CHAR", "What separates columns: a character, 'tab' or 'space'.")
    ] = None
    decimal: Annotated[str | None, _option("CHAR", "Decimal mark: '.' or ','.")] = None
    date_format: Annotated[
        str | None, _option("FORMAT", "Format of dates, such as '%d/%m/%Y %H:%M'.")
    ] = None
    sheet: Annotated[
        str | None, _option("NAME", "Sheet of a workbook, or array of an HDF5, npz or MATLAB file.")
    ] = None
    diameter: Annotated[
        str | None, _spot_option("PIXELS", "Diameter of a typical spot (4σ), or Z,Y,X.")
    ] = None
    threshold: Annotated[
        float | None,
        _spot_option("RATIO", "Least signal-to-noise ratio of a spot; usually 4 to 6."),
    ] = None
    polarity: Annotated[str | None, _spot_option("WORD", "bright or dark spots.")] = None
    labels: Annotated[
        str | None, _spot_option("yes|no", "Whether the images are labels or masks.")
    ] = None
    axes: Annotated[
        str | None, _spot_option("LETTERS", "The file's axes, such as TYX, ZYX or TCYX.")
    ] = None
    z_scale: Annotated[
        float | None, _spot_option("PIXELS", "Distance between slices, by which z is multiplied.")
    ] = None

    def flags(self) -> list[str]:
        """The flags that were given, as words of a command line."""
        given = {name: value for name, value in asdict(self).items() if value is not None}
        return [w for name, v in given.items() for w in (f"--{name.replace('_', '-')}", str(v))]

    def read(
        self, files: Path | Sequence[Path], progress: ProgressArgument = None, client: Any = None
    ) -> "PointTable":
        """Read the files as the flags say. `progress` and `client` serve to locate spots."""
        from unpaired.reading import read_points

        points = read_points(files, **self.arguments(), progress=progress, client=client)
        return replace(points, notes=tuple(map(with_flags, points.notes)))

    def read_images(
        self, files: Sequence[Path], progress: ProgressArgument, client: Any
    ) -> "PointTable":
        """Read images, even from a folder that holds tables too."""
        from unpaired.images.files.movies import require_images

        return self.read(require_images(files), progress, client)

    def arguments(self) -> dict[str, Any]:
        """The flags as arguments of `read_points`."""
        options = asdict(self)
        for role in ("frame", "channel", "group", "track"):
            word = (options[role] or "").lower()
            if word == "none":
                options[role] = False
            elif word == "auto":
                options[role] = True if role == "track" else None
        if self.diameter is not None:
            sizes = listed(self.diameter, "--diameter", float, "7")
            options["diameter"] = sizes if len(sizes) > 1 else sizes[0]
        if self.labels is not None:
            if self.labels.lower() not in _ANSWERS:
                raise InputError(f"--labels is {self.labels!r}. Give yes or no.")
            options["labels"] = _ANSWERS[self.labels.lower()]
        return options


def with_reading(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's parameter `reading: Reading` by the flags that make one up."""
    return _with_reading(command, [field.name for field in fields(Reading)])


def with_image_reading(command: Callable[..., None]) -> Callable[..., None]:
    """The same, with only the flags that apply to images."""
    return _with_reading(command, _FOR_IMAGES)


def _with_reading(command: Callable[..., None], names: Sequence[str]) -> Callable[..., None]:
    keyword = inspect.Parameter.KEYWORD_ONLY
    own = inspect.signature(command, eval_str=True).parameters.values()
    flags = [
        inspect.Parameter(field.name, keyword, default=None, annotation=field.type)
        for field in fields(Reading)
        if field.name in names
    ]
    parameters = [p.replace(kind=keyword) for p in own if p.name != "reading"] + flags

    @wraps(command)
    def wrapper(**given: Any) -> None:
        reading = Reading(**{flag.name: given.pop(flag.name, None) for flag in flags})
        with offering(p.name for p in parameters):
            command(reading=reading, **given)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper
