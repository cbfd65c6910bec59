"""Diffusion of latex spheres in water. Data: the trackpy examples."""

import os
from pathlib import Path

import matplotlib.pyplot as plt

import unpaired as up

DATA = Path(os.environ["UNPAIRED_DATA"])
points = up.read_points(DATA / "colloids" / "tracks.csv")
result = up.fit_diffusion(points, [2, 5, 10, 20], pixel_size=1 / 2.85, frame_time=1 / 24)
print(result)
up.plots.plot_msd(result)
plt.savefig("colloids.png")
