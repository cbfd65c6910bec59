"""A million-row CSV, beside `pandas.read_csv`."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import timed

import unpaired as up

with tempfile.TemporaryDirectory() as folder:
    path, rng = Path(folder) / "points.csv", np.random.default_rng(0)
    table = pd.DataFrame(
        rng.uniform(0, 4e4, (10**6, 3)).round(3), columns=["x [nm]", "y [nm]", "intensity"]
    )
    table.assign(frame=np.arange(10**6) // 100).to_csv(path, index=False)
    theirs, ours = timed(lambda: pd.read_csv(path), 5)[1], timed(lambda: up.read_points(path), 5)[1]
print(f"read_points {ours:.2f} s, pandas {theirs:.2f} s: {ours / theirs:.2f} times (target 2)")
