"""`unpaired flow`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option

from unpaired._errors import InputError
from unpaired.cli.fit import Resamples
from unpaired.cli.options import Files, Force, Json, Out, Reading, Scheduler, Seed, with_reading
from unpaired.cli.output import output_directory, preparing_to_draw, write_csv
from unpaired.cli.run import Run, running
from unpaired.cli.terminal import print_json, say_finding
from unpaired.cli.values import BoxEnds, Period, dask_client, default_out, listed, space_of

if TYPE_CHECKING:
    from unpaired._types import Indices
    from unpaired.flow.gridding import Grid
    from unpaired.flow.result import Flow
    from unpaired.flow.tracking.scoring import LinkScore
    from unpaired.transfer.analysis import Analysis

_INTERVALS = (
    "The intervals of the sets cover only the choice of the carried points. They leave out the "
    "error of the fitted flow, and how another run of the experiment would differ."
)
_UNSORTED = (
    "tracks.csv keeps the file's order, which is not by frame. trackpy's emsd needs that order, "
    "and gives wrong values without it: add --trackpy, or sort the rows by frame."
)


class Exports(NamedTuple):
    """The files for other programs that were asked for, and the image that TrackMate shows."""

    geff: bool = False
    trackmate: bool = False
    trackpy: bool = False
    image: Path | None = None


@with_reading
def flow(
    files: Files,
    reading: Reading,
    lag: Annotated[int, Option(help="Frame numbers that one step takes.")] = 1,
    out: Out = None,
    span: Annotated[
        str | None,
        Option(metavar="START,STOP", help="Also find the coherent sets between these frames."),
    ] = None,
    features: Annotated[
        str | None,
        Option(metavar="COLUMNS", help="Columns that tell particles apart, such as area,mass."),
    ] = None,
    max_gap: Annotated[
        int | None,
        Option(min=0, help="Bridge at most this many missed in a row; by default from the data."),
    ] = None,
    geff: Annotated[bool, Option("--geff", help="Also write tracks.geff.")] = False,
    trackmate: Annotated[
        bool, Option("--trackmate", help="Also write tracks.xml, for TrackMate.")
    ] = False,
    trackpy: Annotated[
        bool, Option("--trackpy", help="Also write tracks-by-frame.csv, sorted for trackpy.")
    ] = False,
    pixel_size: Annotated[
        float | None, Option(metavar="µm", help="Micrometres for each unit of the file.")
    ] = None,
    frame_time: Annotated[float | None, Option(metavar="s", help="Seconds for each frame.")] = None,
    period: Period = None,
    box: BoxEnds = None,
    sphere: Annotated[
        bool, Option("--sphere", help="The coordinates are longitude and latitude in degrees.")
    ] = False,
    sets: Annotated[
        int | None, Option(min=2, help="With --span: the number of sets; by default as suggested.")
    ] = None,
    epsilon: Annotated[
        float | None, Option(help="With --span: squared width of the kernels; by default chosen.")
    ] = None,
    resamples: Resamples = 10,
    scheduler: Scheduler = None,
    seed: Seed = 0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Map velocity and diffusivity from one movie, and link its points into tracks."""
    out = default_out(out, "flow", as_json)
    from unpaired.flow.precompile import compiling_flow_ahead

    with (
        running() as run,
        output_directory(out, force) as folder,
        compiling_flow_ahead(),
        dask_client(scheduler) as client,
    ):
        from unpaired.flow.advection import check_span
        from unpaired.flow.export.geff import require_geff
        from unpaired.flow.fitting import fit_flow
        from unpaired.reading.extras import known_links

        ends = listed(span, "--span", int, "0,60") if span is not None else None
        if ends is not None and len(ends) != 2:
            raise InputError(f"--span is {span!r}. Give two frame numbers, as in --span 0,60.")
        if ends is None and (sets or epsilon is not None):
            raise InputError("--sets and --epsilon describe coherent sets. Add --span START,STOP.")
        exports = Exports(geff, trackmate, trackpy, _stack(files))
        if out is None and any(exports[:3]):
            raise InputError("with --json, no files are written unless you add --out DIR.")
        if geff:
            require_geff()
        options: dict[str, Any] = {
            "lag": lag,
            "space": space_of(period, box, sphere),
            "features": features and [name.strip() for name in features.split(",")],
            "pixel_size": pixel_size,
            "frame_time": frame_time,
            "seed": seed,
        }
        points = reading.read(files, run.progress, client)
        if ends is not None and lag > 0 and "frame" in (table := points.table):
            check_span(ends[0], ends[1], table["frame"].min(), table["frame"].max(), lag)
        with preparing_to_draw(folder):
            fitted = fit_flow(points, **options, client=client, progress=run.progress)
        result = Findings.of(fitted, max_gap, known_links(points, lag) if reading.track else None)
        notes = [
            *points.notes,
            *[_UNSORTED] * (folder is not None and result.needs_sorting and not trackpy),
        ]
        if ends is not None:
            choices = {"epsilon": "auto" if epsilon is None else epsilon, "seed": seed}
            result.find_sets(ends, choices | {"client": client}, sets, resamples, run)
            options |= {"span": ends, **choices, "resamples": resamples}
        if folder is not None:
            settings = options | {"max_gap": max_gap, "columns": dict(points.columns)}
            result.write(folder, run, ", ".join(points.files), notes, settings, exports)
    result.print(run, out, notes, as_json)


def _stack(files: Sequence[Path]) -> Path | None:
    """The image stack, if that is what was given."""
    return files[0] if len(files) == 1 and files[0].suffix.lower() in (".tif", ".tiff") else None


@dataclass
class Findings:
    """A flow, its score if the table has tracks, and its coherent sets if they were asked for."""

    flow: "Flow"
    score: "LinkScore | None"
    max_gap: int | None = None
    analysis: "Analysis | None" = None
    span: Sequence[int] = ()

    @classmethod
    def of(
        cls, flow: "Flow", max_gap: int | None = None, edges: "Indices | None" = None
    ) -> "Findings":
        """With the score, against the `edges` of the file if it has any."""
        from unpaired.flow.result import record_of
        from unpaired.flow.tracking.scoring import score_links

        record = record_of(flow)
        if "track" not in record.table:
            return cls(flow, None, max_gap)
        particles = record.tracks.particles(max_gap)
        return cls(
            flow, score_links(record.table, record.links, flow.lag, edges, particles), max_gap
        )

    @property
    def needs_sorting(self) -> bool:
        """Whether the rows of some track are not in order of frame."""
        from unpaired.flow.result import record_of

        tracks = record_of(self.flow).tracks
        joins = tracks.links, tracks.bridges_within(self.max_gap)
        return any((own["target"] < own["source"]).any() for own in joins)

    def find_sets(
        self,
        span: Sequence[int],
        options: dict[str, Any],
        sets: int | None,
        resamples: int,
        run: Run,
    ) -> None:
        """Carry points through the span, and fit the transfer operator to them."""
        from unpaired.transfer.analysis import analyse

        batches = self.flow.batches(span[0], span[1], seed=options["seed"])
        options = options | {"space": self.flow.space}
        self.analysis = analyse(batches, options, sets, resamples, [], None, run.progress)
        self.span = span

    def paragraphs(self) -> list[str]:
        """The result in plain words."""
        from unpaired.flow.findings import finding
        from unpaired.flow.result import about_tracks, record_of

        record = record_of(self.flow)
        said = finding(record) + about_tracks(record, self.max_gap)
        said += [self.score.text()] if self.score else []
        if self.analysis is not None:
            first, *rest = self.analysis.finding()
            said += ["From frame {} to {}, taken as one lag: {}".format(*self.span, first), *rest]
            said += [_INTERVALS] * (self.analysis.uncertainty is not None)
        return said

    def write(
        self,
        folder: Path,
        run: Run,
        source: str,
        notes: Sequence[str],
        settings: dict[str, Any],
        exports: Exports | None = None,
    ) -> None:
        """Write the model and the tables, and meanwhile draw the pictures and the report."""
        from unpaired._compile import beside
        from unpaired.flow.gridding import grid_of
        from unpaired.flow.result import record_of

        run.progress("Writing", 0.0)
        record = record_of(self.flow)
        if find_spec("h5netcdf") is None:
            notes = [*notes, "For field.nc, install h5netcdf."]
        with (
            beside(lambda: grid_of(record)) as grid,
            beside(lambda: self._write_tables(folder, grid, exports or Exports())) as finish,
        ):
            from unpaired.report.flow.page import fill_flow_page
            from unpaired.report.page import Page

            page = Page(
                "The flow", self.paragraphs(), source, run.warnings, notes, settings, run.command
            )
            picture = fill_flow_page(page, record, self.max_gap, grid())
            (folder / "field.png").write_bytes(picture)
            run.progress("Writing", 0.8)
            if self.analysis is not None:
                self._write_sets(folder, page, self.analysis, record.coordinates, record.units.step)
            finish()
        page.write(folder / "report.html")

    def _write_tables(self, folder: Path, gridded: "Callable[[], Grid]", exports: Exports) -> None:
        from unpaired.flow.export.netcdf import write_netcdf
        from unpaired.flow.result import record_of

        flow, record, max_gap = self.flow, record_of(self.flow), self.max_gap
        flow.save(folder / "model.npz")
        write_csv(flow.tracks(max_gap), folder / "tracks.csv")
        write_csv(record.links, folder / "links.csv")
        write_csv(record.tracks.bridges_within(max_gap), folder / "bridges.csv")
        grid = gridded()
        write_csv(grid.to_frame().astype(dict.fromkeys(grid.values, "f4")), folder / "field.csv")
        if find_spec("h5netcdf") is not None:
            write_netcdf(record, grid, folder / "field.nc")
        if exports.trackpy:
            write_csv(flow.tracks(max_gap, by_frame=True), folder / "tracks-by-frame.csv")
        if exports.geff:
            flow.to_geff(folder / "tracks.geff", max_gap=max_gap)
        if exports.trackmate:
            flow.to_trackmate(folder / "tracks.xml", max_gap=max_gap, image=exports.image)

    def _write_sets(
        self, folder: Path, page: Any, analysis: "Analysis", axes: Sequence[str], unit: str | None
    ) -> None:
        from unpaired.geometry.spaces import Sphere
        from unpaired.report.transfer.page import sets_figure

        analysis.operator.save(folder / "operator.npz")
        write_csv(analysis.labelled_points(axes), folder / "points.csv")
        write_csv(analysis.spectrum(), folder / "spectrum.csv")
        figure = sets_figure(analysis, axes, None if isinstance(self.flow.space, Sphere) else unit)
        figure.savefig(folder / "sets.png", dpi=130)
        page.section(
            "Coherent sets",
            "The points of frame {} were carried through the fitted steps to frame {}, and the "
            "transfer operator was fitted to those pairs.".format(*self.span),
        )
        page.figure(figure, "Particles that start in a set mostly end in that of the same colour.")
        page.table(analysis.sets.to_frame(), "Coherence is the chance of staying with the set.")
        values = analysis.spectrum().filter(regex="^(mode|singular)")
        page.table(values.rename(columns=lambda name: name.replace("_", " ")), _INTERVALS)

    def print(self, run: Run, out: Path | None, notes: Sequence[str], as_json: bool) -> None:
        """Print the summary, or the JSON object."""
        from unpaired.flow.findings import typical
        from unpaired.flow.result import record_of

        if not as_json:
            say_finding(self.paragraphs(), notes, out)
            return
        flow, record = self.flow, record_of(self.flow)
        found, analysis = typical(record), self.analysis
        bridges = record.tracks.bridges_within(self.max_gap)
        streams = zip(found.stream_shares, found.stream_velocities, strict=True)
        print_json(
            {
                "finding": " ".join(self.paragraphs()),
                **{
                    name: getattr(flow, name)
                    for name in ("lag", "steady", "converged", "unmatched_share")
                },
                **{name: getattr(found, name) for name in ("speed", "speed_error", "diffusivity")},
                "length_unit": record.units.length,
                "time_unit": record.units.time,
                "streams": [{"share": share, "velocity": velocity} for share, velocity in streams],
                "links": len(record.links),
                "mean_probability": record.links["probability"].mean(),
                "bridges": len(bridges),
                "longest_gap": max(bridges["gap"], default=0),
                "tracks": record.tracks.particles(self.max_gap).max() + 1,
                "rivals": record.facts.rivals,
                "features": record.facts.appearance or None,
                "score": self.score and self.score._asdict(),
                "span": self.span or None,
                "singular_values": analysis and analysis.operator.singular_values(8),
                "sets": analysis and analysis.sets.to_frame(),
                "notes": notes,
                "warnings": run.warnings,
                "out": out,
            }
        )
