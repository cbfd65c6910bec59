"""`unpaired inspect` suggests the job that suits a file, in a command that runs as it stands."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

from unpaired.systems import brownian_movie, two_colour_images


def movie(move, count, frames, names="xy", side=30.0):
    """Points in a periodic square, each frame made from the last by `move(points, rng)`."""
    rng = np.random.default_rng(0)
    clouds = [rng.uniform(0, side, (count, len(names)))]
    while len(clouds) < frames:
        clouds.append(move(clouds[-1], rng) % side)
    table = pd.DataFrame(np.concatenate(clouds), columns=list(names))
    return table.assign(frame=np.repeat(np.arange(frames), count))


def shear(speed):
    def move(x, rng):
        return x + speed * np.sin(2 * np.pi * x[:, 1:] / 30) * [1, 0] + rng.normal(0, 0.02, x.shape)

    return move


def walk(sigma):
    return lambda x, rng: x + rng.normal(0, sigma, x.shape)


def wells(count, frames, memory):
    """Particles that rattle in five wells, and now and then hop on to the next."""
    rng = np.random.default_rng(0)
    centres, states = rng.uniform(0, 1, (5, 2)), rng.integers(5, size=count)
    offsets, clouds = rng.normal(size=(count, 2)), []
    for _ in range(frames):
        states = (states + (rng.random(count) < 0.05)) % 5
        offsets = memory * offsets + np.sqrt(1 - memory**2) * rng.normal(size=(count, 2))
        clouds.append(centres[states] + 0.03 * offsets)
    table = pd.DataFrame(np.concatenate(clouds), columns=["x", "y"])
    return table.assign(frame=np.repeat(np.arange(frames), count))


def three_colours():
    a, b = two_colour_images(2, 200, 0.5)
    return pd.concat(
        [a.assign(channel="red"), b.assign(channel="far red"), a[:9].assign(channel=1)]
    )


SCENES = {
    "walk": (lambda: brownian_movie(60, 12, 0.1), "diffusion", "--lags 1,2,3,4"),
    "every fifth frame": (
        lambda: movie(walk(0.1), 60, 3).eval("frame = 5 * frame"),
        "diffusion",
        "--lags 5,10",
    ),
    "shaking stage": (
        lambda: movie(lambda x, rng: walk(0.1)(x, rng) + rng.normal(0, 0.2, 2), 99, 20),
        "diffusion",
        "",
    ),
    "slow shear": (lambda: movie(shear(0.2), 200, 6), "flow", "--lag 1"),
    "shear beyond the spacing": (lambda: movie(shear(2.5), 900, 2), "flow", "--lag 1"),
    "mixing": (lambda: movie(walk(5), 6, 100), "fit", "--lag 1"),
    "many in wells": (lambda: wells(200, 30, 0), "fit", "--lag 1"),
    "slow in wells": (lambda: wells(100, 30, 0.99), "diffusion", ""),
    "one trajectory": (
        lambda: wells(1, 500, 0).drop(columns="frame").set_axis(["a", "b"], axis=1),
        "fit",
        "--frame row --lag 1",
    ),
    "angles": (lambda: movie(walk(40), 6, 100, ["phi", "psi"], 360), "fit", "--lag 1 --period 360"),
    "colours": (three_colours, "coloc", "--channels 'far red,red'"),
}


def suggestion(cli, path, *flags):
    return json.loads(cli("inspect", path, *flags, "--json").stdout)["suggestion"]


@pytest.mark.parametrize("scene", SCENES)
def test_the_suggestion_suits_the_motion(cli, tmp_path, scene):
    make, job, flags = SCENES[scene]
    make().to_csv(tmp_path / "a b.csv", index=False)
    advice = suggestion(cli, tmp_path / "a b.csv")
    assert (advice["job"], advice["command"].endswith(flags)) == (job, True)


@pytest.mark.parametrize("count", [2, 5, 15])
@pytest.mark.parametrize("memory", [0, 0.9])
def test_a_few_steps_in_wells_are_no_flow(cli, tmp_path, count, memory):
    wells(count, 10, memory).to_csv(tmp_path / "a.csv", index=False)
    assert suggestion(cli, tmp_path / "a.csv")["job"] in ("fit", "diffusion")


@pytest.mark.parametrize(
    ("name", "job"),
    [
        ("alanine/phi_psi.csv", "fit"),
        ("colloids/tracks.csv", "diffusion"),
        ("corridor", "flow"),
        ("floats-east-atlantic", "flow"),
        ("hard-cases/three-wells.csv", "fit"),
        ("formats/matlab-cells", "flow"),
        ("ptv-turbulence", "flow"),
        ("spt-halotag-nls", "diffusion"),
        ("two-colour-egfr", "coloc"),
    ],
)
def test_real_data_gets_its_job(cli, data_dir, name, job):
    assert suggestion(cli, data_dir / name)["job"] == job


@pytest.mark.parametrize("scene", ["every fifth frame", "slow shear", "angles", "colours"])
def test_the_last_line_runs_with_the_readers_flags(cli, tmp_path, scene):
    make, job, _ = SCENES[scene]
    make().to_csv(tmp_path / "a b.csv", index=False, encoding="cp500")
    last = cli("inspect", tmp_path / "a b.csv", "--encoding", "cp500").stdout.splitlines()[-1]
    _, *words = shlex.split(last)
    result = cli(*words, "--json", *["--resamples", 0] * (job == "fit"))
    assert (words[0], result.exit_code) == (job, 0)


def test_one_image_has_no_job_of_its_own(cli, tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1.5,2\n3,4\n")
    assert suggestion(cli, tmp_path / "a.csv") is None
    assert "OTHER" in cli("inspect", tmp_path / "a.csv").stdout.splitlines()[-1]
    (tmp_path / "b.csv").write_text("x,y\n1.5,2\n3,4\n")
    assert (
        suggestion(cli, tmp_path / "a.csv", tmp_path / "b.csv", "--frame", "none")["job"] == "coloc"
    )
