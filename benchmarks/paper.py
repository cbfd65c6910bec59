"""Redraw the numerical figures of the paper's section 6, and compare with its published errors."""

import argparse
import os
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import paper_gyre
import paper_torus
from common import repeat
from joblib import parallel_config


def compare(sweeps, published):
    """Print our mean errors over the published ones, and every setting off by over 10%."""
    both = sweeps.merge(published.round({"epsilon": 6}), on=["sweep", "sigma", "epsilon", "N", "M"])
    both["ratio"] = both["mean"] / both["l2_mean"]
    both["standard_errors"] = (both["mean"] - both["l2_mean"]) / (
        both["l2_sd"] / both["count"] ** 0.5
    )
    print(both.groupby("sweep")["ratio"].agg(["count", "min", "median", "max"]).round(3))
    target = both.query("sweep == 'batches' and N >= 50").groupby(["epsilon", "N"])["ratio"].mean()
    print(
        f"M = 20, N from 50 to 407: ratios from {target.min():.3f} to {target.max():.3f} (target "
        "1.05)"
    )
    off = both[abs(both["ratio"] - 1) > 0.1].drop(columns=["sd", "l2_sd", "runs"])
    off["with_y_fixed"] = [
        repeat(paper_torus.error_with_y_fixed, 8, row.sigma, row.epsilon, row.N, row.M).mean()
        for row in off.itertuples()
    ]
    print("Off by more than 10%:", off.round(4).to_string(index=False), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's repeats: 100, and 2,000")
    parser.add_argument("--out", type=Path, default=Path("unpaired-paper"))
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run the repeats on a Dask cluster")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    backend = nullcontext()
    if arguments.scheduler:
        from distributed import Client

        client = Client(arguments.scheduler)
        for module in ("common.py", "paper_torus.py"):
            client.upload_file(str(Path(__file__).with_name(module)))
        backend = parallel_config(backend="dask")
    with backend:
        table = paper_torus.sweeps(arguments.full)
        table.to_csv(arguments.out / "sweeps.csv", index=False)
        figures = {**paper_torus.figures(table, arguments.full), **paper_gyre.figures()}
    for name, figure in figures.items():
        figure.savefig(arguments.out / f"{name}.png", dpi=110)
    if data := os.environ.get("UNPAIRED_DATA"):
        compare(table, pd.read_csv(Path(data) / "published-torus" / "l2_errors.csv"))
