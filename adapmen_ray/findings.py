"""Report that something which the product assumes does not hold, so that a result may be wrong.

Any part calls `warn`. The finding goes to the run that is collecting in this context. In a Ray actor it is kept, and
travels to the caller with the actor's replies.
"""

import contextlib
import logging
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Literal, NamedTuple

from adapmen_ray.errors import AdapMenError, printable

logger = logging.getLogger(__name__)

Mode = Literal["warn", "stop", "off"]
_MOST_OF_A_CODE = 10
# This matches a number, unless it lies within a name or a path.
_NUMBER = re.compile(r"(?<![\w/.'-])-?\d+(,\d{3})*(\.\d*)?(e[-+]?\d+)?(?![\w/-]|\.\w)")


class Finding(NamedTuple):
    """A finding has its code from `docs/checks.md`, and a message with the cause and the remedy."""

    code: str
    message: str
    lasting: bool = False  # It is about the stored labels, so it still holds after a resume.

    def __str__(self) -> str:
        return f"Warning [{self.code}]: {self.message}"

    @property
    def identity(self) -> tuple[str, str]:
        """Return what two reports of one finding share. Each actor has measured figures of its own."""
        return self.code, "".join(_NUMBER.sub("", self.message).split())


class Findings:
    """This collects the findings of one run or command, and shows each of them once."""

    def __init__(self, mode: Mode = "warn", shown: Iterable[Finding] = (), scrub: Callable[[str], str] = str) -> None:
        """Start with the findings that were `shown` already, and with those of the command that makes this run.

        `scrub` takes any secrets out of a message.
        """
        self._mode, self._scrub, self._lock = mode, scrub, threading.Lock()
        self._are_lasting = False
        self._held: dict[str, Finding | None] = {}
        self._dismissed: set[str] = set()
        around = _collecting.get()
        earlier = () if mode == "off" else (*(around.found if around else ()), *shown)
        self._found = {finding.identity: finding for finding in earlier}

    @property
    def found(self) -> tuple[Finding, ...]:
        with self._lock:
            return tuple(self._found.values())

    @property
    def codes(self) -> set[str]:
        return {finding.code for finding in self.found}

    def records(self) -> list[dict[str, str]]:
        """Return the findings as `warnings` in a summary has them."""
        return [{"code": finding.code, "message": finding.message} for finding in self.found]

    def add(self, finding: Finding) -> None:
        if self._mode == "off" or finding.code in self._dismissed:
            return
        finding = Finding(finding.code, printable(self._scrub(finding.message)), finding.lasting or self._are_lasting)
        identity = finding.identity
        if finding.code in self._held:
            self._held[finding.code] = self._held[finding.code] or finding
            return
        with self._lock:
            if identity in self._found or sum(code == finding.code for code, _ in self._found) >= _MOST_OF_A_CODE:
                return
            self._found[identity] = finding
        if self is not _outbox:
            _show(finding)

    def hold(self, code: str) -> None:
        """Keep findings with this code back until `settle`, because the part that reports them cannot be sure."""
        self._held[code] = None

    def settle(self, code: str, is_true: Callable[[], bool]) -> None:
        """Show or dismiss a finding that is held, and all later ones with its code. With none held, do nothing."""
        if finding := self._held.get(code):
            if not is_true():
                self._dismissed.add(code)
            del self._held[code]
            self.add(finding)

    @contextlib.contextmanager
    def collecting(self, lasting: bool = False) -> Iterator["Findings"]:
        """Take all that is reported within the block. `lasting` says that the block makes labels."""
        token, before = _collecting.set(self), self._are_lasting
        self._are_lasting = before or lasting
        try:
            yield self
        finally:
            self._are_lasting = before
            _collecting.reset(token)

    def stop_if_asked(self) -> None:
        """Raise an error under `checks=stop`, if there is a finding. Call this where no answer is lost to it."""
        if self._mode == "stop" and (found := self.found):
            raise AdapMenError(
                f"checks=stop ends the run at the warning [{found[0].code}]: {found[0].message} "
                "To go on regardless, set checks=warn."
            )


_collecting: ContextVar[Findings | None] = ContextVar("findings", default=None)
_outbox: Findings | None = None


def warn(code: str, message: str, *, lasting: bool = False) -> None:
    """Report a finding. `code` is its name in `docs/checks.md`, and `message` gives the cause and the remedy.

    A resumed run keeps the findings of its rounds, and looks for the others anew. `lasting` keeps this one too.
    """
    report(Finding(code, message, lasting))


def report(finding: Finding) -> None:
    if collector := _collecting.get() or _outbox:
        collector.add(finding)
    else:
        _show(finding)


def open_outbox() -> Findings:
    """Keep the findings of every thread of this process, and show none. Only an actor's own process calls this."""
    global _outbox
    _outbox = Findings()
    return _outbox


def _show(finding: Finding) -> None:
    logger.warning("%s", finding, extra={"code": finding.code})
