"""Which columns become coordinates, in which unit, and what is said when that is a guess."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import unpaired as up
from unpaired.data.geography import EARTH_RADIUS, LocalMap

_RNG = np.random.default_rng(0)
PLACES = (_RNG.uniform(0, 80, (12, 2)) + _RNG.normal(0, 0.3, (10, 12, 2)).cumsum(0)).reshape(-1, 2)
PLACES = PLACES.round(3)
X, Y = PLACES.T
FRAME, ID = np.divmod(np.arange(120), 12)
COUNT = _RNG.integers(20, 90, 120)
HEIGHT = _RNG.uniform(1.5, 1.9, 12).round(2)[ID]


@pytest.mark.parametrize(
    "columns",
    [
        {"ImageNumber": FRAME, "ObjectNumber": ID, "Location_Center_X": X, "Location_Center_Y": Y},
        {"ImageNumber": FRAME, "Nuclei_AreaShape_Center_X": X, "Nuclei_AreaShape_Center_Y": Y},
        {"label": ID, "centroid-0": Y, "centroid-1": X, "frame": FRAME},
        {"area": COUNT, "centroid_weighted-0": Y, "centroid_weighted-1": X, "t": FRAME},
        {"Area": COUNT, "Centroid_1": X, "Centroid_2": Y, "Frame": FRAME},
        *(
            {" ": ID, f"Track n{o}": ID, f"Slice n{o}": FRAME, "X": X, "Y": Y, "Distance": COUNT}
            for o in ("°", "º", "?", "Â°")
        ),
        {"frame": FRAME, "centroid-0": X, "centroid-1": Y, "x": X, "y": Y},
        {"#ID": ID, "FR": FRAME, "X": X, "Y": Y, "Z": 0, "COLOR": COUNT},
        {"frame": FRAME, "phi": X, "psi": Y},
        {"frame": FRAME, "X (pix)": X / 9, "Y (pix)": Y / 9, "X (nm)": X, "Y (nm)": Y},
    ],
    ids=lambda columns: " ".join(columns),
)
def test_known_names_need_no_guess(read, columns):
    batches = read(pd.DataFrame(columns)).batches()
    assert (batches.sources.tolist(), batches.caveats) == (PLACES[:-12].tolist(), ())


@pytest.mark.parametrize(
    ("columns", "header"),
    [
        ({"frame": FRAME, "cell": ID, "u": X, "v": Y}, True),
        ({"frame": FRAME, "pixels": COUNT, "u": X, "v": Y}, True),
        ({"frame": FRAME, "MeanIntensity": X * Y, "u": X, "v": Y}, True),
        ({"frame": FRAME, "sigma_x": Y, "spot_center_x": X, "spot_center_y": Y}, True),
        ({"id": ID, "frame": FRAME, "x": X, "y": Y, "z": HEIGHT}, True),
        ({"frame": FRAME, "x": X, "y": Y}, False),
        ({"x": X, "y": Y, "frame": FRAME}, False),
        ({"t": FRAME / 10, "x": X, "y": Y, "z": 0}, False),
        ({"frame": FRAME, "px": X, "py": Y, "height": HEIGHT}, True),
        ({"frame": FRAME, "id": ID, "x": X, "y": Y}, False),
        ({"id": ID, "frame": FRAME, "x": X, "y": Y, "z": HEIGHT}, False),
    ],
    ids=range(11),
)
def test_a_guess_skips_ids_counts_and_heights_and_is_passed_on(read, columns, header):
    batches = read(pd.DataFrame(columns).to_csv(index=False, header=header)).batches()
    assert batches.sources.tolist() == PLACES[:-12].tolist()
    assert "coordinates=" in batches.take([0, 1]).caveats[0]


def test_a_z_that_moves_is_kept(read):
    table = pd.DataFrame({"id": ID, "frame": FRAME, "x": X, "y": Y, "z": X + Y})
    assert read(table).coordinates == ("x", "y", "z")


def test_scikit_images_volumes_end_with_x(read):
    table = pd.DataFrame({"centroid-0": X + Y, "centroid-1": Y, "centroid-2": X})
    np.testing.assert_allclose(read(table).points, np.column_stack([X, Y, X + Y]))


def test_a_unit_stays_with_its_axis(read):
    table = pd.DataFrame({"frame": FRAME, "x [µm]": X, "y [µm]": Y, "z": COUNT})
    points = read(table)
    assert (points.unit, "z in no unit" in points.batches().caveats[0]) == (None, True)
    assert read(table, coordinates="x,y").unit == "µm"
    assert read(table, unit="µm").batches().caveats == ()
    assert read(table.assign(z=0)).unit == "µm"
    picasso = pd.DataFrame({"frame": FRAME, "x": X, "y": Y, "z": X, "lpx": 0.1, "lpy": 0.1})
    assert "z in nm" in read(picasso, coordinates="x,y,z").batches().caveats[0]


@pytest.mark.parametrize(
    ("east", "north", "options"),
    [
        ("lon", "lat", {}),
        ("gps_lon", "gps_lat", {}),
        ("Longitude (°E)", "Latitude (°N)", {}),
        ("location-long", "location-lat", {}),
        ("lon", "lat", {"coordinates": "lat,lon"}),
    ],
)
def test_longitude_comes_first_and_lies_on_the_sphere(read, east, north, options):
    points = read(pd.DataFrame({"frame": FRAME, north: Y, "depth": X * Y, east: X}), **options)
    assert (points.points.tolist(), points.unit) == (PLACES.tolist(), "deg")
    assert points.batches().take([1]).geographic


def test_a_missing_fix_is_no_place_and_metres_are_no_degrees(read):
    table = pd.DataFrame({"frame": FRAME, "lon": X, "lat": np.r_[-999, Y[1:]]})
    with pytest.warns(up.UnpairedWarning, match="line 2: lat is '-999"):
        assert len(read(table)) == 119
    batches = read(table.assign(lat=1000 * Y)).batches()
    assert (batches.geographic, "flat" in batches.caveats[0]) == (False, True)


@pytest.mark.parametrize("centre", [(180, 60), (-20, 30), (0, 87)])
def test_the_flat_map_keeps_distances(read, centre):
    places = centre + (PLACES[:12] - 40) / 15
    places[:, 0] = (places[:, 0] + 180) % 360 - 180
    points = read(pd.DataFrame(places, columns=["lon", "lat"]))
    true = up.Sphere(EARTH_RADIUS).squared_distances(places, places)[np.triu_indices(12, 1)]
    np.testing.assert_allclose(pdist(points.on_plane().points), np.sqrt(true), rtol=1e-3)
    flat = LocalMap.around(places)
    np.testing.assert_allclose(flat.to_degrees(flat.to_plane(places)), places)
    assert flat.to_plane(np.array([flat]) + 0.01).min() > 0  # east and north


def test_a_map_of_half_the_globe_says_so(read):
    points = read(pd.DataFrame({"frame": FRAME, "lon": 2 * X, "lat": 2 * Y - 80}))
    assert "stretches" in points.on_plane().batches().caveats[0]
