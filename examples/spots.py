"""From a movie of latex spheres to their spots. Data: the trackpy-examples contributors."""

import os
from pathlib import Path

import matplotlib.pyplot as plt

import unpaired as up

DATA = Path(os.environ["UNPAIRED_DATA"])
file = DATA / "images-colloids" / "bulk_water_010.png"
points = up.read_points(file)
print(points, *points.notes, sep="\n")
spots = points.table
plt.imshow(plt.imread(file)[..., :3].mean(axis=2), cmap="gray")
plt.scatter(spots["x"], spots["y"], 4, spots["uncertainty"], cmap="autumn")
plt.colorbar(label="uncertainty (px)", shrink=0.7)
plt.savefig("spots.png", dpi=150)
