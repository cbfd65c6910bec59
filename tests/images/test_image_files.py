"""Every kind of file gives the spots of its array, and what its header says."""

import struct
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image
from scenes.images import spot_movie

import unpaired as up
from unpaired.images.files.movies import open_stacks
from unpaired.reading.extras import uncertainty_of
from unpaired.reading.spots import stated_pixel_size

MOVIE = (spot_movie(0, 15, count=8, side=64, frames=6)[0] // 4).astype(np.uint8)
WIDE = MOVIE.astype(np.uint16)


@pytest.fixture(scope="module")
def spots():
    return up.locate(MOVIE).table


def pixels(*paths, **options):
    return [np.array(list(stack.frames)) for stack in open_stacks(paths, **options)]


def appended(path):
    for frame in WIDE:
        tifffile.imwrite(path, frame, append=True)


def pillow(path, **options):
    first, *others = map(Image.fromarray, MOVIE)
    first.save(path, save_all=True, append_images=others, **options)


WRITERS = {
    "plain": lambda path: tifffile.imwrite(path, WIDE, metadata=None),
    "big endian": lambda path: tifffile.imwrite(path, WIDE, byteorder=">", bigtiff=True),
    "compressed": lambda path: tifffile.imwrite(path, WIDE, compression="zlib", tile=(16, 16)),
    "appended": appended,
    "one header": lambda path: tifffile.imwrite(path, WIDE, imagej=True, truncate=True),
    "slices": lambda path: tifffile.imwrite(path, WIDE, imagej=True, metadata={"axes": "ZYX"}),
    "grey as colour": lambda path: tifffile.imwrite(path, np.stack([MOVIE] * 3, axis=-1)),
    "LZW": lambda path: pillow(path, format="TIFF", compression="tiff_lzw"),
    "animated PNG": lambda path: pillow(path, format="PNG"),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_stacks_give_their_frames(kind, tmp_path):
    WRITERS[kind](tmp_path / "movie")
    np.testing.assert_array_equal(pixels(tmp_path / "movie"), [MOVIE])


def test_three_frames_that_tifffile_stored_as_colours(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", MOVIE[:3], photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(pixels(tmp_path / "a.tif"), [MOVIE[:3]])


def test_imagej_gives_its_scales_and_channels(tmp_path, spots):
    said = {"axes": "TCYX", "unit": "um", "finterval": 0.05}
    both = np.stack([WIDE, WIDE[:, ::-1]], axis=1)
    tifffile.imwrite(tmp_path / "a.tif", both, imagej=True, resolution=(8, 8), metadata=said)
    points = up.read_points(tmp_path / "a.tif")
    assert (points.unit, points.pixel_size, points.frame_time) == ("px", 125, 0.05)
    assert stated_pixel_size(points) == 0.125
    assert points.summary()["channels"] == {"0": len(spots), "1": len(spots)}
    np.testing.assert_array_equal(uncertainty_of(points)[:, 0], points.table["uncertainty"])
    first = up.read_points(tmp_path / "a.tif", channel="0").table
    pd.testing.assert_frame_equal(first.drop(columns="channel"), spots)
    with pytest.raises(up.InputError, match=r"channels \['0', '1'\]"):
        up.read_points(tmp_path / "a.tif", channel="red")


def test_ome_gives_its_scales_names_and_positions(tmp_path):
    said = {"axes": "CTZYX", "Channel": {"Name": ["GFP", "RFP"]}, "PhysicalSizeZ": 0.3}
    said |= {
        "PhysicalSizeX": 0.1,
        "PhysicalSizeY": 0.1,
        "Plane": {"DeltaT": [0, 0, 0, 2, 2, 2] * 2},
    }
    data = np.arange(2 * 2 * 3 * 64, dtype=np.uint16).reshape(2, 2, 3, 8, 8)
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for position in (data, data + 1):
            tiff.write(position, metadata=dict(said), photometric="minisblack")
    stacks = open_stacks([tmp_path / "a.ome.tif"])
    assert [(s.movie, s.channel) for s in stacks] == [
        (m, c) for m in ("a 1", "a 2") for c in ("GFP", "RFP")
    ]
    assert {(s.pixel_size, s.slice_step, s.frame_time) for s in stacks} == {(100, 300, 2)}
    np.testing.assert_array_equal(pixels(tmp_path / "a.ome.tif"), [*data, *(data + 1)])


def test_slices_of_another_size_than_the_pixels_are_pointed_out(tmp_path):
    volume = np.zeros((2, 6, 20, 20), np.uint8)
    volume[:, 1:4, 3:9, 3:9] = 1
    said = {"axes": "TZYX", "unit": "micron", "spacing": 0.5}
    tifffile.imwrite(tmp_path / "a.tif", volume, imagej=True, resolution=(5, 5), metadata=said)
    with pytest.warns(up.UnpairedWarning, match="z_scale=2.5"):
        assert up.read_points(tmp_path / "a.tif").table["z"].tolist() == [2, 2]
    assert up.read_points(tmp_path / "a.tif", z_scale=2.5).table["z"].tolist() == [5, 5]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("f9 f10 f12", [(None, None, [9, 10, 12])]),
        ("run7_100 run7_1375 run7_2012 run7_9000", [(None, None, [0, 1, 2, 3])]),
        ("left right", [(None, None, [0, 1])]),
        ("e_001_a e_001_b e_002_a e_002_b", [("e_001", None, [0, 1]), ("e_002", None, [0, 1])]),
        ("t1_c1 t1_c2 t2_c1 t2_c2", [(None, 1, [1, 2]), (None, 2, [1, 2])]),
        ("cam1_5 cam1_6 cam2_5 cam2_6", [("cam1_*", None, [5, 6]), ("cam2_*", None, [5, 6])]),
        ("t0_z0 t0_z1 t1_z0 t1_z1", [(None, None, [0, 1])]),
        ("scan_z1 scan_z2 scan_z3", [(None, None, [0])]),
    ],
)
def test_names_tell_movies_channels_frames_and_slices(names, expected, tmp_path):
    for name in names.split():
        Image.fromarray(MOVIE[0]).save(tmp_path / f"{name}.png")
    assert [(s.movie, s.channel, list(s.numbers)) for s in open_stacks([tmp_path])] == expected


def test_labels_in_a_palette_keep_their_numbers(tmp_path):
    labels = np.zeros((20, 20), np.uint8)
    labels[2:6, 2:6], labels[6:9, 2:6] = 1, 2
    picture = Image.fromarray(labels)
    picture.putpalette([0, 0, 0, 255, 0, 0, 0, 255, 0])
    picture.save(tmp_path / "a.png")
    assert up.read_points(tmp_path / "a.png").table["area"].tolist() == [16, 12]


def test_an_ome_series_over_several_files_is_one_movie(tmp_path):
    planes = "".join(
        f'<TiffData FirstT="{3 * i}" IFD="0" PlaneCount="3">'
        f'<UUID FileName="{i}.ome.tif">urn:uuid:{i}</UUID></TiffData>'
        for i in range(2)
    )
    for i in range(2):
        text = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{i}"><Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint16" '
            'DimensionOrder="XYCZT" SizeX="64" SizeY="64" SizeC="1" SizeZ="1" SizeT="6">'
            f'<Channel ID="Channel:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )
        options = {"description": text, "metadata": None, "photometric": "minisblack"}
        tifffile.imwrite(tmp_path / f"{i}.ome.tif", WIDE[3 * i : 3 * i + 3], **options)
    np.testing.assert_array_equal(pixels(tmp_path), [MOVIE])


def test_before_comes_before_after(tmp_path):
    for name, frame in zip(("before", "after"), MOVIE, strict=False):
        Image.fromarray(frame).save(tmp_path / f"{name}.bmp")
    np.testing.assert_array_equal(pixels(tmp_path), [MOVIE[:2]])


def test_a_folder_is_images_unless_it_holds_a_table(tmp_path, spots):
    for i, frame in enumerate(MOVIE):
        Image.fromarray(frame).save(tmp_path / f"{i}.png")
    (tmp_path / "notes.txt").write_text("Taken on Tuesday.")
    pd.testing.assert_frame_equal(up.read_points(tmp_path).table, spots)
    (tmp_path / "notes.txt").write_text("frame,x,y\n0,1,2\n1,2,4\n")
    assert len(up.read_points(tmp_path)) == 2
    assert len(up.locate(tmp_path)) == len(spots)
    with pytest.raises(up.InputError, match="Give one kind"):
        up.read_points([tmp_path / "0.png", tmp_path / "notes.txt"])
    with pytest.raises(up.InputError, match="Leave out diameter"):
        up.read_points(tmp_path / "notes.txt", diameter=5)
    with pytest.raises(up.InputError, match="Leave out sheet"):
        up.read_points(tmp_path / "0.png", sheet="a")


def test_several_stacks_are_movies_and_an_empty_one_is_named(tmp_path, spots):
    for name, movie in {"a": WIDE, "b": WIDE, "empty": 0 * WIDE}.items():
        tifffile.imwrite(tmp_path / f"{name}.tif", movie)
    with pytest.warns(up.UnpairedWarning, match="no spots .* movie empty"):
        table = up.read_points(tmp_path).table
    assert table["group"].value_counts().to_dict() == {"a": len(spots), "b": len(spots)}


def test_picassos_raw_movie(tmp_path, spots):
    WIDE.astype(">u2").tofile(tmp_path / "a.raw")
    with pytest.raises(up.InputError, match=r"a\.yaml"):
        up.read_points(tmp_path / "a.raw")
    said = "Byte Order: '>'\nData Type: uint16\nFrames: {}\nHeight: 64\nWidth: 64\n"
    (tmp_path / "a.yaml").write_text(said.format(6))
    pd.testing.assert_frame_equal(up.read_points(tmp_path / "a.raw").table, spots)
    (tmp_path / "a.yaml").write_text(said.format(10**12))
    with pytest.raises(up.InputError, match="49,152 bytes"):
        up.read_points(tmp_path / "a.raw")


@pytest.mark.parametrize("options", [{"imagej": True}, {"compression": "zlib"}, {"ome": True}, {}])
def test_a_file_that_was_cut_short_is_never_read_in_silence(options, tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", WIDE, **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises((up.InputError, up.UnpairedWarning), match=r"damaged|missing"):
        up.read_points(path)


def test_a_header_that_claims_too_much_is_refused_before_any_pixel_is_read(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", WIDE[0], metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for name in ("ImageWidth", "ImageLength"):
            tiff.pages[0].tags[name].overwrite(60_000)
    Image.fromarray(MOVIE[0]).save(picture := tmp_path / "b.bmp")
    data = picture.read_bytes()
    picture.write_bytes(data[:18] + struct.pack("<ii", 12_000, 12_000) + data[26:])
    tifffile.imwrite(ome := tmp_path / "c.ome.tif", WIDE, metadata={"axes": "TYX"})
    text = tifffile.tiffcomment(ome).replace('SizeT="6"', 'SizeT="2000000000"')
    tifffile.tiffcomment(ome, text.encode())
    for file in (path, picture, ome):
        with pytest.raises(up.InputError, match="over the limit"):
            up.read_points(file)


@pytest.mark.parametrize(
    ("name", "package"), [("a.nd2", "nd2"), ("a.czi", "czifile"), ("a.lif", "liffile")]
)
def test_other_formats_name_their_package(name, package, tmp_path):
    (tmp_path / name).write_bytes(bytes(100))
    with pytest.raises(up.InputError, match=f"pip install {package}"):
        up.read_points(tmp_path / name)


def test_a_movie_is_never_in_memory_at_once(tmp_path):
    frame = np.zeros((256, 256), np.uint32)
    frame[10:20, 10:20] = 1
    tifffile.imwrite(tmp_path / "a.tif", np.broadcast_to(frame, (400, 256, 256)))
    tracemalloc.start()
    points = up.read_points(tmp_path / "a.tif")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(points) == 400 and peak < 0.3 * 400 * frame.nbytes
