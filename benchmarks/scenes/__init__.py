"""Random scenes with known answers. Each job's module has `trial(seed)` and `traits(seed)`."""

import warnings
from importlib import import_module
from typing import NamedTuple

import unpaired as up

JOBS = ("flow", "diffusion", "coloc", "fit")


class Outcome(NamedTuple):
    """How the default fit did on one scene.

    Attributes:
        right: whether the estimate meets the job's standard.
        covered: whether its 95% interval holds the truth.
        warned: whether the user was warned.
        traits: what was switched on in the scene.
        detail: the truth and the estimate, in words.
    """

    right: bool
    covered: bool
    warned: bool
    traits: tuple[str, ...]
    detail: str

    @property
    def wrong_in_silence(self) -> bool:
        """Wrong, with neither an interval that covers the truth nor a warning."""
        return not (self.right or self.covered or self.warned)


def run(job: str, seed: int) -> Outcome:
    """One trial. A refusal or a crash gives no answer, and counts as wrong in silence."""
    scenes = import_module(f"scenes.{job}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", up.UnpairedWarning)
        try:
            outcome = scenes.trial(seed)
        except Exception as error:
            word = "refused" if isinstance(error, up.InputError) else type(error).__name__
            return Outcome(False, False, False, scenes.traits(seed), f"{word}: {error}")
    said = [str(note.message) for note in caught if note.category is up.UnpairedWarning]
    detail = "; ".join([outcome.detail, *(f"warns: {text[:90]}" for text in said)])
    return outcome._replace(warned=bool(outcome.warned or said), detail=detail)
