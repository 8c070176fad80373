"""Hold labels for a few seconds before they are stored, so that the person can take them back."""

from time import monotonic
from typing import NamedTuple

from adapmen_ray.core.messages import Rows

GRACE_SECONDS = 4  # After a takeover has ended.
LONGEST_SECONDS = 10  # For any label, so that the student learns from a long takeover as it goes.
_JOIN_SECONDS = 0.5  # A gate flickers, and the person sees one takeover.


class _PendingLabel(NamedTuple):
    """A _PendingLabel is a label with the step and the time at which it was made."""

    step: int
    made_at: float
    label: Rows


class PendingLabels:
    """PendingLabels keeps the labels that are held back, grouped by takeover."""

    def __init__(self, frames_per_second: float) -> None:
        self._step_seconds = 1 / frames_per_second
        self._takeovers: list[list[_PendingLabel]] = []
        self._steps, self._touched_at_step, self._now, self._ticked_at = 0, 0, 0.0, monotonic()

    @property
    def last_size(self) -> int:
        return len(self._takeovers[-1]) if self._takeovers else 0

    @property
    def labels(self) -> list[Rows]:
        return [held.label for takeover in self._takeovers for held in takeover]

    def _tick(self, at_least: float) -> None:
        """Advance the clock by the wall time, or by the environment's time if a script plays faster than that."""
        now = monotonic()
        self._now, self._ticked_at = self._now + max(now - self._ticked_at, at_least), now

    def add_step(self, label: Rows | None, was_watched: bool, was_touched: bool) -> None:
        self._steps += 1
        self._tick(self._step_seconds if was_watched else 0)
        if was_watched and was_touched:
            self._touched_at_step = self._steps
        if label is None:
            return
        if not self._takeovers or (self._steps - self._takeovers[-1][-1].step) * self._step_seconds > _JOIN_SECONDS:
            self._takeovers.append([])
        self._takeovers[-1].append(_PendingLabel(self._steps, self._now, label))

    def discard_last(self) -> int:
        return len(self._takeovers.pop()) if self._takeovers else 0

    def discard_untouched(self) -> None:
        touched = ([held for held in takeover if held.step <= self._touched_at_step] for takeover in self._takeovers)
        self._takeovers = list(filter(None, touched))

    def release(self, everything: bool) -> list[Rows]:
        self._tick(0)
        released = []
        for takeover in self._takeovers:
            last = takeover[-1]
            is_over = everything or (self._now - last.made_at > GRACE_SECONDS and last.step <= self._touched_at_step)
            due = [held.label for held in takeover if is_over or self._now - held.made_at > LONGEST_SECONDS]
            released += due
            del takeover[: len(due)]
        self._takeovers = list(filter(None, self._takeovers))
        return released
