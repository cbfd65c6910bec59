"""The package's one error and one warning."""

import os
import sys
import warnings

_PACKAGE = os.path.dirname(__file__)


class InputError(ValueError):
    """The data or an option cannot be used. The message gives the cause and the remedy."""


class UnpairedWarning(UserWarning):
    """A result was returned, but something about it needs the user's attention."""


def warn(message: str) -> None:
    """Issue an `UnpairedWarning` that points at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UnpairedWarning, stacklevel=level)
