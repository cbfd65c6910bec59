import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import unpaired as up
from unpaired._advice import Option, advice, shell_line
from unpaired.cli.output import output_directory, write_csv
from unpaired.cli.run import offering, with_flags


def test_a_written_table_reads_back_like_the_one_pandas_writes(tmp_path):
    table = pd.DataFrame(
        {
            "float": [0.1 + 0.2, np.nan, -np.inf, 1e-300],
            "whole": [1.0, -2.0, np.nan, 1e22],
            "single": np.array([0.1, 2, 3, 4], "f4"),
            "int": [1, -2, 2**62, 0],
            "gaps": pd.array([1, None, 3, 4], "Int64"),
            "flag": [True, False, True, True],
            "a, b": ['say "no"', "two\nlines", None, "x,y"],
            "mixed": [1, True, (1, 2), None],
            "kind": pd.Categorical(["a", "b", None, "a"]),
            "date": pd.to_datetime(["2020-01-01 12:00", None, "2020-01-02 00:00", None]),
        }
    )
    for rows in (table, table[:2], table[:0]):
        write_csv(rows, tmp_path / "ours.csv")
        rows.to_csv(tmp_path / "theirs.csv", index=False)
        read = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("ours", "theirs"))
        pd.testing.assert_frame_equal(*read, check_exact=True)
        assert (tmp_path / "ours.csv").read_bytes().startswith(b"float,")


def test_a_table_with_micrometres_tells_excel_its_encoding(tmp_path):
    write_csv(pd.DataFrame({"value": [1.5], "unit": "µm"}), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_bytes() == "value,unit\r\n1.5,µm\r\n".encode("utf-8-sig")
    assert list(pd.read_csv(tmp_path / "a.csv")) == ["value", "unit"]


def test_a_file_that_is_open_elsewhere_loses_neither_result(tmp_path, monkeypatch):
    out, rename = tmp_path / "out", Path.rename

    def run(text):
        with output_directory(out, force=True) as folder:
            for name in ("report.html", "tracks.csv"):
                (folder / name).write_text(text)

    def as_on_windows(path, target):
        if path == out / "tracks.csv":
            raise PermissionError(13, "Access is denied", str(path))
        return rename(path, target)

    run("earlier")
    monkeypatch.setattr(Path, "rename", as_on_windows)
    with pytest.raises(up.InputError, match=r"tracks\.csv could not be replaced.*result\.new-1"):
        run("later")
    for name in ("report.html", "tracks.csv"):
        assert (out / name).read_text() == "earlier"
        assert (out / "result.new-1" / name).read_text() == "later"


def test_a_remedy_is_spelt_for_python_or_as_a_flag_and_users_text_is_left_alone():
    inner = up.InputError(advice("column frame_time=3 is odd. Give ", Option("frame_time", 0.01)))
    message = advice(inner, ", ", Option("lag", [1, 2]), " or ", Option("memory")) + "."
    error = pickle.loads(pickle.dumps(up.InputError(message)))
    assert str(error) == "column frame_time=3 is odd. Give frame_time=0.01, lag=[1, 2] or memory=."
    with offering(["frame_time", "lags", "memory"]):
        assert with_flags(error).endswith("odd. Give --frame-time 0.01, --lags 1,2 or --memory.")


@pytest.mark.parametrize(
    ("platform", "line"),
    [("linux", r"go 'C:\my data\a.csv' 1,2 -x"), ("win32", r'go "C:\my data\a.csv" "1,2" -x')],
)
def test_suggested_commands_are_quoted_for_the_users_shell(platform, line, monkeypatch):
    monkeypatch.setattr(sys, "platform", platform)
    assert shell_line(["go", r"C:\my data\a.csv", "1,2", "-x"]) == line


def test_a_quick_fit_does_not_go_on_to_draw_while_matplotlib_loads(tmp_path):
    program = """
import pathlib, sys, threading
from unpaired.cli.output import preparing_to_draw
with preparing_to_draw(pathlib.Path()):
    pass
assert threading.active_count() == 1 and sys.modules["matplotlib.figure"].Figure
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True, timeout=120)
