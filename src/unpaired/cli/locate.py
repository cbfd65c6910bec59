"""`unpaired locate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from unpaired.cli.options import Force, Json, Out, Reading, Scheduler, with_image_reading
from unpaired.cli.output import output_directory, write_csv
from unpaired.cli.run import running
from unpaired.cli.terminal import print_json, say_finding
from unpaired.cli.values import dask_client, default_out


@with_image_reading
def locate(
    images: Annotated[
        list[Path],
        Argument(
            metavar="IMAGES...",
            help="TIFF stacks, Picasso's raw movies, or an image for each frame (or their folder).",
            show_default=False,
        ),
    ],
    reading: Reading,
    scheduler: Scheduler = None,
    out: Out = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Find the spots in images, and write their table."""
    out = default_out(out, "locate", as_json)
    with running() as run, output_directory(out, force) as folder, dask_client(scheduler) as client:
        from unpaired.reading.spots import exported
        from unpaired.report.locate.page import locate_finding, locate_page, stack_table

        points = reading.read_images(images, run.progress, client)
        finding = locate_finding(points)
        if folder is not None:
            run.progress("Writing", 0.0)
            write_csv(exported(points), folder / "spots.csv")
            given = {name: v for name, v in reading.arguments().items() if v is not None}
            locate_page(points, run.warnings, run.command, given).write(folder / "report.html")
    if not as_json:
        say_finding(finding, points.notes, out)
        return
    stacks = stack_table(points)
    print_json(
        {
            "finding": " ".join(finding),
            "spots": len(points),
            "frames": int(stacks["frames"].max()),
            **{name: getattr(points, name) for name in ("format", "pixel_size", "frame_time")},
            "stacks": stacks,
            "notes": points.notes,
            "warnings": run.warnings,
            "out": out,
        }
    )
