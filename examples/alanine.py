"""Metastable states of alanine dipeptide, with 100 runs pooled. Data: the MSMBuilder tutorial."""

import os
from pathlib import Path

import matplotlib.pyplot as plt

import unpaired as up

DATA = Path(os.environ["UNPAIRED_DATA"])
points = up.read_points(DATA / "alanine" / "phi_psi.csv", group=False)
op = up.fit(points.batches(1), up.Torus(360), epsilon=600, likelihood="independent")
print("timescales in ps, which this quick likelihood underestimates:", op.timescales(2))
up.plots.plot_sets(op.metastable_sets(3), points.points, names=points.coordinates, unit="deg")
plt.savefig("alanine.png")
