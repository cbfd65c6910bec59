"""A program written against the second release, with all that it added. Do not edit it."""

import json

import numpy as np
import pandas as pd
from PIL import Image
from release.released_program import _opened, axes, colours

import unpaired as up

PLACES = np.array([[0.3, 0.4], [0.5, 0.5], [0.7, 0.2]])
SQUARE = np.array([[0.0, 0.0], [10.0, 0.0], [10.0, 10.0], [0.0, 10.0]])


def progress(stage, done):
    pass


def tracers():
    eddies = up.systems.Eddies(largest_step=0.8, tracers=250)
    return eddies.movie(frames=6, missed=0.05, ghosts=0.02, error=0.03, seed=1)


def molecules():
    """Four movies in two conditions, each with slow and fast molecules and a drifting stage."""
    rng, tables = np.random.default_rng(1), []
    for movie in range(4):
        steps = rng.normal(size=(30, 40, 2)) * np.repeat([0.03, 0.25], 20)[:, None]
        places = rng.uniform(0, 20, (40, 2)) + np.cumsum(steps + np.array([0.02, 0]), axis=0)
        x, y = rng.normal(places, 0.02).reshape(-1, 2).T
        frames = np.repeat(np.arange(30), 40)
        tables.append(pd.DataFrame({"frame": frames, "x": x, "y": y, "group": movie}))
    return pd.concat(tables, ignore_index=True)


def floats():
    rng = np.random.default_rng(2)
    places = rng.uniform([-30, 40], [-20, 50], (80, 2)) + 0.1 * np.arange(6)[:, None, None]
    east, north = rng.normal(places, 0.01).reshape(-1, 2).T
    return pd.DataFrame({"frame": np.repeat(np.arange(6), 80), "lon": east, "lat": north})


def tables(folder):
    floats().to_csv(folder / "floats.csv", index=False)
    timed = tracers().assign(time=lambda table: table.frame**1.5)
    table = up.read_points(folder / "floats.csv")
    batches = up.Batches.from_frames(timed, coordinates=["x", "y"], time="time")
    eddies, gyre = up.systems.Eddies(), up.systems.DoubleGyre()
    return {
        "table": table,
        "table.table": table.table,
        "table.summary": table.summary(),
        "on_plane": table.on_plane().table,
        "batches": batches,
        "durations": batches.durations,
        "Eddies": eddies,
        "Eddies.step": eddies.step(points=PLACES),
        "Eddies.movie": tracers(),
        "DoubleGyre": gyre,
        "DoubleGyre.movie": gyre.movie(tracers=9, frames=2, missed=0, ghosts=0, error=0, seed=1),
    }


def flows(folder):
    flow = up.fit_flow(
        points=tracers(),
        lag=1,
        space=None,
        pixel_size=1.0,
        frame_time=0.5,
        seed=1,
        client=None,
        progress=progress,
    )
    flow.save(path=folder / "flow.npz")
    batches = up.Batches.from_frames(tracers(), coordinates=["x", "y"])
    of_batches, grid = up.fit_flow(batches, 1, up.Box(0, 1)), flow.to_xarray(frames=[0, 1])
    maps = ("velocity", "vorticity", "diffusivity", "uncertainty", "coverage")
    return {
        "flow": up.load(folder / "flow.npz"),
        "is a Flow": {str(isinstance(flow, up.Flow)): None},
        "step": flow.step(x=PLACES, frame=1, stream=0),
        "step_error": flow.step_error(x=PLACES, frame=None, stream=None),
        "covariance": flow.covariance(x=PLACES, frame=None, stream=None),
        "stream_shares": flow.stream_shares(x=PLACES),
        "covered": flow.covered(x=PLACES),
        "carry": flow.carry(x=PLACES, start=0, stop=2),
        "batches": flow.batches(start=0, stop=2, seed=1),
        "links": flow.links(),
        "tracks": flow.tracks(),
        "links of batches": of_batches.links(),
        "to_frame": flow.to_frame(frames=[0, 1]),
        "mean to_frame": flow.to_frame(),
        "to_xarray": dict.fromkeys([*grid.variables, *grid.dims, *grid.attrs]),
        "summary": flow.summary(),
        **{q: up.plots.plot_field(flow=flow, ax=axes(), quantity=q, frame=None) for q in maps},
    }


def populations(folder):
    result = up.fit_diffusion(
        points=molecules(),
        model="auto",
        frame_time=0.01,
        exposure=0.001,
        focal_depth=50.0,
        populations=2,
        conditions=["wt", "wt", "ko", "ko"],
        seed=1,
    )
    by_axis = up.fit_diffusion(molecules(), model="anisotropic", conditions=None)
    names = "populations", "spectrum", "movies", "conditions", "axes", "drift", "lags"
    return {
        "result": result,
        "to_frame": result.to_frame(),
        "laws": dict(result.laws),
        "anisotropic.axes": by_axis.axes,
        **{name: getattr(result, name) for name in names},
    }


def partners(folder):
    a, b = colours()
    masked = up.colocalize(a=a, b=b, mask=np.ones((10, 10), int), mask_pixel=0.1)
    outlined = up.colocalize(a, b, outlines={0: [SQUARE / 10], 1: [SQUARE / 10]})
    rng = np.random.default_rng(3)
    places = rng.random((300, 3))
    deep = up.colocalize(places, rng.normal(places, [0.002, 0.002, 0.006]))
    found = {"masked": masked, "outlined": outlined, "deep": deep}
    return {
        **found,
        **{f"{name}.to_frame": result.to_frame() for name, result in found.items()},
        "distances": masked.distances,
        "law": masked.law,
    }


def commands(folder, cli):
    """The JSON object and the files of each command line."""
    tracers().to_csv(folder / "tracers.csv", index=False)
    molecules().to_csv(folder / "molecules.csv", index=False)
    floats().to_csv(folder / "floats.csv", index=False)
    for name, table in zip("ab", colours(), strict=True):
        table.to_csv(folder / f"{name}.csv", index=False)
    Image.new("L", (10, 10), 255).save(folder / "mask.png")
    outline = pd.DataFrame(SQUARE, columns=["x", "y"]).assign(region=1)
    outline.to_csv(folder / "outline.csv", index=False)
    lines = [
        "inspect tracers.csv",
        "flow tracers.csv --lag 1 --pixel-size 1 --frame-time 0.5 --track particle --seed 1",
        "flow tracers.csv --box 0,1 --span 0,2 --sets 2 --epsilon 0.05 --resamples 2",
        "flow floats.csv --sphere",
        "fit tracers.csv --resamples 2",
        "diffusion molecules.csv --lag 1,2,3 --frame-time 0.01 --exposure 0.001 --focal-depth 50 "
        "--populations 2 --conditions wt,wt,ko,ko --seed 1",
        "coloc a.csv b.csv --mask mask.png --mask-pixel 0.1",
        "coloc a.csv b.csv --outlines outline.csv --mask-pixel 0.1",
    ]
    found = {}
    for number, line in enumerate(lines):
        words = [folder / w if w.endswith((".csv", ".png")) else w for w in line.split()]
        out = folder / f"out-{number}"
        result = cli(*words, "--json", *["--out", out] * (words[0] != "inspect"))
        assert result.exit_code == 0, result.stderr
        files = {path.name: _file(path) for path in out.glob("[!.]*")}
        found[line] = {"json": json.loads(result.stdout), "files": files}
    return found


def _file(path):
    if path.suffix == ".nc":
        import xarray

        with xarray.open_dataset(path) as grid:
            return dict.fromkeys([*grid.variables, *grid.dims])
    return type(up.load(path)).__name__ if path.suffix == ".npz" else _opened(path)
