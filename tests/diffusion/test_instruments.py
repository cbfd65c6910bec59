import numpy as np
import pytest

import unpaired as up
from diffusion.simulated import fit_and_warnings, movie_of, walk
from unpaired.diffusion.counting.rings import Rings, interpolate
from unpaired.diffusion.motion.exposure import in_focus

FRAMES = np.arange(40.0)[:, None]
DRIFTS = {
    "steady": FRAMES * [0.3, -0.1],
    "past the spacing": FRAMES * [25, 7],
    "settling": 40 * (1 - np.exp(-FRAMES / 4)) * [1, 0.4],
    "swaying": 3 * np.sin(FRAMES / [2, 5]),
    "knocked": (FRAMES > 17) * [15.0, -6],
    "shaking": 6 * np.random.default_rng(3).normal(size=(40, 2)),
}


@pytest.mark.parametrize("kind", DRIFTS)
def test_drift_is_reported_and_kept_out_of_d(kind):
    paths, stage = walk(frames=40), DRIFTS[kind] - DRIFTS[kind][0]
    result = up.fit_diffusion(movie_of(paths + stage[:, None]))
    assert result.populations.coefficient.tolist() == pytest.approx([0.125], rel=0.1)
    # The mean of 100 walkers itself strays by 0.3 in this time.
    assert result.drift[["x", "y"]].to_numpy() == pytest.approx(stage, abs=1)


@pytest.mark.parametrize("shaking", [0, 0.7])
def test_the_motion_of_a_few_particles_is_not_taken_for_drift(shaking):
    stage = walk(shaking, 1000, 1, seed=1)
    result = up.fit_diffusion(movie_of(walk(frames=1000, particles=4) + stage))
    assert result.coefficient == pytest.approx(0.125, rel=0.1)
    assert result.drift[["x", "y"]].to_numpy().any() == bool(shaking)


def test_fast_particles_in_a_narrow_cell_are_not_taken_for_drift_or_unequal_axes():
    sides = np.array([3, 0.9])
    paths = sides - np.abs(walk(0.25, 1000, 5, side=6) % (2 * sides) - sides)
    result = up.fit_diffusion(movie_of(paths))
    assert not result.drift[["x", "y"]].to_numpy().any()
    assert result.coefficient == pytest.approx(0.25**2 / 2, rel=0.2)


def test_a_flow_over_a_few_stuck_particles_is_removed_and_named():
    mobile = (np.arange(100) >= 8)[:, None]
    paths = walk(0.5 * mobile, 40) + FRAMES[:, None] * mobile * [0.4, 0]
    result, warnings = fit_and_warnings(movie_of(paths, 0.02))
    assert any("drift past the slowest" in warning for warning in warnings)
    assert result.coefficient == pytest.approx(0.125, rel=0.2)


@pytest.mark.parametrize(("pitch", "drift"), [(1, 0), (0.16, 0), (1, 0.3)])
def test_steps_far_shorter_than_a_pixel(pitch, drift):
    paths = walk(0.2, 80) + drift * np.arange(80)[:, None, None]
    result = up.fit_diffusion(movie_of((pitch * paths.round()).round(2)))
    assert result.populations.coefficient.tolist() == pytest.approx([0.02 * pitch**2], rel=0.12)


@pytest.mark.parametrize("scale", [0.2, 1000])
def test_a_third_axis_in_other_units_is_set_aside(scale):
    with pytest.warns(up.UnpairedWarning, match="axes differ"):
        result = up.fit_diffusion(movie_of(walk(frames=30, dimension=3, side=50) * [1, 1, scale]))
    assert result.coefficient == pytest.approx(0.125, rel=0.1)
    assert (result.axes.coefficient / [1, 1, scale**2]).tolist() == pytest.approx(
        [0.125] * 3, rel=0.25
    )


def test_two_axes_that_differ_each_get_their_own_d():
    with pytest.warns(up.UnpairedWarning, match="axes differ"):
        result = up.fit_diffusion(movie_of(walk(np.array([0.5, 1]), 40)))
    assert result.axes.coefficient.tolist() == pytest.approx([0.125, 0.5], rel=0.15)
    assert len(result.populations) == 1


def test_slices_in_the_right_unit_are_a_grid_and_no_unequal_axis():
    paths = walk(frames=40, dimension=3, side=40)
    paths[..., 2] = 2 * (paths[..., 2] / 2).round()
    assert up.fit_diffusion(movie_of(paths)).coefficient == pytest.approx(0.125, rel=0.1)


def test_uneven_times():
    gaps = np.random.default_rng(0).uniform(0.3, 3, 40)
    movie = movie_of(walk(0.5 * np.sqrt(gaps)[:, None, None], 40))
    result = up.fit_diffusion(movie.assign(time=np.repeat(np.cumsum(gaps), 100)))
    assert result.populations.coefficient.tolist() == pytest.approx([0.125], rel=0.08)


@pytest.mark.parametrize(("length", "time"), [(1e-9, 1e-15), (1e12, 1e9)])
def test_no_result_depends_on_the_units_or_the_order_of_rows(length, time):
    movie = movie_of(walk(), 0.2)
    plain = up.fit_diffusion(movie)
    scaled = up.fit_diffusion(movie[::-1], pixel_size=length, frame_time=time)
    ends = np.array(scaled.interval("coefficient")) * time / length**2
    assert ends == pytest.approx(plain.interval("coefficient"), rel=1e-4)
    assert scaled.coefficient * time / length**2 == pytest.approx(plain.coefficient, rel=1e-4)
    assert scaled.localization_error / length == pytest.approx(plain.localization_error, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "coefficients"),
    [
        ("stuck-and-mobile", [0, 4.5]),
        ("settling-stage", [0.125]),
        ("whole-pixels", [0.02]),
        ("z-in-slices", [0.125]),
        ("uneven-times", [0.125]),
        ("cellprofiler", [0.125]),
    ],
)
def test_hard_cases(data_dir, name, coefficients):
    result, warnings = fit_and_warnings(up.read_points(data_dir / "hard-cases" / f"{name}.csv"))
    assert result.populations.coefficient.tolist() == pytest.approx(coefficients, rel=0.1, abs=1e-3)
    assert ["axes differ" in warning for warning in warnings] == [True] * (name == "z-in-slices")


@pytest.mark.parametrize("pitch", [(0, 0), (0.07, 0.07), (0, 0, 0.11)])
def test_chances_of_rings_agree_with_simulated_steps(pitch):
    rng, pitch, edges = np.random.default_rng(0), np.array(pitch), np.linspace(0, 0.3, 7) ** 2
    rings = Rings(edges, pitch, np.full(len(pitch), np.inf))
    starts = rng.random((200_000, len(pitch))) * pitch
    ends = starts + 0.06 * rng.normal(size=starts.shape)
    for axis in np.flatnonzero(pitch):
        for side in (starts, ends):
            side[:, axis] = pitch[axis] * np.floor(side[:, axis] / pitch[axis])
    counts = np.histogram(np.square(ends - starts).sum(axis=1), edges)[0]
    chances = interpolate(rings.chances(0 * starts[:1])[None], np.array([0.06**2]))[0]
    assert chances == pytest.approx(counts / len(starts), abs=0.003)


def test_the_chance_of_being_in_focus_agrees_with_simulated_steps():
    rng = np.random.default_rng(0)
    ends = rng.normal(rng.uniform(0, 0.7, 200_000), 0.4)
    assert in_focus(0.7, np.array(0.16)) == pytest.approx(
        np.mean(abs(ends - 0.35) < 0.35), abs=3e-3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": 10, "frame_time": 0.01}, "only 0.01 s apart"),
        ({"focal_depth": -1}, "positive"),
        ({"populations": 9}, "1 to 4"),
        ({"model": "free"}, "auto"),
        ({"lags": [50]}, "50 apart"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(up.InputError, match=message):
        up.fit_diffusion(movie_of(walk()), **options)
