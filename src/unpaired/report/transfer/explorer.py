"""The view in which the reader points at a place and sees where its particles go."""

from collections.abc import Sequence
from importlib.resources import files

import numpy as np

from unpaired.data.batches import Batches
from unpaired.report.canvas import thinned
from unpaired.report.page import Page
from unpaired.report.style import BLUE, GREY, VERMILION
from unpaired.report.transfer.view import canvas_of
from unpaired.transfer.operator.transfer_operator import TransferOperator, parts_of

_PLACES, _DOTS, _DRAWS = 800, 4000, 120


def add_explorer(
    page: Page, operator: TransferOperator, batches: Batches, names: Sequence[str], unit: str | None
) -> None:
    """Destinations are drawn ahead for a fixed number of places, so the page has a fixed size."""
    canvas = canvas_of(parts_of(operator).model.source, names, unit)
    places, dots = (
        canvas.fold(thinned(batches.sources, _PLACES)),
        canvas.fold(thinned(batches.targets, _DOTS)),
    )
    draws = canvas.fold(operator.sample(np.repeat(places, _DRAWS, axis=0)))
    both = np.vstack([places, dots])[:, :3]
    low, span = both.min(axis=0), np.ptp(both, axis=0) + 1e-300

    def scaled(points: np.ndarray) -> np.ndarray:
        return np.rint(1000 * np.clip((points[:, :3] - low) / span, 0, 1)).astype(int)

    data = {
        "labels": [
            f"{name} ({unit})" if unit else name for name in np.take(names, canvas.order[:3])
        ],
        "low": low,
        "span": span,
        "places": scaled(places),
        "dots": scaled(dots),
        "draws": scaled(draws).reshape(len(places), _DRAWS, -1),
        "colours": {"dot": GREY, "start": VERMILION, "end": BLUE},
    }
    page.interactive(
        '<div class="views"></div><p class="place" aria-live="polite"></p>',
        files("unpaired.report").joinpath("templates/explorer.js").read_text(encoding="utf-8"),
        data,
        "Point at a place, or use the arrow keys. The red ring is the start, and blue shows "
        "where the model sends particles from there in one lag.",
    )
