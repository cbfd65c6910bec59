"""Real times beside frame numbers."""

import numpy as np
import pandas as pd
import pytest

import unpaired as up
from unpaired.data.batches import mapped, uneven_caveat
from unpaired.reading.table import caveats_of

FRAMES = np.repeat(np.arange(60), 2)
UNEVEN = np.r_[0, np.cumsum([0.5] * 30 + [2.0] * 29)][FRAMES]


def movie(**columns):
    return pd.DataFrame({"frame": FRAMES, "x": FRAMES + 0.5, "y": 1.5} | columns)


@pytest.mark.parametrize(
    ("column", "times", "frame_time", "unit"),
    [
        ("t [s]", 0.25 * FRAMES + 7, 0.25, "s"),
        ("Time (ms)", 10 * FRAMES, 10, "ms"),
        ("time", np.round(FRAMES / 30, 2), pytest.approx(1 / 30, rel=0.005), None),
        ("time_s", FRAMES // 3, pytest.approx(1 / 3, rel=0.05), "s"),
        ("timestamp", pd.Timestamp("2024-03-13") + pd.to_timedelta(FRAMES, "min"), 60, "s"),
        ("time [days]", FRAMES, 1, "d"),
        ("POSITION_T", FRAMES, None, None),
        ("date", "2024-03-13", None, None),
        ("t", FRAMES % 7, None, None),
    ],
)
def test_even_times_give_the_frame_time(read, column, times, frame_time, unit):
    points = read(movie(**{column: times}))
    assert (points.frame_time, points.time_unit) == (frame_time, unit)
    assert (points.table.frame.tolist(), points.batches().durations) == (FRAMES.tolist(), None)


def test_uneven_times_give_each_batch_its_duration(read):
    points = read(movie(**{"t [s]": UNEVEN}).sample(frac=1, random_state=0))
    batches = points.batches(2)
    assert (points.frame_time, points.time_unit) == (None, "s")
    assert batches.durations.tolist() == [1.0] * 29 + [2.5] + [4.0] * 28
    assert mapped(batches.take([40, 0]), np.negative).durations.tolist() == [4, 1]
    assert "from 1 to 4" in uneven_caveat(batches)[0]
    assert uneven_caveat(batches.take([0, 1])) == ()


def test_irregular_snapshots_are_numbered_in_turn(read):
    times = np.random.default_rng(0).uniform(0.2, 1, 60).cumsum()
    batches = read(movie(time=times[FRAMES]).drop(columns="frame")).batches()
    np.testing.assert_allclose(batches.durations, np.diff(times))


def test_movies_keep_their_own_frame_times(tmp_path):
    movie(**{"t [s]": 0.5 * FRAMES}).to_csv(tmp_path / "a.csv")
    movie(**{"t [ms]": 20 * FRAMES}).to_csv(tmp_path / "b.csv")
    points = up.read_points(tmp_path)
    assert (points.frame_time, points.time_unit) == (None, "s")
    np.testing.assert_allclose(points.batches().durations, [0.5] * 59 + [0.02] * 59)
    movie().to_csv(tmp_path / "b.csv")
    assert "only some files" in up.read_points(tmp_path).batches().caveats[0]


def test_a_time_step_does_not_renumber_counted_frames(read):
    points = read(movie(), time_step=0.03)
    assert (points.table.frame.tolist(), points.frame_time) == (FRAMES.tolist(), 0.03)


def passes(times, count=30, same=True):
    """The same slow particles at each time, or others at every second one."""
    rng = np.random.default_rng(0)
    homes = rng.uniform(0, 100, (2, count, 2))
    clouds = [
        homes[0 if same else i % 2] + rng.normal(0, 0.3, (count, 2)) for i in range(len(times))
    ]
    return pd.DataFrame(np.concatenate(clouds), columns=["x", "y"]).assign(
        t=np.repeat(times, count)
    )


@pytest.mark.parametrize("burst", [[0, 0.06], [0, 0.0004], [0, 0.01, 0.02, 0.03, 0.04]])
def test_snapshots_close_in_time_stay_apart(read, burst):
    times = np.add.outer(np.arange(10.0), burst).ravel()
    points = read(passes(times))
    assert (points.table.groupby("frame").size().tolist(), caveats_of(points)) == (
        [30] * len(times),
        (),
    )


def test_two_passes_a_day_keep_their_times(data_dir):
    points = up.read_points(data_dir / "hard-cases/two-passes-a-day.csv")
    assert points.summary()["frames"] == 20
    assert points.batches().durations[:2].tolist() == [43 * 60, 22 * 3600 + 55 * 60]


def test_times_are_not_pooled_in_silence(read):
    tiles = passes(np.add.outer(np.arange(10.0), [0, 0.06]).ravel(), same=False)
    points = read(tiles)
    assert points.summary()["frames"] == 10
    assert "up to 0.06 apart share a frame" in caveats_of(points)[0]
    assert caveats_of(read(tiles, time_step=1)) == ()
    jittered = passes(np.arange(10.0))
    points = read(jittered.assign(t=jittered.t + np.random.default_rng(0).uniform(0, 0.1, 300)))
    assert (points.summary()["frames"], caveats_of(points)) == (10, ())
    assert "share a frame" in points.notes[-1]


MOMENTS = pd.Timestamp("2024-01-30") + pd.to_timedelta(6 * FRAMES, "h")


@pytest.mark.parametrize(
    ("columns", "frame_time", "unit"),
    [
        ({"day": 7 * FRAMES}, 7, "d"),
        ({"date": 45321 + FRAMES // 4, "time": MOMENTS.strftime("%H:%M")}, 21600, "s"),
        ({"date": (MOMENTS[0] + pd.to_timedelta(FRAMES, "D")).strftime("%Y%m%d")}, 86400, "s"),
        ({"Day": 0.25 * FRAMES}, 0.25, "d"),
        ({"day": FRAMES // 4, "hour": MOMENTS.hour}, 21600, "s"),
        ({"date": MOMENTS.date, "time": MOMENTS.strftime("%H:%M")}, 21600, "s"),
        ({"date": MOMENTS.date, "time": MOMENTS.strftime("%I:%M:%S %p")}, 21600, "s"),
        ({name: getattr(MOMENTS, name) for name in ("year", "month", "day", "hour")}, 21600, "s"),
    ],
)
def test_days_and_times_spread_over_columns(read, columns, frame_time, unit):
    points = read(movie(**columns).drop(columns="frame"))
    assert points.table.frame.tolist() == FRAMES.tolist()
    assert (points.frame_time, points.time_unit) == (frame_time, unit)


def test_a_day_that_is_a_label_is_no_time(read):
    still = movie(day=np.where(FRAMES < 30, "Mon", "Tue")).drop(columns="frame")
    assert "frame" not in read(still).table
    assert "group='day'" in caveats_of(read(movie(day=[1, 2] * 60)))[0]


def test_a_pause_and_a_stray_time_leave_the_step_alone(read):
    times = np.r_[np.arange(30), 29.01, 500.5 + np.arange(30)] / 10
    points = read(pd.DataFrame({"t": times, "x": 1.5, "y": 2.5}))
    assert points.frame_time == pytest.approx(0.1, rel=0.01)
    assert points.table.frame.nunique() == 60


def test_one_tiny_gap_is_not_the_step_of_irregular_snapshots(read):
    times = np.r_[0, 1e-3, np.random.default_rng(0).uniform(0.2, 1, 58).cumsum()]
    assert read(passes(times)).table.frame.max() == 59


def test_a_clock_may_wander_and_a_label_is_no_clock(read):
    wandering = np.linspace(0.95, 1.05, 60).cumsum()[FRAMES]
    assert read(movie(time_s=wandering)).frame_time == pytest.approx(1, rel=0.01)
    assert read(movie(day=FRAMES // 20)).frame_time is None
