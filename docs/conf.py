"""The manual as a site: `sphinx-build -W docs build/site`."""

import os
import subprocess
import sys
from pathlib import Path

from docutils import nodes
from sphinx.util.docutils import SphinxDirective

import unpaired

project = "unpaired"
release = unpaired.__version__
copyright = "the unpaired maintainers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
default_role = "literal"
html_theme = "furo"
html_title = "unpaired"

EXAMPLES = Path(__file__).parent.parent / "examples"


class Example(SphinxDirective):
    """A script of `examples/`, and its picture if `UNPAIRED_DATA` holds the data to draw it."""

    required_arguments = 1

    def run(self):
        script = EXAMPLES / f"{self.arguments[0]}.py"
        self.env.note_dependency(script)
        code = script.read_text("utf-8")
        shown = [nodes.literal_block(code, code, language="python")]
        if data := os.environ.get("UNPAIRED_DATA"):
            folder = Path(self.env.doctreedir) / "examples"
            folder.mkdir(parents=True, exist_ok=True)
            settings = os.environ | {"UNPAIRED_DATA": os.path.abspath(data), "MPLBACKEND": "agg"}
            subprocess.run(
                [sys.executable, "-W", "ignore", script],
                cwd=folder,
                env=settings,
                check=True,
                stdout=subprocess.DEVNULL,
            )
            picture = os.path.relpath(folder / f"{script.stem}.png", self.env.srcdir)
            shown.insert(0, nodes.image(uri=picture, alt=f"The picture that {script.name} draws"))
        return shown


def setup(app):
    app.add_directive("example", Example)
