import gzip
import pickle

import numpy as np
import pandas as pd
import pytest

import unpaired as up
from unpaired.reading.numbers import is_number, to_numbers

CLEAN = "frame,x (µm),y (µm)\n0,1.5,2.25\n0,1003.5,4.0\n1,5.5,-6.0\n"
ROWS = [[0, 1.5, 2.25], [0, 1003.5, 4], [1, 5.5, -6]]
TABLE = pd.DataFrame(ROWS, columns=["frame", "x", "y"])
HEAD, BODY = CLEAN.split("\n", 1)
TABBED = BODY.replace(",", "\t").splitlines()


def values(points):
    return points.table[["frame", "x", "y"]].to_numpy().tolist()


@pytest.mark.filterwarnings("ignore:.*hold no usable point")
@pytest.mark.parametrize(
    ("name", "rows", "frames", "axes"),
    [
        ("alanine/phi_psi.csv", 50100, 501, 2),
        ("colloids/tracks.csv", 51891, 200, 2),
        ("corridor/bi_corr_400_b_03.txt", 120790, 3247, 2),
        ("formats/imaris/Demo*", 29535, 613, 3),
        ("formats/mosaic/epl*", 4135, 4135, 2),
        ("formats/nstorm/nikon*", 10, 10, 2),
        ("formats/openptv", 4553, 4, 3),
        ("formats/openptv/ptv_is.*", 4553, 4, 3),
        ("formats/openptv-empty-frame", 4, 4, 3),
        ("formats/openptv-targets", 1186, 1, 2),
        ("formats/petrack-no-banner/traj.txt", 18704, 833, 2),
        ("formats/picasso/*.hdf5", 2399, 1985, 2),
        ("formats/smlm-excerpts/Elyra*", 15, 1, 2),
        ("formats/smlm-excerpts/Nano*", 14, 10, 2),
        ("formats/smlm-excerpts/Thunder*", 19, 1, 2),
        ("formats/smlm-excerpts/rapid*", 14, 1, 2),
        ("formats/thunderstorm/*.csv", 20218, 18219, 2),
        ("formats/trackmate-csv/spots.csv", 9343, 180, 2),
        ("formats/trackmate-filtered/*.xml", 12, 6, 2),
        ("formats/trackmate-xml/*.xml", 87, 17, 3),
        ("formats/trackpy-xlsx/*.xlsx", 4657, 300, 2),
        ("floats-east-atlantic", 21741, 1715, 2),
        ("hard-cases/cellprofiler.csv", 2000, 20, 2),
        ("hard-cases/spaces-in-cells.tsv", 2000, 20, 2),
        ("two-colour-beads/*.xlsx", 5761, 201, 2),
        ("two-colour-egfr/*.parquet", 20889, 8014, 2),
    ],
)
def test_real_files_give_their_stated_counts(data_dir, name, rows, frames, axes):
    facts = up.read_points(sorted(data_dir.glob(name))).summary()
    assert (facts["rows"], facts["frames"], len(facts["coordinates"])) == (rows, frames, axes)
    assert facts["tracks"] is None


def test_what_real_files_say_besides(data_dir):
    assert up.read_points(data_dir / "formats/picasso/raw_movie_locs.hdf5").pixel_size == 130
    cells = up.read_points(next(data_dir.glob("formats/trackmate-xml/*.xml")), track=True)
    assert (cells.unit, cells.frame_time, cells.time_unit, cells.summary()["tracks"]) == (
        "µm",
        2,
        "min",
        4,
    )
    assert up.read_points(data_dir / "colloids/tracks.csv").points[0].tolist() == [294.79, 5.786]


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1003", "1.003"),
        CLEAN.replace("1003.5", '"1,003.5"'),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , ").replace("frame", " FRAME"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("-", "−"),
        CLEAN.replace("-6.0", "(6.0)"),
        CLEAN.replace("-6.0", "6.0-"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace("-6.0", "6.0-").replace(",", ";").replace(".", ","),
        f"# {HEAD.replace(',', ' ')}\n" + BODY.replace(",", "\t"),
        f"# {HEAD}\n" + BODY.replace(",", " "),
        HEAD.replace(",", "\t") + "\n" + BODY.replace(",", "  "),
        f"name,{HEAD}\n".replace(",", "\t") + "".join(f"a 1 b 2\t{r}\n" for r in TABBED),
        f"name,{HEAD}\n" + "".join(f"run 1 of 2 at 3 or 4 K 5 x,{r}\n" for r in BODY.split()),
        f"{HEAD}\n" + "".join(f'"{i}",{row}\n' for i, row in enumerate(BODY.split(), 1)),
        "My experiment, 2024\n\n" + CLEAN,
        "Frame,X,Y\n,um,um\n" + BODY,
        "y_um,x_um,frame\n2.25,1.5,0\n4,1003.5,0\n-6,5.5,1\n",
        f'{HEAD},note\n0,1.5,2.25,"two\nlines"\n0,1003.5,4,\n1,5.5,-6,\n',
    ],
)
def test_a_file_as_people_save_it_gives_the_clean_result(read, saved):
    points = read(saved)
    assert (values(points), points.unit) == (ROWS, "µm")


@pytest.mark.parametrize(
    "save",
    [
        lambda file: TABLE.to_excel(file, startrow=2, startcol=1, engine="openpyxl"),
        lambda file: TABLE.set_index("frame").to_parquet(file),
        lambda file: np.save(file, TABLE.to_records(index=False)),
        lambda file: np.save(file, TABLE.to_numpy()),
        lambda file: np.savez(file, **TABLE),
        lambda file: np.savetxt(file, TABLE),
        lambda file: TABLE[["frame", "y", "x"]].to_csv(
            file, header=["axis-0", "axis-1", "axis-2"], index_label="index"
        ),
    ],
)
def test_other_containers_and_napari(tmp_path, save):
    with (tmp_path / "points").open("wb") as file:
        save(file)
    assert values(up.read_points(tmp_path / "points")) == ROWS


def test_unusable_rows_are_reported_with_their_lines(read):
    with pytest.warns(up.UnpairedWarning, match="4 rows.*line 6: x .* is 'n/a'"):
        points = read(CLEAN + "\n1,n/a,2\n1,2,3,4\n1,9.97e36,2\nTotal: 3 points\n")
    assert (values(points), [row.line for row in points.skipped]) == (ROWS, [6, 7, 8, 9])


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (["0.0", "0.1", "0.2", "0.5", "0.6"], 0.1),
        (["10.002", "10.099", "10.203", "10.498", "10.601"], 0.1),
        ([f"2024-02-{day} 12:00" for day in (21, 22, 23, 26, 27)], 86400),
        ([f"{day}/02/2024" for day in (11, 12, 13, 16, 17)], 86400),
    ],
)
def test_times_and_dates_become_frames(read, times, step):
    points = read("time,x,y\n" + "".join(f"{t},1.5,{k}.5\n" for k, t in enumerate(times)))
    assert points.table.frame.tolist() == [0, 1, 2, 5, 6]
    assert points.frame_time == pytest.approx(step, rel=0.01)


def test_picassos_picks_are_not_movies(read):
    points = read("frame,x,y,lpx,lpy,group\n0,1.5,2,1,1,0\n1,1.5,2,1,1,1\n")
    assert (points.unit, len(points.batches())) == ("px", 1)


def test_files_are_frames_or_movies(tmp_path):
    for number in (9, 10):
        (tmp_path / f"shot{number}.csv").write_text(f"x,y\n{number}.5,1\n2,2\n")
    assert [(x[0, 0], y[0, 0]) for x, y in up.read_points(tmp_path).batches()] == [(9.5, 10.5)]
    for path in tmp_path.iterdir():
        path.write_text(CLEAN, encoding="utf-8")
    assert up.read_points(tmp_path).batches().source_sizes.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("frame\tx\ty\n0\t1,234\t2,345\n", "decimal="),
        ("date,x,y\n01/02/2024,1,2\n02/02/2024,1,2\n", "date_format="),
        ("time,x,y\n0.1,1,2\n0.2,1,2\n0.3,1,2\n0.45,1,2\n0.55,1,2\n0.65,1,2\n", "time_step="),
        ("frame,x,X,y\n0,1,2,3\n", "coordinates="),
        ("frame,x (nm),y (um)\n0,1,2\n", "different units"),
        ("1 2 3.5 4.5\n2 2 3.5 4.5\n2 3 1.5 2.5\n", "with frame= coordinates='3,4'"),
        (pickle.dumps(TABLE), "pickle"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><TrackMate>&b;</TrackMate>', "entities"),
        ("<a>" * 200, "nested"),
        ("1," * 2**20, "1 MiB"),
        (gzip.compress(CLEAN.encode())[:30], "damaged"),
        (np.random.default_rng(0).random(500).tobytes(), "binary file"),
        (np.arange(500, dtype=np.int16).tobytes(), "binary file"),
        (b"\xff\xfe" + np.arange(500, dtype=np.float32).tobytes(), "binary file"),
        (b"II*\x00" + bytes(100), "damaged image"),
        ("frame,x,y\n", "no rows"),
    ],
    ids=range(17),
)
def test_ambiguous_and_oversized_files_name_the_cause(read, content, message):
    with pytest.raises(up.InputError, match=message):
        read(content)


def test_a_long_file_keeps_its_rows_and_line_numbers(read):
    lines = [f"{i // 100},{i}.25,{i % 977}.5" for i in range(300_000)]
    lines[250_000] = "2500,oops,1.5"
    with pytest.warns(up.UnpairedWarning, match="line 250002: x is 'oops'"):
        points = read("frame,x,y\n" + "\n".join(lines) + "\n\n")
    assert points.table["x"].tolist() == [i + 0.25 for i in range(300_000) if i != 250_000]


def test_a_stray_byte_does_not_join_two_numbers(read):
    content = f"Größe, Maß\n{CLEAN}".encode() + b"1,2\xff3,4\n"
    with pytest.warns(up.UnpairedWarning, match="line 6"):
        assert values(read(content)) == ROWS


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *((cell, -1234.5) for cell in ("−1234.5", "(1234.5)", "1234.5-", "(1,234.5)", "'-1234.5")),
        *((cell, None) for cell in ("(-1.5)", "-1.5-", "1-2", "(1.5", "()", "-")),
        ("+1e−3", 0.001),
    ],
)
def test_a_cell_is_a_number_exactly_if_it_has_a_value(cell, value):
    found = to_numbers(pd.Series([cell]), ".")[0]
    assert (is_number(cell), None if np.isnan(found) else found) == (value is not None, value)
