"""What the user is told about the spots of a stack."""

import pandas as pd

from unpaired._advice import Option, advice
from unpaired.images.finding.calibration import WIDTHS_IN_DIAMETER
from unpaired.images.finding.checks import pixel_locking
from unpaired.images.locating import StackContent
from unpaired.images.stacks import Stack


def nothing_found(name: str, survey: StackContent) -> str:
    """Why there are no spots."""
    if survey.model is None:
        return f"there are no objects in {name}: every label is 0."
    if survey.content == "texture":
        return _texture(name)
    return advice(
        f"no spots stand out from the noise in {name}. If you can see some, give their size, such "
        "as ",
        Option("diameter", 7),
        ", or a lower ",
        Option("threshold", 3.5),
        ".",
    )


def _texture(name: str) -> str:
    return advice(
        f"there is texture in {name}, not separate spots, so peaks in it are not particles. "
        "Measure its motion by correlation (PIV) or optical flow, or segment it and give the "
        "labels. If there are spots, give their ",
        Option("diameter"),
        " and ",
        Option("polarity"),
        ".",
    )


def cautions_of(
    stack: Stack, survey: StackContent, table: pd.DataFrame, z_scale: float | None
) -> list[str]:
    """What could spoil a result that rests on these spots."""
    if table.empty:
        return [nothing_found(stack.name, survey)]
    cautions = []
    if survey.content == "texture":
        cautions.append(_texture(stack.name))
    elif survey.content == "spikes":
        cautions.append(
            advice(
                f"the spots in {stack.name} are single pixels, so they may be hot pixels or noise, "
                "and their places are coarse. If there are wider spots, give their ",
                Option("diameter"),
                ".",
            )
        )
    elif survey.content == "noise":
        cautions.append(
            f"the spots in {stack.name} are so few that noise could give them. Look at them in "
            "the report of `unpaired locate`."
        )
    elif survey.model and (locking := pixel_locking(table[["x", "y"]].to_numpy())).is_clear:
        where = "centres" if locking.modulation > 0 else "edges"
        cautions.append(
            f"positions in {stack.name} cling to pixel {where}, with a bias of about "
            f"{locking.bias:.2f} pixels. Spots under two pixels wide do that: defocus a little, "
            "or magnify more."
        )
    if stack.slice_step and stack.pixel_size and not z_scale:
        ratio = float(f"{stack.slice_step / stack.pixel_size:.4g}")
        if abs(ratio - 1) > 0.01:
            message = f"z counts slices, which are {ratio:g} pixels apart. To match x and y, give "
            cautions.append(advice(message, Option("z_scale", ratio), "."))
    return cautions


def description_of(stack: Stack, survey: StackContent) -> str:
    """The settings that were used, as a sentence."""
    if survey.model is None:
        kind = "a mask" if survey.content == "mask" else "labels"
        return f"The points are the centroids of the objects in {stack.name}, read as {kind}."
    model = survey.model
    sizes = [f"{WIDTHS_IN_DIAMETER * width:.1f}" for width in (*model.widths[:-1], model.width)]
    deep = f" and {sizes[0]} slices deep" * (len(sizes) == 3)
    return (
        f"The spots in {stack.name} are {'bright' if model.sign > 0 else 'dark'}, {sizes[-1]} "
        f"pixels in diameter{deep}, and kept from a signal-to-noise ratio of {model.threshold:.1f}."
    )
