"""Two streams of pedestrians. Data: Forschungszentrum Jülich IAS-7, through PedPy."""

import os
from pathlib import Path

import matplotlib.pyplot as plt

import unpaired as up

DATA = Path(os.environ["UNPAIRED_DATA"])
table = up.read_points(DATA / "corridor" / "bi_corr_400_b_03.txt").table
batches = up.Batches.from_frames(table[table["frame"] % 10 == 0], lag=20)
op = up.fit(batches, epsilon=2000, likelihood="independent")
print(op)
up.plots.plot_flow(op, unit="cm")
plt.savefig("corridor.png")
