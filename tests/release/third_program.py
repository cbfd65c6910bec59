"""A program written against release 0.2.0, with all that it added. Do not edit it."""

import json

import numpy as np
import pandas as pd
import tifffile
from release.second_program import _file, molecules, progress, tracers

import unpaired as up


def film():
    """Four frames of 25 spots that drift."""
    rng, (y, x) = np.random.default_rng(0), np.indices((96, 96))
    sites = 12 + 17 * np.indices((5, 5)).reshape(2, -1).T + rng.uniform(-4, 4, (25, 2))
    spots = [
        sum(np.exp(-((x - a - t) ** 2 + (y - b) ** 2) / 4) for a, b in sites) for t in range(4)
    ]
    return rng.poisson(50 + 400 * np.array(spots)).astype(np.uint16)


def sized():
    table = tracers()
    return table.assign(area=np.random.default_rng(0).lognormal(size=9999)[table["particle"]])


def three_colours():
    rng = np.random.default_rng(4)
    a, c = rng.random((2, 200, 2))
    return {"a": a, "b": rng.normal(a, 0.002), "c": c}


def images(folder):
    tifffile.imwrite(folder / "movie.tif", film(), imagej=True, metadata={"axes": "TYX"})
    options = {"diameter": 7, "threshold": 5, "polarity": "bright", "labels": False}
    options |= {"axes": "TYX", "z_scale": None, "client": None, "progress": progress}
    found = {
        "located": up.locate(frames=film(), **options),
        "read": up.read_points(folder / "movie.tif", **options),
    }
    return {
        **found,
        **{f"{name}.to_frame": points.to_frame() for name, points in found.items()},
        "summary": found["read"].summary(),
    }


def results(folder):
    flow = up.fit_flow(sized(), features=["area"])
    flow.to_geff(path=folder / "tracks.geff", max_gap=1)
    flow.to_trackmate(path=folder / "tracks.xml")
    flow.to_netcdf(path=folder / "field.nc", frames=[0])
    switching = up.fit_diffusion(molecules(), model="switching", client=None)
    pairs = up.colocalize_channels(channels=three_colours(), space=None, progress=progress)
    return {
        "bridges": flow.bridges(),
        "tracks": flow.tracks(max_gap=0, by_frame=True),
        **{name: getattr(switching, name) for name in ("switching", "agreement", "frozen")},
        "pairs": pairs,
        "pairs.to_frame": pairs.to_frame(),
        "pairs.results": pairs.results["a", "b"],
    }


def commands(folder, cli):
    """The JSON object and the files of each command line."""
    tifffile.imwrite(folder / "movie.tif", film(), imagej=True, metadata={"axes": "TYX"})
    sized().to_csv(folder / "tracers.csv", index=False)
    molecules().to_csv(folder / "molecules.csv", index=False)
    colours = [
        pd.DataFrame(points, columns=["x", "y"]).assign(channel=name)
        for name, points in three_colours().items()
    ]
    pd.concat(colours).to_csv(folder / "colours.csv", index=False)
    lines = [
        "locate movie.tif --diameter 7 --threshold 5 --polarity bright --labels no --axes TYX",
        "flow tracers.csv --features area --max-gap 1 --geff --trackmate --trackpy",
        "diffusion molecules.csv --model switching",
        "coloc colours.csv",
    ]
    found = {}
    for number, line in enumerate(lines):
        words = [folder / w if w.endswith((".csv", ".tif")) else w for w in line.split()]
        result = cli(*words, "--json", "--out", out := folder / f"out-{number}")
        assert result.exit_code == 0, result.stderr
        files = {
            path.name: _file(path) if path.suffix in (".csv", ".nc", ".npz") else None
            for path in out.glob("[!.]*")
        }
        found[line] = {"json": json.loads(result.stdout), "files": files}
    return found
