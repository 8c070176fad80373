"""The error that is the user's to fix, and a short account of any other."""

import traceback
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class AdapMenError(ValueError):
    """Bad input or a failed run. The message names the cause and the remedy."""


def account_of(error: BaseException) -> str:
    """The error and the few lines that raised it, with the user's own code in preference to ours."""
    if isinstance(error, AdapMenError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if not frame.filename.startswith((_PACKAGE, "<frozen"))]
    places = [f"\n  at {frame.filename}:{frame.lineno}: {frame.line}" for frame in (theirs or frames)[-3:]]
    return f"{type(error).__name__}: {error}{''.join(places)}"
