"""The manual's code runs, and its reference names everything public."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import typer
import yaml

import unpaired as up
from unpaired.cli.app import app

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(p.read_text("utf-8"))
]

pytestmark = pytest.mark.filterwarnings("ignore::unpaired.UnpairedWarning")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_manual_runs(page, request, tmp_path, monkeypatch):
    code = "\n".join(BLOCK.findall(page.read_text("utf-8")))
    names = {"DATA": request.getfixturevalue("data_dir")} if "DATA" in code else {}
    monkeypatch.chdir(tmp_path)
    exec(compile(code, page.name, "exec"), names)
    assert names["up"] is up


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_examples_draw_their_picture(script, data_dir, tmp_path, monkeypatch):
    monkeypatch.setenv("UNPAIRED_DATA", str(data_dir))
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    runpy.run_path(script)
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 5000


def test_the_reference_names_every_public_name_and_flag():
    api, flags = ((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "commands.md"))
    members = [name for name in vars(up.TransferOperator) if not name.startswith("_")]
    assert [
        n for n in [*up.__all__, *up.plots.__all__, *up.systems.__all__, *members] if n not in api
    ] == []
    options = {
        o for c in typer.main.get_command(app).commands.values() for p in c.params for o in p.opts
    }
    assert [
        option for option in options if option.startswith("--") and f"`{option}" not in flags
    ] == []


def test_the_citation_gives_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == up.__version__
