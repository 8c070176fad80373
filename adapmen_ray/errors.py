"""Define the error that is the user's to fix, and describe any other error briefly."""

import contextlib
import difflib
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class AdapMenError(ValueError):
    """This error reports bad input or a failed run. Its message names the cause and the remedy."""


class RemoteTracebackError(Exception):
    """This error carries a traceback from another process, as the cause of the error that reports it here."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean '{close[0]}'?" if close else ""


def account_of(error: BaseException) -> str:
    """Describe the error and the few lines that raised it, preferring the user's own code to ours."""
    if isinstance(error, AdapMenError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    outside = [frame for frame in frames if not frame.filename.startswith((_PACKAGE, "<frozen"))]
    users = [frame for frame in outside if "site-packages" not in frame.filename]
    places = [f"\n  at {frame.filename}:{frame.lineno}: {frame.line}" for frame in (users or outside or frames)[-3:]]
    return f"{type(error).__name__}: {error}{''.join(places)}"


def full_traceback(error: BaseException) -> str:
    """Return the traceback with every error behind this one, even those that a short message has replaced."""
    link: BaseException | None = error
    while link is not None:
        link.__suppress_context__ = False
        link = link.__cause__ or link.__context__
    return "".join(traceback.format_exception(error))


@contextlib.contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Report any unexpected error in the block as a failure of `culprit`, such as a plug-in."""
    try:
        yield
    except AdapMenError:
        raise
    except Exception as error:
        raise AdapMenError(f"{culprit} failed. {account_of(error)}") from error
