"""Whatever a message advises must work for the command that printed it."""

import ast
import json
import re
import shlex
from inspect import signature
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.main import get_command

import unpaired as up
from unpaired.cli.app import app
from unpaired.systems import brownian_movie

COMMANDS = get_command(app).commands
READERS = [name for name in COMMANDS if name != "demo"]
MOVERS = [name for name in READERS if name not in ("inspect", "coloc", "locate")]
MOVIE = brownian_movie(40, 8, 0.1)[["frame", "x", "y"]].round(3)
QUICK = {"fit": ["--epsilon", 30, "--likelihood", "independent", "--resamples", 0]}


def follow(cli, message, *words):
    """Run again with the first flags that the message spells out."""
    flag = r"--[a-z-]+ (?:'[^']*'|\S+?)(?=[.,]?(?:\s|$))"
    advice = re.search(
        rf"(?:such as|Try|[Gg]ive|with|Confirm that with) ({flag}(?: {flag})*)", message
    )
    assert advice, message
    result = cli(*words, *shlex.split(advice[1]), "--json")
    assert result.exit_code == 0, (message, result.stderr)
    return json.loads(result.stdout)


def dated(pattern):
    days = pd.Timestamp("2024-02-01 15:30") + pd.to_timedelta(MOVIE.frame, "D")
    return MOVIE.drop(columns="frame").assign(date=days.dt.strftime(pattern))


def two_sheets(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        for name in ("day 1", "day 2"):
            MOVIE.to_excel(book, sheet_name=name)


SCATTERED = MOVIE.frame + np.random.default_rng(0).uniform(0, 0.9, len(MOVIE))
REFUSED = {
    "two x": MOVIE.assign(X=MOVIE.x),
    "units": MOVIE.set_axis(["frame", "x [nm]", "y [nm]"], axis=1).assign(**{"z [px]": MOVIE.x}),
    "no x": MOVIE.set_axis(["frame", "fit_x", "fit_y"], axis=1).assign(p=MOVIE.x, q=MOVIE.y),
    "no names": lambda path: np.savetxt(path, MOVIE.assign(p=MOVIE.x, q=MOVIE.y)),
    "commas": lambda path: MOVIE.assign(x=MOVIE.x + 1, y=MOVIE.y + 1).to_csv(
        path, sep="\t", decimal=",", float_format="%.3f"
    ),
    "dates": dated("%d/%m/%Y"),
    "dates with hours": dated("%d-%m-%y %I:%M %p"),
    "scattered times": MOVIE.drop(columns="frame").assign(t=SCATTERED),
    "sheets": two_sheets,
}
GUESSED = {
    "no x": MOVIE.set_axis(["frame", "u", "v"], axis=1),
    "no names": lambda path: np.savetxt(path, MOVIE),
    "centres": MOVIE.set_axis(["frame", "Spot center X", "Spot center Y"], axis=1),
    "slice": MOVIE.rename(columns={"frame": "Slice"}),
    "one unit": MOVIE.set_axis(["frame", "x [nm]", "y [nm]"], axis=1).assign(z=MOVIE.x),
}


def saved(content, folder):
    path = folder / "points.xlsx"  # the name says nothing
    content(path) if callable(content) else content.to_csv(path, index=False)
    return path


@pytest.mark.parametrize("case", REFUSED)
def test_a_refused_file_is_read_as_advised(cli, tmp_path, case):
    path = saved(REFUSED[case], tmp_path)
    refusal = cli("inspect", path)
    assert refusal.exit_code == 2
    assert follow(cli, refusal.stderr, "inspect", path)["rows"] == len(MOVIE)


@pytest.mark.parametrize("case", GUESSED)
def test_a_guess_is_settled_as_advised(cli, tmp_path, case):
    path = saved(GUESSED[case], tmp_path)
    [guess] = json.loads(cli("inspect", path, "--json").stdout)["warnings"]
    facts = follow(cli, guess, "inspect", path)
    assert (facts["warnings"], facts["frames"], len(facts["coordinates"])) == ([], 8, 2)


@pytest.mark.parametrize("command", MOVERS)
@pytest.mark.parametrize(
    "table",
    [MOVIE.assign(frame=2 * MOVIE.frame), MOVIE.assign(image=MOVIE.frame)],
    ids=["every other frame", "an image for each frame"],
)
def test_frames_are_paired_as_advised(cli, tmp_path, command, table):
    words = [command, saved(table, tmp_path), *QUICK.get(command, [])]
    refusal = cli(*words, "--lags" if command == "diffusion" else "--lag", 1, "--json")
    assert refusal.exit_code == 2
    assert follow(cli, refusal.stderr, *words)["finding"]


def test_two_of_three_channels_are_chosen_as_advised(cli, tmp_path):
    path = saved(MOVIE.assign(channel=MOVIE.index % 3), tmp_path)
    refusal = cli("coloc", path, "--channels", "0,9", "--json")
    assert follow(cli, refusal.stderr, "coloc", path)["finding"]


@pytest.mark.parametrize(
    ("folder", "commands"),
    [
        ("reading", READERS),
        ("data", MOVERS),
        ("images", ["locate"]),
        ("diffusion", ["diffusion"]),
        ("colocalization", ["coloc"]),
        ("flow", ["flow"]),
        ("transfer", ["fit"]),
    ],
)
def test_messages_carry_their_remedies_as_data(folder, commands):
    """No message spells a flag or an argument in its prose, and each `Option` names a real one."""
    flags = {parameter.name for name in commands for parameter in COMMANDS[name].params}
    functions = [getattr(up, name) for name in up.__all__ if name.startswith(("fit", "boot"))]
    functions += [up.colocalize, up.locate, up.read_points, up.Flow.tracks, up.Flow.step, up.load]
    arguments = {name for function in functions for name in signature(function).parameters}
    in_prose = re.compile(rf"(?:^| )(?:--[a-z-]{{3,}}|(?:{'|'.join(flags)})=)")
    faults = []
    for path in Path(up.__file__).with_name(folder).rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Constant) and node not in docstrings:
                text = str(node.value).replace("unpaired inspect --json", "")
                faults += [(path.name, word) for word in in_prose.findall(text)]
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Option":
                name = node.args[0].value if isinstance(node.args[0], ast.Constant) else None
                faults += [(path.name, name)] * (name not in {None, *flags, *arguments})
    assert faults == []
