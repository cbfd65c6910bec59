"""Everything that a release offered is still there. Later releases may add, but never take away.

Each `saved/surface*.json` holds the facts that these tests gather, as they were at a release.
"""

import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from release import released_program, second_program, third_program

import unpaired as up
from unpaired.cli.app import app

pytestmark = pytest.mark.filterwarnings("ignore::unpaired.UnpairedWarning")


def parameters(name, function):
    """Each argument's name, its place if it has one, and whether it may be left out."""
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        if not p.name.startswith("_"):
            yield f"{name}({p.name})"
            yield from [f"{name}({p.name}) at {place}"] * (p.kind != p.KEYWORD_ONLY)
            yield from [f"{name}({p.name}) optional"] * (p.default is not p.empty)


def facts(name, value):
    """What a caller can rely on in a value: its keys, columns, axes, members and arguments."""
    yield name
    if isinstance(value, dict):
        for key, part in value.items():
            yield from facts(f"{name}/{key}", part)
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        yield from facts(f"{name}[0]", value[0])
    elif isinstance(value, pd.DataFrame):
        yield from (f"{name}[{column}]" for column in value)
        yield from (f"{name}: {row}" for row in value.get("quantity", ()))
    elif isinstance(value, np.ndarray):
        yield f"{name} has shape {value.shape}"
    elif type(value).__module__.startswith("unpaired"):
        for member in (member for member in dir(value) if not member.startswith("_")):
            yield f"{name}.{member}"
            if inspect.ismethod(method := getattr(value, member)):
                yield from parameters(f"{name}.{member}", method)


def names(folder, cli):
    for module in (up, up.systems, up.plots):
        for name in module.__all__:
            yield f"{module.__name__}.{name}"
            value = getattr(module, name)
            if callable(value) and name not in ("InputError", "UnpairedWarning"):
                yield from parameters(name, value)
    root = typer.main.get_command(app)
    for name, command in {"unpaired": root, **root.commands}.items():
        yield from (f"{name} {flag}" for parameter in command.params for flag in parameter.opts)


PARTS = {
    "names": names,
    "data": lambda folder, cli: facts("", released_program.data(folder)),
    "operators": lambda folder, cli: facts("", released_program.operators(folder)),
    "displacements": lambda folder, cli: facts("", released_program.displacements(folder)),
    "commands": lambda folder, cli: facts("", released_program.commands(folder, cli)),
    "tables": lambda folder, cli: facts("", second_program.tables(folder)),
    "flows": lambda folder, cli: facts("", second_program.flows(folder)),
    "populations": lambda folder, cli: facts("", second_program.populations(folder)),
    "partners": lambda folder, cli: facts("", second_program.partners(folder)),
    "more commands": lambda folder, cli: facts("", second_program.commands(folder, cli)),
    "images": lambda folder, cli: facts("", third_program.images(folder)),
    "more results": lambda folder, cli: facts("", third_program.results(folder)),
    "commands of 0.2": lambda folder, cli: facts("", third_program.commands(folder, cli)),
}
SURFACES = sorted((Path(__file__).parent / "saved").glob("surface*.json"))


@pytest.mark.parametrize("part", PARTS)
def test_nothing_released_is_missing(part, tmp_path, cli):
    released = {fact for s in SURFACES for fact in json.loads(s.read_text("utf-8")).get(part, ())}
    assert released
    assert sorted(released - set(PARTS[part](tmp_path, cli))) == []


def test_the_error_and_the_warning_keep_their_bases():
    assert issubclass(up.InputError, ValueError)
    assert issubclass(up.UnpairedWarning, UserWarning)
