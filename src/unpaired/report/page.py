"""One self-contained HTML page that works offline.

    page = Page("Diffusion", "The spheres diffuse with D = 0.24 µm²/s (95%: 0.23 to 0.25).",
                source="tracks.csv", warnings=run.warnings, command=run.command,
                settings={"lag": 1, "seed": 0})
    page.highlight("D", "0.24 µm²/s", "95%: 0.23 to 0.25")
    page.section("Steps", "A paragraph that says how to read the pictures.")
    page.figure(figure, "A caption.")
    page.table(frame, "A caption.")
    page.write(folder / "report.html")

Every string is shown as text. Only the `html` and `script` of `interactive` are trusted.
"""

import base64
import io
import json
import math
import platform
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from unpaired import __version__
from unpaired._digits import with_digits
from unpaired.inference.estimates import Quantity

_DPI = 160
_QUICK = 3  # a level of compression: twice as fast as the default, and little larger
_PIXELS_PER_INCH = 96
_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "matplotlib")


@dataclass
class Page:
    """A report: the finding, its warnings, the blocks in the order added, then how to repeat it.

    Attributes:
        finding: the result in plain words with its uncertainty; one paragraph or several.
        source: what was analysed, shown under the title.
        notes: remarks that need no action, such as how the file was read.
    """

    title: str
    finding: str | Sequence[str]
    source: str = ""
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    settings: Mapping[str, object] = field(default_factory=dict)
    command: str = ""
    _highlights: list[tuple[str, str, str]] = field(default_factory=list, init=False, repr=False)
    _blocks: list[dict[str, Any]] = field(default_factory=list, init=False, repr=False)

    def highlight(self, label: str, value: str, detail: str = "") -> None:
        """Show a key number in large type under the finding."""
        self._highlights.append((label, value, detail))

    def section(self, heading: str, text: str = "") -> None:
        """Start a section."""
        self._blocks.append({"kind": "heading", "text": heading})
        if text:
            self.paragraph(text)

    def paragraph(self, text: str) -> None:
        """Add a paragraph."""
        self._blocks.append({"kind": "paragraph", "text": text})

    def figure(self, figure: Figure, caption: str) -> "Future[bytes]":
        """Embed a figure as a PNG, whose size does not grow with the number of points.

        It is compressed while the next figure is drawn. Returns it, to be saved as a file too.
        """
        figure.set_dpi(_DPI)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()  # `savefig` would lay the figure out twice
        encoder = ThreadPoolExecutor(1)
        image = encoder.submit(_as_png, np.asarray(canvas.buffer_rgba()))
        encoder.shutdown(wait=False)
        self._blocks.append(
            {
                "kind": "figure",
                "image": image,
                "width": round(figure.get_figwidth() * _PIXELS_PER_INCH),
                "caption": caption,
            }
        )
        return image

    def table(self, table: pd.DataFrame, caption: str = "") -> None:
        """Add a table without its index. Floats show four significant digits."""
        self._blocks.append(
            {
                "kind": "table",
                "header": [str(name) for name in table.columns],
                "rows": [[_shown(v) for v in row] for row in table.itertuples(index=False)],
                "caption": caption,
            }
        )

    def interactive(self, html: str, script: str, data: object, caption: str = "") -> None:
        """Add the package's own markup and JavaScript. Users' text belongs in `data` only.

        The script runs with `root`, the element around `html`, and `data`, which may hold arrays
        (NaN and infinities become null). It should show text through `textContent`.
        """
        text = json.dumps(_strict(data), allow_nan=False, separators=(",", ":"))
        self._blocks.append(
            {
                "kind": "interactive",
                "html": Markup(html),
                "script": Markup(script),
                "data": Markup(text.replace("<", "\\u003c")),
                "caption": caption,
            }
        )

    def render(self) -> str:
        """The page as HTML."""
        environment = Environment(
            loader=PackageLoader("unpaired.report"),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        return environment.get_template("page.html").render(
            page=self,
            finding=[self.finding] if isinstance(self.finding, str) else self.finding,
            highlights=self._highlights,
            blocks=[block | _as_text(block.get("image")) for block in self._blocks],
            settings={name: _shown(value, 10) for name, value in self.settings.items()},
            versions=versions(),
        )

    def write(self, path: Path) -> None:
        """Save the page."""
        path.write_text(self.render(), encoding="utf-8", errors="replace")


def _as_png(pixels: np.ndarray) -> bytes:
    file = io.BytesIO()
    Image.fromarray(pixels).convert("RGB").save(file, "png", compress_level=_QUICK, dpi=(_DPI,) * 2)
    return file.getvalue()


def _as_text(image: "Future[bytes] | None") -> dict[str, str]:
    return {"png": base64.b64encode(image.result()).decode()} if image else {}


def versions() -> dict[str, str]:
    """The versions that a result depends on."""
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"unpaired": __version__, "Python": platform.python_version(), **libraries}


def _shown(value: object, digits: int = 4) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(_shown(item, digits) for item in value)
    if value is None or pd.isna(value):
        return "–"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 10**digits <= abs(float(value)) < 1e9 else f"{value:.{digits}g}"
    return str(value)


def _strict(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "iub":
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def highlight_estimate(page: Page, label: str, found: Quantity, unit: str | None) -> None:
    """Add a key number with its interval."""
    if found.high == np.inf:
        page.highlight(label, "not determined")
    else:
        at, low, high = with_digits(*found)
        gap = " " if unit and unit != "%" else ""
        page.highlight(label, f"{at}{gap}{unit or ''}", f"95%: {low} to {high}")
