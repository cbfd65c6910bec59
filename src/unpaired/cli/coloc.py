"""`unpaired coloc`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from unpaired.cli.options import Force, Json, Out, Reading, with_reading
from unpaired.cli.output import output_directory, write_csv
from unpaired.cli.run import running
from unpaired.cli.terminal import print_json, say_finding
from unpaired.cli.values import BoxEnds, default_out, listed, space_of

if TYPE_CHECKING:
    from unpaired.colocalization.result import Colocalization

_FACTS = (
    "p_value imaging merge_radius counts repeats distances occupied_fraction fit_p_value "
    "registration cross_talk"
)


@with_reading
def coloc(
    files: Annotated[
        list[Path],
        Argument(
            metavar="A [B]...",
            help="A file or folder for each channel, or files with a channel column.",
        ),
    ],
    reading: Reading,
    channels: Annotated[
        str | None,
        Option(
            metavar="A,B", help="Which values of the channel column to compare; by default all."
        ),
    ] = None,
    imaging: Annotated[str, Option(help="together (pairs share a frame) or sequential.")] = "auto",
    merge_radius: Annotated[
        float | None, Option(help="Localizations this close are one molecule; 0 for none.")
    ] = None,
    mask: Annotated[
        Path | None,
        Option(metavar="FILE", help="PNG, TIFF or .npy image of the regions to use; 0 outside."),
    ] = None,
    outlines: Annotated[
        Path | None,
        Option(metavar="FILE", help="The regions as GeoJSON, Cellpose text, or x, y and region."),
    ] = None,
    mask_pixel: Annotated[
        float,
        Option(metavar="LENGTH", help="A pixel of the mask or outlines, in the points' unit."),
    ] = 1.0,
    mask_z_step: Annotated[
        float | None, Option(metavar="LENGTH", help="From one slice of a 3D mask to the next.")
    ] = None,
    mask_z_origin: Annotated[
        float | None, Option(metavar="Z", help="Where the first slice of a 3D mask begins.")
    ] = None,
    box: BoxEnds = None,
    out: Out = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Test whether colours pair up, and estimate how often and how closely."""
    out = default_out(out, "coloc", as_json)
    from unpaired.geometry.precompile import compiling_search_ahead

    with running() as run, output_directory(out, force) as folder, compiling_search_ahead():
        from unpaired.colocalization.all_pairs import colocalize_channels
        from unpaired.colocalization.fitting import colocalize
        from unpaired.reading.channels import named_channels
        from unpaired.report.colocalization import all_pairs, page
        from unpaired.report.page import Page

        wanted = listed(channels, "--channels", str, "0,1") if channels else None
        named, source = named_channels(files, lambda some: reading.read(some, run.progress), wanted)
        options: dict[str, Any] = {
            "space": space_of(None, box),
            "imaging": imaging,
            "merge_radius": merge_radius,
            "mask": mask,
            "outlines": outlines,
            "mask_pixel": mask_pixel,
            "mask_z_step": mask_z_step,
            "mask_z_origin": mask_z_origin,
        }
        sides = list(named.values())
        unit = next((side.unit for side in sides if side.unit), None)
        unit = "km" if sides[0].geographic and box is None else unit
        notes = list(dict.fromkeys([source, *(note for side in sides for note in side.notes)]))
        if len(sides) == 2:
            result = colocalize(sides[0], sides[1], **options, progress=run.progress)
            finding, details = page.coloc_finding(result, unit), page.coloc_treatment(result, unit)
            tables = {"coloc": result.to_frame(), "distances": result.distances}
            facts = _facts(result) | {"notes": [*notes, *result.notes]}
            fill = partial(page.fill_coloc_page, result=result, unit=unit)
        else:
            pairs = colocalize_channels(named, **options, progress=run.progress)
            finding, details = all_pairs.pairs_finding(pairs), all_pairs.pair_lines(pairs, unit)
            tables = all_pairs.pair_tables(pairs)
            rows = zip(pairs.to_frame().to_dict("records"), pairs.results.values(), strict=True)
            facts = {"pairs": [row | _facts(each) for row, each in rows], "notes": notes}
            fill = partial(all_pairs.fill_pairs_page, pairs=pairs, unit=unit)
        if folder is not None:
            for name, table in tables.items():
                write_csv(table.assign(length_unit=unit or "units"), folder / f"{name}.csv")
            report = Page(
                "Colocalization", finding, source, run.warnings, notes[1:], options, run.command
            )
            fill(report)
            report.write(folder / "report.html")
    if as_json:
        common = {"length_unit": unit or "units", "warnings": run.warnings, "out": out}
        print_json({"finding": " ".join(finding), **facts, **common})
    else:
        say_finding(finding, [*details, *notes], out)


def _facts(result: "Colocalization") -> dict[str, Any]:
    from unpaired.inference.estimates import estimates_as_dict

    facts = {name: getattr(result, name) for name in _FACTS.split()}
    return {"misfit": result.misfit, **estimates_as_dict(result), **facts, "notes": result.notes}
