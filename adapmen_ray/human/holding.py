"""Labels wait here for a few seconds before they are stored, so that the person can take them back."""

from dataclasses import dataclass, field
from time import monotonic

from adapmen_ray.core.messages import Rows

GRACE_SECONDS = 4  # After a takeover has ended.
LONGEST_SECONDS = 10  # For any label. It bounds what a kill can cost.
_JOIN_SECONDS = 0.5  # A gate flickers, and the person sees one takeover.


@dataclass
class _Takeover:
    labels: list[tuple[float, Rows]] = field(default_factory=list)
    last_step: int = 0


class Holding:
    def __init__(self, frames_per_second: float) -> None:
        self._step_seconds = 1 / frames_per_second
        self._takeovers: list[_Takeover] = []
        self._steps, self._now, self._ticked_at = 0, 0.0, monotonic()

    @property
    def last_size(self) -> int:
        return len(self._takeovers[-1].labels) if self._takeovers else 0

    def _tick(self, at_least: float) -> None:
        """The clock is the wall's, or the environment's where a script plays faster than that."""
        now = monotonic()
        self._now, self._ticked_at = self._now + max(now - self._ticked_at, at_least), now

    def add_step(self, label: Rows | None, was_watched: bool) -> None:
        self._steps += 1
        self._tick(self._step_seconds if was_watched else 0)
        if label is None:
            return
        if not self._takeovers or (self._steps - self._takeovers[-1].last_step) * self._step_seconds > _JOIN_SECONDS:
            self._takeovers.append(_Takeover())
        self._takeovers[-1].labels.append((self._now, label))
        self._takeovers[-1].last_step = self._steps

    def discard_last(self) -> int:
        return len(self._takeovers.pop().labels) if self._takeovers else 0

    def release(self, everything: bool) -> list[Rows]:
        self._tick(0)
        released = []
        for takeover in self._takeovers:
            is_over = everything or self._now - takeover.labels[-1][0] > GRACE_SECONDS
            due = [label for made_at, label in takeover.labels if is_over or self._now - made_at > LONGEST_SECONDS]
            released += due
            del takeover.labels[: len(due)]
        self._takeovers = [takeover for takeover in self._takeovers if takeover.labels]
        return released
