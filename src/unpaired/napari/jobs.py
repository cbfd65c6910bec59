"""Running one of the library's jobs on layers. Nothing here touches Qt or the viewer."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from unpaired._advice import Option, advice
from unpaired._errors import InputError, UnpairedWarning
from unpaired._progress import Progress
from unpaired.colocalization.fitting import colocalize
from unpaired.diffusion.fitting import fit_diffusion
from unpaired.flow.findings import finding
from unpaired.flow.fitting import fit_flow
from unpaired.flow.result import about_tracks, record_of
from unpaired.napari.layers import LayerData, flow_layers, points_layer
from unpaired.napari.settings import FINDER, in_words
from unpaired.napari.sources import Source, in_world, points_in
from unpaired.reading.names import LENGTH_UNITS
from unpaired.reading.table import PointTable
from unpaired.report.colocalization.page import coloc_finding, coloc_treatment, fill_coloc_page
from unpaired.report.diffusion.finding import diffusion_finding
from unpaired.report.diffusion.page import fill_diffusion_page
from unpaired.report.flow.page import fill_flow_page
from unpaired.report.locate.page import locate_finding, locate_page
from unpaired.report.page import Page

_COLOURS = ("yellow", "cyan")


@dataclass
class JobOutcome:
    """What a job found: in words, as new layers, and as the library's own `result`."""

    result: Any
    finding: list[str]
    draw: Callable[["JobOutcome"], Page]
    layers: list[LayerData] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    source: str = ""
    settings: dict[str, Any] = field(default_factory=dict)

    def save_report(self, path: Path) -> None:
        """Write the page that the command would."""
        with _collecting([]):  # the fit's warnings are in the page already
            self.draw(self).write(path)


def run_job(
    job: str, sources: Sequence[Source], settings: dict[str, Any], progress: Progress
) -> JobOutcome:
    """Run "locate", "flow", "diffusion" or "coloc". `settings` are the given arguments."""
    finder = {name: value for name, value in settings.items() if name in FINDER}
    options = {name: value for name, value in settings.items() if name not in FINDER}
    _check(job, sources)
    said: list[str] = []
    with _collecting(said):
        tables = [points_in(source, finder, progress) for source in sources]
        outcome = _JOBS[job](tables, sources, options, progress)
        spots = [
            points_layer(table, source.placement, f"{source.name} spots", colour)
            for table, source, colour in zip(tables, sources, _COLOURS, strict=False)
            if source.kind != "points"
        ]
    for place, (_, shown, _) in enumerate(spots):  # partners show as one ring within another
        shown.update(visible=job != "flow", size=shown["size"] * (1 + 0.4 * place))
    notes = [*outcome.notes, *(note for table in tables for note in table.notes)]
    return replace(
        outcome,
        finding=list(map(in_words, outcome.finding)),
        layers=spots + outcome.layers,
        notes=list(dict.fromkeys(map(in_words, notes))),
        warnings=list(dict.fromkeys(said)),
        source=" and ".join(source.name for source in sources),
        settings=settings,
    )


@contextmanager
def _collecting(said: list[str]) -> Iterator[None]:
    show_other = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, UnpairedWarning):
            said.append(in_words(message))
        else:
            show_other(message, category, *place, **more)

    with warnings.catch_warnings(action="always", category=UnpairedWarning):
        warnings.showwarning = show
        yield


def _check(job: str, sources: Sequence[Source]) -> None:
    """Refuse at once what would otherwise fail after the spots are found."""
    first = sources[0]
    if job == "locate" and first.kind == "points":
        raise InputError(f"{first.name} holds points already. Choose an Image or Labels layer.")
    if job in ("flow", "diffusion") and "T" not in first.placement.axes:
        remedy = "Choose a movie" if first.placement.axes == "YX" else "Set its first axis to time"
        raise InputError(f"{first.name} has no axis of time, so it shows no motion. {remedy}.")
    if job == "coloc" and first.name == sources[1].name:
        raise InputError("both channels are the same layer. Choose a layer for each colour.")


def _scales(points: PointTable, source: Source, options: dict[str, Any]) -> dict[str, Any]:
    """The options, with the layer's own pixel size and frame time where none is given."""
    placement = source.placement
    own = {"pixel_size": placement.pixel_size if points.unit == "px" else None}
    return own | {"frame_time": placement.frame_time} | options


def _unscaled(source: Source, options: dict[str, Any]) -> list[str]:
    if options["pixel_size"] or source.placement.step("X") == 1:
        return []
    message = f"the scale of {source.name} has no unit, so lengths are in pixels. For µm, give "
    return [advice(message, Option("pixel_size"), ".")]


def _page(title: str, fill: Callable[[Page], Any]) -> Callable[[JobOutcome], Page]:
    def draw(found: JobOutcome) -> Page:
        page = Page(title, found.finding, found.source, found.warnings, found.notes, found.settings)
        fill(page)
        return page

    return draw


def _locate(
    tables: list[PointTable], sources: Sequence[Source], options: dict[str, Any], progress: Progress
) -> JobOutcome:
    spots = tables[0]
    return JobOutcome(
        spots, locate_finding(spots), lambda it: locate_page(spots, it.warnings, "", it.settings)
    )


def _flow(
    tables: list[PointTable], sources: Sequence[Source], options: dict[str, Any], progress: Progress
) -> JobOutcome:
    source, options = sources[0], _scales(tables[0], sources[0], options)
    flow = fit_flow(tables[0], **options, progress=progress)
    progress("Making layers", 0.0)
    record = record_of(flow)
    return JobOutcome(
        flow,
        finding(record) + about_tracks(record),
        _page("The flow", lambda page: fill_flow_page(page, record)),
        flow_layers(flow, source.placement, source.name),
        _unscaled(source, options),
    )


def _diffusion(
    tables: list[PointTable], sources: Sequence[Source], options: dict[str, Any], progress: Progress
) -> JobOutcome:
    options = _scales(tables[0], sources[0], options)
    result = fit_diffusion(tables[0], **options, progress=progress)
    return JobOutcome(
        result,
        diffusion_finding(result, None),
        _page("Diffusion", lambda page: fill_diffusion_page(page, result)),
        notes=_unscaled(sources[0], options),
    )


def _coloc(
    tables: list[PointTable], sources: Sequence[Source], options: dict[str, Any], progress: Progress
) -> JobOutcome:
    """The channels are compared where the viewer shows them, so its registration counts."""
    options, places = dict(options), [source.placement for source in sources]
    units = [place.units[-1] for place in places]
    if size := options.pop("pixel_size", None):
        unit: str | None = "µm"
        factors = [size / places[0].step("X")] * 2
    elif units[0] in LENGTH_UNITS and units[1] in LENGTH_UNITS:
        unit, factors = units[0], [LENGTH_UNITS[u or ""] / LENGTH_UNITS[units[0]] for u in units]
    else:
        unit, factors = tables[0].unit if places[0].step("X") == 1 else None, [1.0, 1.0]
    a, b = (
        table if table.geographic else in_world(table, place, factor, unit)
        for table, place, factor in zip(tables, places, factors, strict=True)
    )
    unit = "km" if a.geographic else unit
    result = colocalize(a, b, **options, progress=progress)
    return JobOutcome(
        result,
        coloc_finding(result, unit),
        _page("Colocalization", lambda page: fill_coloc_page(page, result, unit)),
        notes=[
            f"A is {sources[0].name} and B is {sources[1].name}.",
            *coloc_treatment(result, unit),
        ],
    )


_JOBS = {"locate": _locate, "flow": _flow, "diffusion": _diffusion, "coloc": _coloc}
