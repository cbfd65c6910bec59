import json

import numpy as np
import pandas as pd
import pytest
import tifffile

import unpaired as up
from unpaired.reading.table import caveats_of
from unpaired.systems.two_colours import two_colour_cells, two_colour_images


def test_coloc_from_two_files_or_one(cli, open_page, tmp_path):
    a, b = two_colour_images(4, 300, 0.3)
    for name, table in {
        "a": a,
        "b": b,
        "both": pd.concat([a.assign(channel=1), b.assign(channel=2)]),
    }.items():
        table.to_csv(tmp_path / name, index=False)
    two = json.loads(cli("coloc", tmp_path / "a", tmp_path / "b", "--json").stdout)
    one = json.loads(cli("coloc", tmp_path / "both", "--json", "--out", tmp_path / "out").stdout)
    assert two["paired_fraction_a"] == one["paired_fraction_a"] == pytest.approx(0.3, abs=0.05)
    assert "The channels colocalize" in open_page(tmp_path / "out" / "report.html").inner_text(
        "body"
    )


def test_a_mask_distances_and_a_misfit_reach_the_json_the_tables_and_the_page(cli, tmp_path):
    a, b = two_colour_cells("field", 0.5, error=10)
    both = pd.concat([a.assign(channel=1), b.assign(x=b.x + 25 * np.cos(b.y / 3200), channel=2)])
    both.to_csv(tmp_path / "both.csv", index=False)
    np.save(tmp_path / "mask.npy", np.ones((20, 15), bool))
    words = ["coloc", tmp_path / "both.csv", "--mask", tmp_path / "mask.npy", "--json"]
    assert "--mask-pixel" in cli(*words).stderr
    found = json.loads(cli(*words, "--mask-pixel", 1000, "--out", tmp_path / "out").stdout)
    assert found["counts"][0] == pytest.approx(600, abs=3)
    assert found["finding"].startswith("The fitted law does not describe the pairs")
    assert found["misfit"] in found["warnings"][0]
    assert "units" not in found["finding"]
    table = pd.read_csv(tmp_path / "out" / "distances.csv")
    assert table["share"].tolist() == pytest.approx([row["share"] for row in found["distances"]])
    assert "from place to place" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_the_readers_guesses_reach_the_result(cli, tmp_path):
    for name, table in zip("ab", two_colour_images(1, 200, 0.5), strict=True):
        table[["x", "y"]].to_csv(tmp_path / f"{name}.csv", index=False, header=["left", "top"])
    files, options = [tmp_path / "a.csv", tmp_path / "b.csv"], ["--frame", "none", "--json"]
    guesses = set(caveats_of(up.read_points(files[0], frame=False)))
    assert guesses
    said = json.loads(cli("coloc", *files, *options).stdout)["warnings"]
    assert {guess.split(". ")[0] for guess in guesses} <= {text.split(". ")[0] for text in said}


def test_three_channels_from_a_column_or_from_a_file_each(cli, tmp_path):
    sides = [
        *two_colour_cells("field", 0.5, cells=4),
        two_colour_cells("field", cells=4, seed=1)[0],
    ]
    files = [tmp_path / f"{name}.csv" for name in "abc"]
    for side, file in zip(sides, files, strict=True):
        side.to_csv(file, index=False)
    pd.concat(side.assign(channel=name) for side, name in zip(sides, "abc", strict=True)).to_csv(
        tmp_path / "all.csv", index=False
    )
    one = json.loads(cli("coloc", tmp_path / "all.csv", "--json", "--out", tmp_path / "out").stdout)
    assert one["pairs"] == json.loads(cli("coloc", *files, "--json").stdout)["pairs"]
    assert one["finding"].endswith("in 1 of 3 pairs of channels: a and b.")
    table = pd.read_csv(tmp_path / "out" / "pairs.csv")
    assert table["paired_fraction_a"].tolist() == pytest.approx([0.5, 0, 0], abs=0.05)
    two = json.loads(cli("coloc", tmp_path / "all.csv", "--channels", "a,b", "--json").stdout)
    assert two["p_value"] == one["pairs"][0]["p_value"]


def test_a_two_channel_image_and_a_mask_of_its_pixels(cli, tmp_path):
    rng = np.random.default_rng(0)
    a, b = rng.uniform(8, 248, (2, 70, 2))
    b[:35] = a[:35] + np.array([0.6, -0.4])
    y, x = (np.exp(-((np.arange(256) - np.array([a, b])[..., k, None]) ** 2) / 3) for k in (1, 0))
    image = rng.poisson(20 + 500 * np.einsum("csy,csx->cyx", y, x)).astype(np.uint16)
    tifffile.imwrite(tmp_path / "two.tif", image, imagej=True, metadata={"axes": "CYX"})
    found = json.loads(cli("coloc", tmp_path / "two.tif", "--json").stdout)
    assert found["paired_fraction_a"] == pytest.approx(0.5, abs=0.08)
    np.testing.assert_allclose(found["offset"], [0.6, -0.4], atol=0.1)
    # The mask holds just the pixel under each of the paired spots of both channels.
    mask = np.zeros((256, 256), np.uint8)
    mask[tuple(np.rint(np.vstack([a[:35], b[:35]])).astype(int).T[::-1])] = 1
    np.save(tmp_path / "m.npy", mask)
    masked = cli("coloc", tmp_path / "two.tif", "--mask", tmp_path / "m.npy", "--json")
    assert min(json.loads(masked.stdout)["counts"]) >= 28
