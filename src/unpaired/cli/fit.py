"""`unpaired fit`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from unpaired._errors import InputError
from unpaired.cli.options import Files, Force, Json, Out, Reading, Scheduler, Seed, with_reading
from unpaired.cli.output import output_directory, preparing_to_draw, write_csv
from unpaired.cli.run import Run, running
from unpaired.cli.terminal import print_json, say_finding
from unpaired.cli.values import (
    BoxEnds,
    Period,
    dask_client,
    default_out,
    listed,
    number_or_word,
    space_of,
)

if TYPE_CHECKING:
    from unpaired.transfer.analysis import Analysis

Resamples = Annotated[
    int, Option(min=0, help="Resamples for the intervals and stabilities; 0 for none.")
]


@with_reading
def fit(
    files: Files,
    reading: Reading,
    lag: Annotated[int, Option(help="Frame numbers from 'before' to 'after'.")] = 1,
    out: Out = None,
    sets: Annotated[
        int | None, Option(min=2, help="Number of sets; by default as the spectrum suggests.")
    ] = None,
    period: Period = None,
    box: BoxEnds = None,
    sphere: Annotated[
        bool, Option("--sphere", help="The coordinates are longitude and latitude in degrees.")
    ] = False,
    epsilon: Annotated[
        str, Option(help="Squared width of the kernels, in squared units.")
    ] = "auto",
    anchors: Annotated[str, Option(help="A count of anchors, or 'all'.")] = "auto",
    likelihood: Annotated[str, Option(help="independent, matching or exact.")] = "auto",
    marginal: Annotated[str, Option(help="fixed or free.")] = "fixed",
    tol: Annotated[
        float, Option(help="Gap to reach when --epsilon and --likelihood are both given.")
    ] = 1e-4,
    max_steps: Annotated[int, Option(help="The most steps to take towards --tol.")] = 5000,
    resamples: Resamples = 10,
    check_lags: Annotated[
        str | None,
        Option(
            metavar="LAGS",
            help="Multiples of --lag for implied timescales and a Chapman-Kolmogorov test.",
        ),
    ] = None,
    pairings: Annotated[
        int | None, Option(metavar="FRAME", help="Write the pairing probabilities from this frame.")
    ] = None,
    markov: Annotated[
        bool, Option("--markov", help="Write the Markov matrix, as deeptime takes it.")
    ] = False,
    memory: Annotated[
        float | None, Option(metavar="GIB", help="Memory for kernels; the rest is recomputed.")
    ] = None,
    scheduler: Scheduler = None,
    seed: Seed = 0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Estimate the transfer operator, its coherent sets and its timescales."""
    out = default_out(out, "fit", as_json)
    from unpaired.transfer.engine.precompile import compiling_ahead

    with (
        running() as run,
        output_directory(out, force) as folder,
        dask_client(scheduler) as client,
        compiling_ahead(one_to_one=likelihood != "independent"),
    ):
        import numpy as np

        from unpaired.data.batches import layout_of
        from unpaired.transfer.analysis import analyse

        options = {
            "space": space_of(period, box, sphere),
            "epsilon": number_or_word(epsilon),
            "anchors": number_or_word(anchors),
            "likelihood": likelihood,
            "marginal": marginal,
            "tol": tol,
            "max_steps": max_steps,
            "seed": seed,
        }
        lags = listed(check_lags, "--check-lags", int, "2,4") if check_lags else []
        points = reading.read(files, run.progress, client)
        batches, axes = points.batches(lag), points.coordinates
        frames = layout_of(batches).frames
        if pairings is not None and pairings not in frames:
            raise InputError(f"no batch starts at frame {pairings}. Try --pairings {frames[0]}.")
        resources = {"memory": memory, "client": client}
        with preparing_to_draw(folder):
            analysis = analyse(
                batches, options | resources, sets, resamples, lags, points.batches, run.progress
            )
        if folder is not None:
            settings = {
                "lag": lag,
                "columns": dict(points.columns),
                **options,
                "resamples": resamples,
            }
            write_analysis(
                folder,
                analysis,
                run,
                axes,
                points.unit,
                ", ".join(points.files),
                points.notes,
                settings,
            )
            if pairings is not None:
                write_csv(analysis.pairings(pairings, axes), folder / "pairings.csv")
            if markov:
                np.savez(folder / "markov.npz", **analysis.markov_model())
    print_analysis(analysis, run, out, points.notes, as_json)


def write_analysis(
    folder: Path,
    analysis: "Analysis",
    run: Run,
    axes: Sequence[str],
    unit: str | None,
    source: str,
    notes: Sequence[str],
    settings: dict[str, Any],
) -> None:
    """Write the model, the tables, the picture and the report."""
    from unpaired._compile import beside
    from unpaired.report.page import Page
    from unpaired.report.transfer.page import fill_fit_page

    def write_tables() -> None:
        analysis.operator.save(folder / "model.npz")
        tables = {
            "points": analysis.labelled_points(axes),
            "spectrum": analysis.spectrum(),
            "selection": analysis.operator.selection,
            "timescales": analysis.timescales,
            "chapman-kolmogorov": analysis.chapman_kolmogorov,
        }
        for name, table in tables.items():
            if table is not None and len(table):
                write_csv(table, folder / f"{name}.csv")

    run.progress("Writing", 0.0)
    title, finding = "How the particles move", analysis.finding()
    page = Page(title, finding, source, run.warnings, notes, settings, run.command)
    with beside(write_tables) as tables_written:  # which mostly leave the interpreter to the plots
        (folder / "sets.png").write_bytes(fill_fit_page(page, analysis, axes, unit))
        run.progress("Writing", 0.9)
        tables_written()
    page.write(folder / "report.html")


def print_analysis(
    analysis: "Analysis", run: Run, out: Path | None, notes: Sequence[str], as_json: bool
) -> None:
    """Print the summary, or the JSON object."""
    operator = analysis.operator
    if not as_json:
        how = [
            line for line in operator.summary().splitlines()[1:] if not line.startswith("Warning")
        ]
        say_finding(analysis.finding(), [*how, *notes], out)
        return
    facts = (
        "lag",
        "epsilon",
        "likelihood",
        "likelihood_reason",
        "objective",
        "gap",
        "converged",
        "p_value",
        "unmatched_share",
    )
    print_json(
        {
            "finding": " ".join(analysis.finding()),
            "structure": analysis.found_structure,
            **{name: getattr(operator, name) for name in facts},
            "singular_values": operator.singular_values(8),
            "spectrum": analysis.spectrum(),
            "sets": analysis.sets.to_frame(),
            "implied_timescales": analysis.timescales,
            "chapman_kolmogorov": analysis.chapman_kolmogorov,
            "notes": notes,
            "warnings": run.warnings,
            "out": out,
        }
    )
