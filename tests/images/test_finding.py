"""Spots of known place, drawn by other means than the fitted formula."""

import numpy as np
import pytest
from scenes.images import draw, image_pair, random_scene, score, smooth_noise, spot_movie
from scipy import ndimage, optimize, special
from scipy.spatial import KDTree

import unpaired as up
from unpaired.images.finding import filters, gaussians, peaks
from unpaired.images.finding.checks import pixel_locking


def scattered(rng, count, side, gap):
    """Random places that keep a gap from each other and from the border."""
    places = rng.uniform(gap, side - gap, (4 * count, 2))
    crowded = KDTree(places).query_pairs(gap, output_type="ndarray")[:, 1]
    return np.delete(places, crowded, axis=0)[:count]


@pytest.mark.parametrize("shape", [(31, 40), (9, 20, 17)])
def test_the_filter_equals_scipys(shape):
    image = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    widths = (1.1, 2.0, 0.8)[: len(shape)]
    options = {"sigma": widths, "mode": "constant", "truncate": 3}
    expected = ndimage.gaussian_filter(image, **options)
    expected /= ndimage.gaussian_filter(np.ones(shape), **options)
    np.testing.assert_allclose(filters.convolve(image, widths, 1), expected, atol=1e-5)


def test_the_sweep_finds_the_neighbours_that_a_tree_does():
    points, places = np.random.default_rng(0).uniform(0, 30, (2, 200, 3))
    distances, found = peaks.nearest(points, places, 4, 5.0)
    expected, numbers = KDTree(points).query(places, 4, distance_upper_bound=5.0)
    np.testing.assert_allclose(distances, expected)
    assert (found == np.where(numbers == 200, -1, numbers)).all()


def test_a_joint_fit_reaches_scipys_least_squares():
    def model(values):
        image = np.full((15, 15), values[-1])
        for flux, y, x, scale in values[:-1].reshape(2, 4):
            edges = (np.arange(16) - 0.5 - [[y], [x]]) / (1.5 * np.exp(scale))
            image += flux * np.outer(*np.diff(special.ndtr(edges)))
        return image

    true = np.array([900, 6.2, 5.1, 0.1, 600, 7.9, 8.3, -0.1, 3])
    image = model(true) + np.random.default_rng(0).normal(size=(15, 15))
    best = optimize.least_squares(lambda values: (model(values) - image).ravel(), true)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))[:-1].reshape(2, 4)
    spots, quality = np.zeros((2, 5)), np.zeros((2, gaussians.QUALITIES))
    starts = np.array([[[500, 0, 6, 6, 0], [500, 0, 8, 8, 0]]], float)
    moves = np.array([[0, 1]]), starts, np.ones(1), np.ones(1)
    gaussians.try_moves(
        np.float32([image]), spots, quality, *moves, np.array([0, 1.5, 1.5]), 1e3, 1.0
    )
    assert (np.abs(spots[:, [0, 2, 3, 4]] - best.x[:-1].reshape(2, 4)) < 0.4 * errors).all()
    np.testing.assert_allclose(np.sqrt(quality[:, [0, 2, 3, 4]]), errors, rtol=0.05)


@pytest.mark.parametrize(("ratio", "width"), [(5, 1.5), (30, 1.0), (8, 4.0)])
def test_spots_have_their_place_brightness_size_and_uncertainty(ratio, width):
    rng, side = np.random.default_rng(1), int(120 * width)
    truth = [scattered(rng, 50, side, 7 * width) for _ in range(4)]
    frames = [rng.poisson(100 + draw((side, side), p, 10 * ratio, width)) for p in truth]
    table = up.locate(frames).table
    f1, _, errors = score(table, truth, 1.5 * width)
    assert f1 > 0.985
    assert np.abs(np.nanmean(errors, axis=0)).max() < 0.03 * width
    assert np.nanstd(errors / table[["uncertainty"]].to_numpy()) == pytest.approx(1, abs=0.2)
    assert table["size"].median() == pytest.approx(width, rel=0.05)
    assert table["brightness"].median() == pytest.approx(20 * np.pi * ratio * width**2, rel=0.08)


def test_faint_spots_on_a_strongly_uneven_background():
    frames, truth = spot_movie(0, 4, 2.5, count=40, frames=2)
    assert score(up.locate(frames).table, truth, 3.5)[0] > 0.96


# Between them: dark, saturated, clipped, padded and JPEG images, cells, hot pixels and volumes.
@pytest.mark.parametrize("seed", [1, 3, 4, 8, 10, 12, 49, 64, 65, 67, 79, 119, 142, 154])
def test_random_scenes(seed):
    scene = random_scene(seed)
    assert score(up.locate(scene.frames).table, scene.truth, max(1.5 * scene.width, 1.5))[0] > 0.9


@pytest.mark.parametrize("count", [750, 1400])
def test_overlapping_particles_are_fitted_together(count):
    frames, _, truth = image_pair(0, "smooth", count, side=128)
    f1, error, _ = score(up.locate(frames).table, truth, 1.0)
    assert f1 > 0.92 and error < 0.12


def test_crowded_spots_are_not_taken_for_noise():
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 127, (1250, 2))
    image = rng.normal(10 + draw((128, 128), places, rng.uniform(60, 200, 1250), 0.8), 4)
    assert score(up.locate(image).table, [places], 1.0)[0] > 0.85


def test_a_crystal_is_found_though_no_spot_stands_out():
    rng = np.random.default_rng(0)
    sites = 8 * np.array([(i + j % 2 / 2, 0.866 * j) for i in range(13) for j in range(15)])
    places = sites + rng.normal(0, 0.3, sites.shape)
    table = up.locate(rng.poisson(50 + draw((100, 100), places, 200, 1.8))).table
    assert score(table, [places[((places > -0.5) & (places < 99.5)).all(axis=1)]], 1.0)[0] > 0.9


def test_molecules_are_found_beside_beads_a_hundred_times_as_bright():
    rng = np.random.default_rng(0)
    truth = [scattered(rng, 11, 128, 12)[:11] for _ in range(8)]
    heights = np.where(np.arange(11) < 3, 5000, 50)
    frames = [rng.poisson(50 + draw((128, 128), p, heights[: len(p)], 1.2)) for p in truth]
    assert score(up.locate(frames).table, truth, 1.5)[0] > 0.97


def test_the_skewed_noise_of_an_emccd_makes_no_spots():
    rng = np.random.default_rng(0)
    truth = rng.uniform(5, 123, (12, 6, 2))
    photons = np.array([rng.poisson(1 + draw((128, 128), p, 15, 1.1)) for p in truth])
    frames = np.uint16(rng.gamma(photons, 30) + rng.normal(500, 8, photons.shape))
    assert score(up.locate(frames).table, truth, 1.5)[0] > 0.9


def test_the_sharp_rim_of_a_nucleus_is_no_ring_of_spots():
    rng, (y, x) = np.random.default_rng(0), np.mgrid[-64:64, -64:64]
    truth, nucleus = rng.uniform(8, 120, (3, 8, 2)), special.expit((45 - np.hypot(x, y)) / 0.7)
    frames = [rng.poisson(50 + 100 * nucleus + draw((128, 128), p, 100, 1.3)) for p in truth]
    assert score(up.locate(frames).table, truth, 1.5)[0] > 0.9


def test_oblong_particles_are_not_split():
    rng = np.random.default_rng(0)
    places = scattered(rng, 40, 200, 16)
    angles = rng.uniform(0, np.pi, len(places))
    ways = 5 * np.c_[np.cos(angles), np.sin(angles)]
    image = rng.poisson(50 + draw((200, 200), places, 400, 1.5, streaks=ways))
    assert score(up.locate(image).table, [places], 1.0)[0] == 1


@pytest.mark.parametrize("scale", [1e-6, 1, 1e9])
def test_images_without_noise_at_any_scale(scale):
    places = scattered(np.random.default_rng(0), 12, 80, 10)
    f1, error, _ = score(up.locate(scale * draw((80, 80), places, 1, 1.4)).table, [places], 1.0)
    assert f1 == 1 and error < 0.01


def test_a_volume_with_spots_three_times_as_deep_as_wide():
    rng = np.random.default_rng(0)
    places = np.c_[scattered(rng, 15, 70, 8)[:10], rng.uniform(8, 22, 10)]
    volume = rng.poisson(30 + draw((30, 70, 70), places, 150, np.tile([1.2, 1.2, 3.6], (10, 1))))
    points = up.locate(volume[None])
    f1, error, _ = score(points.table, [places], 1.0)
    assert f1 == 1 and error < 0.1 and points.coordinates == ("x", "y", "z")
    assert (points.table["uncertainty_z"] > 2 * points.table["uncertainty"]).all()
    scaled = up.locate(volume, axes="ZYX", z_scale=2.0).table
    np.testing.assert_allclose(
        scaled[["z", "uncertainty_z"]], 2 * points.table[["z", "uncertainty_z"]]
    )


def test_missing_pixels_make_no_spots():
    frames, truth = spot_movie(0, 10, count=30, side=128, frames=2)
    frames = frames.astype(float)
    frames[:, :, 90:], frames[:, 40, 20] = np.nan, np.inf
    assert score(up.locate(frames).table, [p[p[:, 0] < 89.5] for p in truth], 2.0)[0] > 0.94


def test_the_users_word_overrides_the_data():
    rng = np.random.default_rng(0)
    small, large, dark = np.split(scattered(rng, 45, 400, 30)[:45], [30, 37])
    light = draw((400, 400), small, 300, 1.2) + draw((400, 400), large, 40, 6.0)
    image = rng.poisson(400 + light - draw((400, 400), dark, 200, 1.2))
    assert score(up.locate(image).table, [small], 1.0)[0] > 0.85
    assert score(up.locate(image, polarity="dark").table, [dark], 1.0)[0] == 1
    wide = up.locate(image, diameter=24).table
    assert KDTree(wide[["x", "y"]]).query(large)[0].max() < 2
    with pytest.raises(up.InputError, match="no spots"):
        up.locate(image, threshold=100)


@pytest.mark.parametrize("level", [0, 7])
def test_blank_images_and_noise_are_refused(level):
    for frames in (
        np.full((3, 64, 64), level),
        np.random.default_rng(0).poisson(50 + level, (3, 64, 64)),
    ):
        with pytest.raises(up.InputError, match="no spots stand out"):
            up.locate(frames)


@pytest.mark.parametrize(
    ("light", "said"),
    [
        (lambda field: 500 + 100 * field(2), "texture"),
        (lambda field: 20 + 100 * (field(1.5) ** 2 + field(1.5) ** 2), "texture"),
        (lambda field: 50 + 200 * np.exp(-((6 * field(6)) ** 2)), "texture"),
        (lambda field: 50 + 300 * (field(0) > 2.7), "single pixels|no spots"),
    ],
    ids=["clouds", "speckle", "fibres", "hot pixels"],
)
def test_what_is_not_spots_is_named(light, said):
    rng = np.random.default_rng(0)
    image = rng.poisson(light(lambda length: smooth_noise(rng, (128, 128), length)))
    with pytest.raises((up.InputError, up.UnpairedWarning), match=said):
        up.locate(image)


def test_pixel_locking_is_measured_and_reported():
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 1000, (20_000, 2))
    assert not pixel_locking(places).is_clear
    locking = pixel_locking(places - 0.06 * np.sin(2 * np.pi * places))
    assert locking.is_clear and locking.bias == pytest.approx(0.06, abs=0.005)
    lattice = np.rint(scattered(rng, 300, 300, 7))
    with pytest.warns(up.UnpairedWarning, match="cling to pixel centres"):
        up.locate(rng.poisson(20 + draw((300, 300), lattice, 300, 0.7)))


def test_labels_and_masks_give_centroids_and_areas():
    labels = np.zeros((2, 40, 50), np.uint16)
    labels[:, 3:9, 4:12], labels[:, 9:13, 4:12], labels[1, 20:30, 30:36] = 900, 5, 7
    assert up.locate(labels).table.to_numpy().tolist() == [
        [0, 7.5, 10.5, 32, 5],
        [0, 7.5, 5.5, 48, 900],
        [1, 7.5, 10.5, 32, 5],
        [1, 32.5, 24.5, 60, 7],
        [1, 7.5, 5.5, 48, 900],
    ]
    for mask in (labels > 0, 255 * (labels > 0).astype(np.uint8)):
        assert up.locate(mask).table["area"].tolist() == [80, 80, 60]
    assert up.locate(labels, axes="ZYX").table["volume"].tolist() == [64, 60, 96]


@pytest.mark.parametrize(
    ("frames", "options", "said"),
    [
        (np.zeros(9), {}, "shape"),
        (np.zeros((0, 9, 9)), {}, "empty"),
        (np.zeros((9, 9), complex), {}, "real numbers"),
        ([np.zeros((9, 9)), np.zeros((8, 9))], {}, "one shape"),
        (np.zeros((100, 2)), {}, "too narrow"),
        (np.broadcast_to(0, (20_000, 20_000)), {}, "over the limit"),
        (np.zeros((9, 9)), {"axes": "TYX"}, "a letter for each"),
        (np.zeros((9, 9)), {"diameter": 0}, "diameter"),
        (np.zeros((9, 9)), {"diameter": "wide"}, "diameter"),
        (np.zeros((9, 9)), {"threshold": np.nan}, "positive"),
        (np.zeros((9, 9)), {"polarity": "white"}, "bright"),
        (np.zeros((9, 9)), {"z_scale": 2}, "flat"),
        (np.full((9, 9), 0.5), {"labels": True}, "whole numbers"),
        (np.zeros((9, 9)), {"client": "address"}, "Client"),
    ],
)
def test_bad_input_names_its_cause(frames, options, said):
    with pytest.raises(up.InputError, match=said):
        up.locate(frames, **options)
