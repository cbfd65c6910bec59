"""Small parts of frames, which are kept to draw the spots on."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from unpaired._types import Matrix
from unpaired.images.locating import StackContent
from unpaired.images.stacks import Stack

_PREVIEW_SIDE = 256  # pixels


class Preview(NamedTuple):
    """The middle of a frame, or of a volume's projection, and the x and y of its first pixel."""

    frame: int
    image: Matrix
    corner: tuple[int, int]


def previews_of(stack: Stack, survey: StackContent, table: pd.DataFrame) -> list[Preview]:
    """The first, middle and last frames that have spots, around the most central spot."""
    present = np.flatnonzero(np.isin(stack.numbers, table["frame"].unique()) | table.empty)
    sample = stack.take(np.unique(present[[0, len(present) // 2, -1]]))
    model, sides = survey.model, np.array(stack.shape[:-3:-1])
    side = _PREVIEW_SIDE * (model.binning[-1] if model else 2)
    if model:
        side = min(side, max(int(120 * model.width), 64))
    previews = []
    for number, frame in zip(sample.numbers, sample.frames, strict=True):
        places = np.r_[table.loc[table["frame"] == number, ["x", "y"]].to_numpy()]
        centre = sides / 2
        if len(places):
            centre = places[np.abs(places - np.median(places, axis=0)).sum(axis=1).argmin()]
        x, y = np.minimum(centre - side / 2, sides - side).clip(0).astype(int)
        image = frame[..., y : y + side, x : x + side]
        if image.ndim == 3:
            image = image.min(axis=0) if model and model.sign < 0 else image.max(axis=0)
        previews.append(Preview(int(number), np.array(image), (int(x), int(y))))
    return previews
