"""The offset between two channels that share one camera. Data: CURTLab, CoLoc3D."""

import os
from pathlib import Path

import matplotlib.pyplot as plt

import unpaired as up

DATA = Path(os.environ["UNPAIRED_DATA"])
table = up.read_points(DATA / "two-colour-beads" / "example_common_data_excel.xlsx").table
a, b = table[table["y"] < 43500], table[table["y"] >= 43500]
result = up.colocalize(a, b.assign(y=b["y"] - 266 * 166.667))  # 266 camera rows further down
print(result)
up.plots.plot_displacements(result.law, unit="nm")
plt.savefig("beads.png")
