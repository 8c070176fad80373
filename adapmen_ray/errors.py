"""Define the error that is the user's to fix, and describe any other error briefly."""

import contextlib
import difflib
import errno
import re
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)
_STANDARD_LIBRARY = str(Path(traceback.__file__).parent)
_NO_PERMISSION, _NO_SPACE = "Change the permissions, or use another folder.", "Make room, or use another folder."
_REMEDIES = {
    **dict.fromkeys((errno.EACCES, errno.EPERM), _NO_PERMISSION),
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT, errno.EFBIG), _NO_SPACE),
    errno.EROFS: "Use a folder that can be written.",
    errno.ENAMETOOLONG: "Use a shorter name.",
}
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class AdapMenError(ValueError):
    """This error reports bad input or a failed run. Its message names the cause and the remedy."""

    def __str__(self) -> str:
        return printable(super().__str__())


class RemoteTracebackError(Exception):
    """This error carries a traceback from another process, as the cause of the error that reports it here."""


def printable(text: str) -> str:
    """Spell out the control characters in other people's text, on which a terminal would act."""
    return _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", text)


def suggestion(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean '{close[0]}'?" if close else ""


def remedy_for(error: OSError) -> str:
    return _REMEDIES.get(error.errno or 0, "Check the path.")


def account_of(error: BaseException) -> str:
    """Describe the error and the few lines that raised it, preferring the user's own code to ours."""
    if isinstance(error, AdapMenError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    outside = [frame for frame in frames if not frame.filename.startswith((_PACKAGE, "<frozen"))]
    users = [frame for frame in outside if "site-packages" not in frame.filename]
    if isinstance(error, OSError) and error.filename and error.strerror and not _has_own_code(users):
        return f"Cannot use {error.filename!s:.300}: {error.strerror}. {remedy_for(error)}"
    places = [f"\n  at {frame.filename}:{frame.lineno}: {frame.line}" for frame in (users or outside or frames)[-3:]]
    return printable(f"{type(error).__name__}: {error}{''.join(places)}")


def _has_own_code(frames: list[traceback.FrameSummary]) -> bool:
    return any(not frame.filename.startswith(_STANDARD_LIBRARY) for frame in frames)


def full_traceback(error: BaseException) -> str:
    """Return the traceback with every error behind this one, even those that a short message has replaced."""
    link: BaseException | None = error
    while link is not None:
        link.__suppress_context__ = False
        link = link.__cause__ or link.__context__
    return printable("".join(traceback.format_exception(error)))


@contextlib.contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Report any unexpected error in the block as a failure of `culprit`, such as a plug-in."""
    try:
        yield
    except AdapMenError:
        raise
    except Exception as error:
        raise AdapMenError(f"{culprit} failed. {account_of(error)}") from error
