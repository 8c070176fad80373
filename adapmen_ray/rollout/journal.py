"""An actor writes each costly answer to the run folder at once, so that the answer outlives the actor."""

import secrets
import threading
from collections.abc import Callable

from adapmen_ray.runs.journal import Entry, Journal

_SLOW_CALL_SECONDS = 0.007  # With no budget, a quicker expert's answers are cheaper to get again than to write.
_SLOW_FIRST_CALL_SECONDS = 0.25
_ROWS_OF_A_QUICK_WRITE = 256  # A step of more copies takes longer to write, so its call must be slower too.
_SYNCED_CALL_SECONDS = 0.05  # Beside such a call, waiting for the disk costs little.


def prefix_of(actor: int) -> str:
    return f"actor-{actor}-"


class JournalWriter:
    """This writes one actor's entries. Under a budget it notes each query before it is made, too."""

    def __init__(self, call: Callable[..., None], actor: int, has_budget: bool, copies: int = 1) -> None:
        """`call` runs a method of the run's Journal, on the node that has it."""
        self._slowness = max(copies / _ROWS_OF_A_QUICK_WRITE, 1)
        self._call, self.has_budget = call, has_budget
        self._stem, self._number = f"{prefix_of(actor)}{secrets.token_hex(4)}", 0
        self._lock = threading.Lock()
        self._pending, self._has_answers = 0, False
        self._calls, self._seconds, self._longest = 0, 0.0, 0.0
        self._is_on = has_budget

    @property
    def _name(self) -> str:
        return f"{self._stem}-{self._number:07d}"

    @property
    def _usual_seconds(self) -> float:
        """Return the mean time of a call, without the longest, which is often a warm-up."""
        return (self._seconds - self._longest) / max(self._calls - 1, 1)

    def is_worth_it(self, seconds: float) -> bool:
        """Take the time of a step's queries, and say whether answers are to be written."""
        if seconds:
            self._calls, self._seconds = self._calls + 1, self._seconds + seconds
            self._longest = max(self._longest, seconds)
        if not self.has_budget:
            is_slow_start = self._calls == 1 and self._seconds > _SLOW_FIRST_CALL_SECONDS * self._slowness
            self._is_on = is_slow_start or self._usual_seconds > _SLOW_CALL_SECONDS * self._slowness
        return self._is_on

    def announce(self, queries: int) -> None:
        """Note queries that are about to be made. All the rest of a lost grant can then be given back."""
        if self.has_budget and queries:
            with self._lock:
                self._pending += queries
                self._write(Entry(self._pending))

    def add(self, entry: Entry) -> None:
        with self._lock:
            self._pending, self._has_answers = max(self._pending - entry.queries, 0), True
            self._write(entry._replace(pending=self._pending))

    def turn_over(self) -> str | None:
        """End the file of the batch that is being handed over, and return its name if it has answers."""
        with self._lock:
            if not self._has_answers:
                return None
            name, self._number, self._has_answers = self._name, self._number + 1, False
            if self._pending:  # These answers will be in the next batch.
                self._write(Entry(self._pending))
                self._write(Entry(), name)
            return name

    def forget_pending(self) -> None:
        """Note that the batch about to be handed over counts the queries that an exception has cut off."""
        with self._lock:
            queries = self._pending
            self._pending, self._has_answers = 0, self._has_answers or queries > 0

    def remove(self, name: str) -> None:
        self._call(Journal.remove, [name])

    def _write(self, entry: Entry, name: str | None = None) -> None:
        is_synced = self._usual_seconds > _SYNCED_CALL_SECONDS
        self._call(Journal.append, name or self._name, entry.to_bytes(), is_synced)
