"""`unpaired demo`."""

from unpaired.cli.fit import Resamples, print_analysis, write_analysis
from unpaired.cli.options import Force, Json, Out, Seed
from unpaired.cli.output import output_directory
from unpaired.cli.run import running
from unpaired.cli.values import default_out


def demo(
    out: Out = None,
    resamples: Resamples = 10,
    seed: Seed = 0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Find the two cells of a simulated double gyre from 300 pairs of unlabelled snapshots."""
    out = default_out(out, "demo", as_json)
    with running() as run, output_directory(out, force) as folder:
        from unpaired.systems import DoubleGyre
        from unpaired.transfer.analysis import analyse

        gyre = DoubleGyre()
        options = {
            "space": gyre.space,
            "epsilon": 0.0224,
            "likelihood": "independent",
            "seed": seed,
        }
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
