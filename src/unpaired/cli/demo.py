"""`unpaired demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from unpaired.cli.fit import Resamples, print_analysis, write_analysis
from unpaired.cli.flow import Findings
from unpaired.cli.options import Force, Json, Out, Seed
from unpaired.cli.output import output_directory, preparing_to_draw
from unpaired.cli.run import running
from unpaired.cli.values import default_out


def demo(
    out: Out = None,
    flow: Annotated[
        bool, Option("--flow", help="Instead, find the flow and the cells from one crowded movie.")
    ] = False,
    resamples: Resamples = 10,
    seed: Seed = 0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Find the two cells of a simulated double gyre from 300 pairs of unlabelled snapshots."""
    out = default_out(out, "demo", as_json)
    if flow:
        _flow_demo(out, resamples, seed, force, as_json)
        return
    from unpaired.transfer.engine.precompile import compiling_ahead

    with (
        running() as run,
        output_directory(out, force) as folder,
        compiling_ahead(one_to_one=False),
    ):
        from unpaired.systems import DoubleGyre
        from unpaired.transfer.analysis import analyse

        gyre = DoubleGyre()
        options = {
            "space": gyre.space,
            "epsilon": 0.0224,
            "likelihood": "independent",
            "seed": seed,
        }
        with preparing_to_draw(folder):
            analysis = analyse(
                gyre.sample(300, 50, seed), options, 2, resamples, [], None, run.progress
            )
        if folder is not None:
            source = "A simulated double gyre: 300 batches of 50 tracers, seen three periods apart"
            write_analysis(
                folder,
                analysis,
                run,
                ["x", "y"],
                None,
                source,
                [],
                options | {"resamples": resamples},
            )
    print_analysis(analysis, run, out, [], as_json)


def _flow_demo(out: Path | None, resamples: int, seed: int, force: bool, as_json: bool) -> None:
    with running() as run, output_directory(out, force) as folder:
        from unpaired.flow.fitting import fit_flow
        from unpaired.systems import DoubleGyre

        gyre, span, options = DoubleGyre(), (0, 60), {"epsilon": 0.0224, "seed": seed}
        movie = gyre.movie(seed=seed).rename(columns={"particle": "track"})  # for the score only
        result = Findings.of(fit_flow(movie, space=gyre.space, seed=seed, progress=run.progress))
        result.find_sets(span, options, 2, resamples, run)
        if folder is not None:
            source = "A simulated double gyre: 2,000 tracers in 61 frames, 10% missed, 5% ghosts"
            result.write(folder, run, source, [], options | {"span": span, "resamples": resamples})
    result.print(run, out, [], as_json)
