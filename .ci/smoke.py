"""A short run of every command, container and extra. It writes in the current folder."""

import json
from pathlib import Path

import h5py
import numpy as np
import tifffile
from distributed import Client
from PIL import Image
from scipy.io import savemat
from typer.testing import CliRunner

import unpaired as up
from unpaired.cli.app import app
from unpaired.systems import TorusBlur, brownian_movie, two_colour_images


def run(*words):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def job(name, *words):
    facts = json.loads(run(name, *words, "--json", "--out", name))
    assert Path(name, "report.html").stat().st_size
    return facts


assert "inspect" in run("--help")
for command in app.registered_commands:
    assert "--json" in run(command.callback.__name__, "--help")

movie = brownian_movie(60, 12, 0.1)
movie.to_csv("movie.csv", index=False)
movie.to_excel("movie.xlsx")
movie.to_parquet("movie.parquet")
savemat("movie.mat", {name: column.to_numpy() for name, column in movie.items()})
with h5py.File("movie.hdf5", "w") as file:
    file["locs"] = movie.to_records(index=False)
Path("movie.yaml").write_text("Pixelsize: 130")
spot = '<detection t="{0.frame}" x="{0.x}" y="{0.y}" z="0"/>'
Path("movie.xml").write_text(f"<Tracks>{''.join(map(spot.format, movie.itertuples()))}</Tracks>")
for kind in ("csv", "xlsx", "parquet", "mat", "hdf5", "xml"):
    assert json.loads(run("inspect", f"movie.{kind}", "--json"))["rows"] == len(movie)
assert "unpaired diffusion" in run("inspect", "movie.csv")

assert 0.003 < job("diffusion", "movie.csv", "--lags", "1,2,3")["coefficient"] < 0.007
assert job("flow", "movie.csv")["finding"] and Path("flow/field.nc").exists()
for name, table in zip("ab", two_colour_images(2, 200, 0.5), strict=True):
    table.to_csv(name, index=False)
Image.new("L", (10, 10), 255).save("mask.png")
assert job("coloc", "a", "b", "--mask", "mask.png", "--mask-pixel", 0.1)["p_value"] < 0.01
rng, (y, x) = np.random.default_rng(0), np.mgrid[:96, :96]
places = np.mgrid[12:90:12, 12:90:12].reshape(2, -1).T + rng.uniform(-2, 2, (49, 2))
light = sum(200 * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 4) for a, b in places)
tifffile.imwrite("spots.tif", rng.poisson(30 + light, (5, 96, 96)).astype(np.uint16))
assert abs(job("locate", "spots.tif")["spots"] - 5 * 49) < 5
assert job("fit", "movie.csv", "--resamples", 3)["singular_values"][1] > 0.5
assert up.load("fit/model.npz").coherent_sets(2).label_source(np.zeros((1, 2))).shape == (1,)

batches = TorusBlur(0.05).sample(20, 5)
options = {"space": up.Torus(1.0), "epsilon": 0.02, "likelihood": "independent", "tol": 0.01}
with Client(
    n_workers=2, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
) as client:
    spread = up.fit(batches, **options, client=client)
operator = up.fit(batches, **options)
assert abs(spread.objective - operator.objective) < 0.01
assert operator.to_deeptime().n_states > 1
print("The oldest versions work.")
