"""The error that is the user's to fix, and accounts of any other."""

import contextlib
import difflib
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class AdapMenError(ValueError):
    """Bad input or a failed run. The message names the cause and the remedy."""


class RemoteTracebackError(Exception):
    """The traceback of an error in another process, as the cause of the error that reports it here."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean '{close[0]}'?" if close else ""


def account_of(error: BaseException) -> str:
    """The error and the few lines that raised it, with the user's own code in preference to ours."""
    if isinstance(error, AdapMenError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    outside = [frame for frame in frames if not frame.filename.startswith((_PACKAGE, "<frozen"))]
    users = [frame for frame in outside if "site-packages" not in frame.filename]
    places = [f"\n  at {frame.filename}:{frame.lineno}: {frame.line}" for frame in (users or outside or frames)[-3:]]
    return f"{type(error).__name__}: {error}{''.join(places)}"


def full_traceback(error: BaseException) -> str:
    """With every error behind it, even those that a short message has replaced."""
    link: BaseException | None = error
    while link is not None:
        link.__suppress_context__ = False
        link = link.__cause__ or link.__context__
    return "".join(traceback.format_exception(error))


@contextlib.contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """An error in a plug-in is reported under the plug-in's name."""
    try:
        yield
    except AdapMenError:
        raise
    except Exception as error:
        raise AdapMenError(f"{culprit} failed. {account_of(error)}") from error
