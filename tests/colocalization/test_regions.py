"""The user's masks and outlines."""

import json

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image

import unpaired as up
from unpaired.colocalization.regions import masks
from unpaired.colocalization.regions.labelling import user_regions

RNG = np.random.default_rng(0)
A, B = RNG.uniform(0, [1000, 500], (2, 600, 2))
B = np.where(A[:, :1] < 400, RNG.normal(A, 1), B * [0.6, 1] + [400, 0])  # paired on the left only
MASK = np.arange(10) < np.full((5, 1), 4)
SQUARE = np.array([[0, 0], [4, 0], [4, 5], [0, 5]])


def test_only_the_points_in_the_regions_count():
    masked = up.colocalize(A, B, mask=MASK, mask_pixel=100)
    outlined = up.colocalize(A, B, outlines=[100 * SQUARE])
    assert masked.counts == outlined.counts
    assert masked.counts[0] == np.sum(A[:, 0] < 400)
    assert masked.paired_fraction_a > 0.97
    assert "in 1 of your regions" in " ".join(masked.notes)


def test_every_kind_of_file_gives_the_same_region(tmp_path):
    Image.fromarray(255 * MASK.astype(np.uint8)).convert("RGB").save(tmp_path / "m.png")
    Image.fromarray(300 * MASK.astype(np.uint16)).save(tmp_path / "m.tif")
    np.save(tmp_path / "m.npy", MASK)
    pd.DataFrame(SQUARE, columns=["X", "Y"]).assign(cell="a").to_csv(
        tmp_path / "o.csv", index=False
    )
    (tmp_path / "o.txt").write_text(",".join(map(str, SQUARE.ravel())))
    feature = {"geometry": {"type": "Polygon", "coordinates": [SQUARE.tolist()]}}
    (tmp_path / "o.geojson").write_text(json.dumps({"features": [feature]}))
    for path in tmp_path.iterdir():
        given = (path, None) if path.stem == "m" else (None, path)
        np.testing.assert_array_equal(user_regions(*given, 100).label(A, 0) > 0, A[:, 0] < 400)


def test_a_hole_in_an_outline_is_outside(tmp_path):
    rings = [(3 * SQUARE).tolist(), (SQUARE + 2).tolist()]
    (tmp_path / "o.json").write_text(json.dumps({"type": "Polygon", "coordinates": rings}))
    labels = user_regions(None, tmp_path / "o.json", 1).label(np.array([[1, 1], [3, 3.0]]), 0)
    assert labels.tolist() == [1, 0]


def test_each_image_can_have_its_own_mask():
    a, b = (
        pd.DataFrame(np.vstack([p, p]), columns=["x", "y"]).assign(group=np.repeat(["p", "q"], 600))
        for p in (A, B)
    )
    result = up.colocalize(a, b, mask={"p": MASK, "q": ~MASK}, mask_pixel=100)
    assert result.counts[0] == 600
    with pytest.raises(up.InputError, match="none for the image 'q'"):
        up.colocalize(a, b, mask={"p": MASK})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": MASK}, "as mask_pixel="),
        ({"mask": MASK / 3}, "not an image of regions"),
        ({"mask": MASK, "outlines": SQUARE}, "Give one of them"),
        ({"mask": MASK, "mask_pixel": 0}, "above zero"),
        ({"mask": np.ones((3, 3, 3))}, "more axes"),
        ({"mask": __file__}, "cannot be read as a mask"),
        ({"outlines": [SQUARE[:2]]}, "under three corners"),
        ({"outlines": pd.DataFrame({"u": [1]})}, "Give x and y"),
    ],
)
def test_bad_regions_are_refused(options, message):
    with pytest.raises(up.InputError, match=message):
        up.colocalize(A, B, **options)


def inside(path, shape=MASK.shape, **options):
    """Which pixels' centres the regions of a file hold."""
    centres = np.indices(shape).reshape(len(shape), -1).T[:, ::-1] + 0.5
    given = (None, path) if path.suffix in (".txt", ".geojson") else (path, None)
    return user_regions(*given, 1, **options).label(centres, 0).reshape(shape)


@pytest.mark.parametrize("kind", ["?", "u1", "i1", ">u2", "i4", "u4", "u8", "f2", "f4", "f8"])
def test_a_tiff_of_any_number_type_with_an_inverting_table(tmp_path, kind):
    tifffile.imwrite(tmp_path / "m.tif", (100 * MASK).astype(kind), photometric="miniswhite")
    np.testing.assert_array_equal(inside(tmp_path / "m.tif") > 0, MASK)


@pytest.mark.parametrize("photometric", [0, 1])
def test_a_compression_that_tifffile_leaves_to_another_package(tmp_path, photometric):
    shown = np.where(photometric == MASK, 255, 0).astype(np.uint8)  # Pillow inverts as it writes
    Image.fromarray(shown).save(
        tmp_path / "m.tif", compression="tiff_lzw", tiffinfo={262: photometric}
    )
    np.testing.assert_array_equal(inside(tmp_path / "m.tif") > 0, MASK)


def test_imagejs_own_inverting_table(data_dir):
    mask = masks.as_mask(data_dir / "hard-cases" / "imagej-inverting-lut.tif")
    assert mask[tuple(np.array(mask.shape) // 2)] and not mask[0, 0]
    assert np.count_nonzero(mask) == pytest.approx(np.pi * 30**2, rel=0.02)


def test_the_axes_of_a_hyperstack(tmp_path):
    path, slices = tmp_path / "m.tif", np.array([MASK, ~MASK, MASK], np.uint8)
    tifffile.imwrite(path, np.stack([slices, slices], 1), imagej=True, metadata={"axes": "ZCYX"})
    np.testing.assert_array_equal(inside(path, slices.shape), slices)
    for axes, name in (("CYX", "3 channels"), ("TYX", "3 time points")):
        tifffile.imwrite(path, slices, imagej=True, metadata={"axes": axes})
        with pytest.raises(up.InputError, match=name):
            inside(path)


def test_z_has_its_own_step_and_origin():
    mask = np.arange(1, 4).reshape(3, 1, 1)
    points = np.column_stack([np.ones((5, 2)), [-501, -499, -1, 399, 401]])
    assert user_regions(mask, None, 100, 300, -500).label(points, 0).tolist() == [0, 1, 2, 3, 0]


@pytest.mark.parametrize("ink", [0, 200])
@pytest.mark.parametrize("name", ["m.png", "m.tif", "palette.png"])
def test_a_transparent_background_is_outside(tmp_path, name, ink):
    colours = np.where(MASK[..., None], [ink, 0, 0, 255], [255, 255, 255, 0]).astype(np.uint8)
    image = Image.fromarray(colours)
    (image.quantize(2) if name == "palette.png" else image).save(tmp_path / name)
    np.testing.assert_array_equal(inside(tmp_path / name) > 0, MASK)


@pytest.mark.parametrize("nested", [False, True])
def test_qupaths_cells_take_the_place_of_their_annotation(tmp_path, nested):
    def feature(kind, ring):
        geometry = {"type": "Polygon", "coordinates": [ring.tolist()]}
        return {"type": "Feature", "geometry": geometry, "properties": {"objectType": kind}}

    cells = [feature("cell", SQUARE), feature("cell", SQUARE + np.array([6, 0]))]
    annotation = feature("annotation", 3 * SQUARE)
    annotation["properties"]["childObjects"] = cells * nested
    (tmp_path / "o.geojson").write_text(json.dumps([*cells * (not nested), annotation]))
    assert inside(tmp_path / "o.geojson")[2].tolist() == [1] * 4 + [0] * 2 + [2] * 4


def test_cellposes_outline_covers_what_its_mask_covers(tmp_path):
    y, x = np.indices((9, 9)) - 4
    turns = [(1, 1), (-1, 1), (-1, -1), (1, -1)]  # the border of a diamond, pixel by pixel
    border = np.array([4, 1]) + np.cumsum(np.repeat(turns, 3, axis=0), axis=0)
    (tmp_path / "o.txt").write_text(",".join(map(str, border.ravel())) + "\n\n")
    np.testing.assert_array_equal(inside(tmp_path / "o.txt", (9, 9)), abs(x) + abs(y) <= 3)


@pytest.mark.parametrize("name", ["m.png", "m.tif", "m.npy"])
def test_too_large_a_mask_is_refused_by_its_size(tmp_path, monkeypatch, name):
    path = tmp_path / name
    np.save(path, MASK) if name == "m.npy" else Image.fromarray(MASK).save(path)
    monkeypatch.setattr(masks, "MOST_PIXELS", 49)
    with pytest.raises(up.InputError, match=r"has 5 × 10 pixels, .* at most 49"):
        inside(path)
