import json
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import unpaired as up

GRID = np.linspace(0, 1, 7)


def rewrite(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes())
    change(header, arrays)
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


def test_a_model_comes_back_whole(tmp_path):
    pairs = up.systems.TorusJump().sample(40, 6)
    batches = up.Batches([x for x, _ in pairs], [y[i % 2 :] for i, (_, y) in enumerate(pairs)])
    op = up.fit(batches, up.Torus(1), likelihood="matching")
    op.save(tmp_path / "model")
    loaded = up.load(tmp_path / "model")
    assert loaded.summary() == op.summary()
    assert loaded.selection.equals(op.selection)
    assert loaded.score(batches) == op.score(batches)
    np.testing.assert_array_equal(loaded.density(GRID, GRID), op.density(GRID, GRID))
    np.testing.assert_array_equal(loaded.eigenvalues(), op.eigenvalues())
    np.testing.assert_array_equal(loaded.sample(GRID), op.sample(GRID))


def test_a_file_of_format_1_opens_with_its_recorded_values():
    folder = Path(__file__).parent / "saved"
    op, recorded = (
        up.load(folder / "format-1.npz"),
        json.loads((folder / "format-1.json").read_text()),
    )
    assert (op.likelihood, op.lag, len(op.selection)) == tuple(recorded["settings"])
    np.testing.assert_allclose(op.density(GRID, GRID), recorded["density"], rtol=1e-9)
    np.testing.assert_allclose(op.singular_values(3), recorded["singular_values"], rtol=1e-7)
    np.testing.assert_allclose(abs(op.eigenvalues(3)), recorded["eigenvalues"], rtol=1e-7)
    np.testing.assert_allclose(op.unmatched_share, recorded["unmatched_share"], rtol=1e-9)


def test_size_does_not_grow_with_the_points(tmp_path):
    for count in (50, 5000):
        batches = up.systems.TorusJump().sample(count, 10)
        up.fit(batches, up.Torus(1), epsilon=0.01, anchors=24, likelihood="independent").save(
            tmp_path / f"{count}"
        )
    assert (tmp_path / "5000").stat().st_size < 1.1 * (tmp_path / "50").stat().st_size


def test_a_failed_save_leaves_the_old_file_alone(torus, tmp_path, monkeypatch):
    def interrupt(file, **arrays):
        file.write(b"half")
        raise KeyboardInterrupt

    (tmp_path / "model.npz").write_text("old")
    monkeypatch.setattr(np, "savez", interrupt)
    with pytest.raises(KeyboardInterrupt):
        torus[1].save(tmp_path / "model.npz")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, arrays: header.update(version=99), "Upgrade unpaired"),
        (lambda header, arrays: arrays.pop("source_anchors"), "damaged"),
        (lambda header, arrays: arrays["coupling_columns"].fill(999), "damaged"),
        (lambda header, arrays: arrays["coupling_tiles"].fill(np.nan), "damaged"),
        (lambda header, arrays: arrays.update(source_weights=np.array([{}])), "damaged"),
    ],
)
def test_newer_and_altered_files_are_refused(torus, tmp_path, change, message):
    torus[1].save(tmp_path / "model.npz")
    rewrite(tmp_path / "model.npz", change)
    with pytest.raises(up.InputError, match=message):
        up.load(tmp_path / "model.npz")


def test_cut_and_corrupted_files_are_refused(torus, tmp_path):
    path = tmp_path / "model.npz"
    torus[1].save(path)
    whole = path.read_bytes()
    for broken in (
        b"",
        b"x,y\n",
        whole[: len(whole) // 2],
        whole[:9000] + b"!" * 99 + whole[9099:],
    ):
        path.write_bytes(broken)
        with pytest.raises(up.InputError, match="damaged"):
            up.load(path)


def test_an_own_distance_must_be_given_again(torus, tmp_path):
    op = up.fit(torus[0], up.Metric(cdist), epsilon=0.01, likelihood="independent")
    op.save(tmp_path / "model.npz")
    with pytest.raises(up.InputError, match="Pass it again"):
        up.load(tmp_path / "model.npz")
    loaded = up.load(tmp_path / "model.npz", up.Metric(cdist))
    np.testing.assert_array_equal(loaded.density(GRID, GRID), op.density(GRID, GRID))
