"""`unpaired diffusion`."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from unpaired.cli.options import Files, Force, Json, Out, Reading, Scheduler, Seed, with_reading
from unpaired.cli.output import output_directory, preparing_to_draw, write_csv
from unpaired.cli.run import running, with_flags
from unpaired.cli.terminal import print_json, print_table, say, say_finding
from unpaired.cli.values import BoxEnds, Period, dask_client, default_out, listed, space_of

if TYPE_CHECKING:
    from unpaired.diffusion.result import Diffusion

_MOST_ROWS = 12  # of movies, in the terminal


@with_reading
def diffusion(
    files: Files,
    reading: Reading,
    lags: Annotated[
        str | None,
        Option(
            "--lags", "--lag", metavar="1,2,...", help="Lags in frames; by default from the data."
        ),
    ] = None,
    pixel_size: Annotated[
        float | None, Option(metavar="µm", help="Micrometres for each unit of the file.")
    ] = None,
    frame_time: Annotated[float | None, Option(metavar="s", help="Seconds for each frame.")] = None,
    exposure: Annotated[
        float | None, Option(metavar="s", help="Time for which each frame collects light.")
    ] = None,
    focal_depth: Annotated[
        float | None,
        Option(metavar="µm", help="Thickness of the slab in focus, in the result's length unit."),
    ] = None,
    model: Annotated[
        str,
        Option(help="auto chooses; or gaussian (one), mixture (two), switching, anisotropic."),
    ] = "auto",
    populations: Annotated[int | None, Option(help="Fix the number of populations.")] = None,
    conditions: Annotated[
        str | None,
        Option(metavar="A,A,B,...", help="A condition for each movie in turn, or MOVIE=A,..."),
    ] = None,
    paired_fraction: Annotated[
        float | None, Option(help="The share of particles seen again, if it is known.")
    ] = None,
    edges: Annotated[str, Option(help="open (a window) or walls.")] = "auto",
    box: BoxEnds = None,
    period: Period = None,
    scheduler: Scheduler = None,
    seed: Seed = 0,
    out: Out = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Estimate populations and their diffusion coefficients, without linking."""
    out = default_out(out, "diffusion", as_json)
    from unpaired.geometry.precompile import compiling_search_ahead

    with (
        running() as run,
        output_directory(out, force) as folder,
        compiling_search_ahead(),
        dask_client(scheduler) as client,
    ):
        from unpaired.diffusion.fitting import fit_diffusion
        from unpaired.diffusion.result import laws_of
        from unpaired.report.diffusion.finding import diffusion_finding

        options: dict[str, Any] = {
            "lags": listed(lags, "--lags", int, "1,10,50") if lags is not None else None,
            "space": space_of(period, box),
            "model": model,
            "populations": populations,
            "conditions": _conditions(conditions),
            "paired_fraction": paired_fraction,
            "edges": edges,
            "pixel_size": pixel_size,
            "frame_time": frame_time,
            "exposure": exposure,
            "focal_depth": focal_depth,
            "seed": seed,
        }
        points = reading.read(files, run.progress, client)
        with preparing_to_draw(folder):
            result = fit_diffusion(points, **options, client=client, progress=run.progress)
        misfit = result.misfit and with_flags(result.misfit)
        finding = [with_flags(paragraph) for paragraph in diffusion_finding(result, misfit)]
        laws_of(result, run.progress)
        if folder is not None:
            from unpaired.report.diffusion.page import fill_diffusion_page
            from unpaired.report.page import Page

            tables = {"lags": result.lags, "diffusion": result.to_frame(), **_tables(result)}
            for name, table in tables.items():
                if len(table):
                    write_csv(table.assign(**_units(result)), folder / f"{name}.csv")
            shown = {
                "lags": list(result.fitted_lags),
                "conditions": conditions,
                "columns": dict(points.columns),
            }
            page = Page(
                "Diffusion",
                finding,
                ", ".join(points.files),
                [warning for warning in run.warnings if warning != misfit],
                points.notes,
                options | shown,
                run.command,
            )
            fill_diffusion_page(page, result)
            page.write(folder / "report.html")
    if as_json:
        context = {"notes": points.notes, "warnings": run.warnings, "out": out}
        print_json({"finding": " ".join(finding), "misfit": misfit, **_facts(result), **context})
        return
    for paragraph in finding:
        say(paragraph, style="bold")
    _print_tables(result)
    say_finding([], points.notes, out)


def _conditions(text: str | None) -> list[str] | dict[str, str] | None:
    if text is None:
        return None
    words = listed(text, "--conditions", str, "control,control,treated")
    if all("=" in word for word in words):
        return {word.rpartition("=")[0]: word.rpartition("=")[2] for word in words}
    return words


def _units(result: "Diffusion") -> dict[str, str]:
    return {"length_unit": result.length_unit, "time_unit": result.time_unit}


def _tables(result: "Diffusion") -> dict[str, Any]:
    names: tuple[str, ...] = "populations", "spectrum", "movies", "conditions", "axes", "drift"
    names += ("switching", "agreement", "frozen")
    return {name: getattr(result, name) for name in names}


def _facts(result: "Diffusion") -> dict[str, Any]:
    from unpaired.diffusion.result import time_of
    from unpaired.inference.estimates import estimates_as_dict

    lags = [
        {
            "lag": lag,
            "time": time_of(result, lag),
            **estimates_as_dict(law),
            "p_value": law.p_value,
            "edges": law.edges,
        }
        for lag, law in result.laws.items()
    ]
    tables = _tables(result)
    if not result.drift.iloc[:, 3:].to_numpy().any():
        tables["drift"] = []
    return {
        "fit_p_value": result.fit_p_value,
        **estimates_as_dict(result),
        "anomalous": result.anomalous,
        "edges": result.edges,
        "fitted_lags": list(result.fitted_lags),
        "visible_below": result.visible_below,
        **_units(result),
        "lags": lags,
        **tables,
    }


def _print_tables(result: "Diffusion") -> None:
    from unpaired.report.diffusion.finding import as_text, population_table, switching_table

    tables = [population_table(result), switching_table(result), as_text(result.axes, result)]
    for table, fewest in ((result.conditions, 1), (result.movies, 2)):
        if fewest <= len(table) <= _MOST_ROWS:
            tables.append(as_text(table, result, "coefficient$|share"))
    for table in tables:
        if len(table):
            say()
            print_table(table.itertuples(index=False), list(table.columns))
    say()
