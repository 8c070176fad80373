"""An instance is one object of the user's, with a note of whose episodes its state belongs to."""

from typing import Any

import numpy as np

from adapmen_ray.experts.checked import CheckedExpert
from adapmen_ray.experts.state.hooks import EXECUTED, RESET, Hooks
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.user_code import takes

NO_COPY = -1  # This stands for the copy of a past or imagined state.


class Instance:
    """An instance has a slot of state for each row that it is given, and resets a slot that passes to another copy.

    A slot's number is the copy's if `act` takes `copies`, and the row's otherwise.
    """

    def __init__(self, expert: Any, checked: CheckedExpert, hooks: Hooks, head: ActionHead) -> None:
        self.expert, self.checked, self._hooks, self._head = expert, checked, hooks, head
        self.knows_copies = checked.is_batched and takes(expert.act, "copies")
        self.has_start_episode = callable(getattr(expert, "start_episode", None))
        self._copies: dict[int, int] = {}  # By slot.
        self._envs: dict[int, Any] = {}

    def start_episode(self, index: int, env: Any) -> None:
        """Reset the copy's state, and then call the user's `start_episode`."""
        self._envs[index] = env
        self._copies.pop(index, None)
        if self._hooks.takes_copies(RESET) or not self._copies:
            self._hooks.call(self.expert, RESET, [index])
        else:
            self._warn_of_skipped_reset()
        self._copies[index] = index
        self.checked.start_episode(index, env)

    def prepare(self, copies: list[int], stale: list[bool], may_wipe: bool, names: list[int] | None) -> None:
        """Give each copy a slot, and reset the slots that are stale or were another copy's.

        `names` are the copies as `act` will be told them. `may_wipe` allows a reset that also clears other slots.
        """
        slots = names if self.knows_copies and names is not None else list(range(len(copies)))
        moved = [self._copies.get(slot) != copy for slot, copy in zip(slots, copies, strict=True)]
        due = [slot for slot, *reasons in zip(slots, moved, stale, strict=True) if any(reasons)]
        if self._hooks.takes_copies(RESET):
            self._reset(due)
        else:
            # The rows of a state that is held as one batch cannot be told apart once their number or order changes.
            is_by_row = not (self.knows_copies or self.has_start_episode)
            is_reshaped = is_by_row and (any(moved) or len(slots) != len(self._copies))
            if is_reshaped or (due and (may_wipe or self._copies.keys() <= set(due))):
                self._copies.clear()
                self._reset(sorted({*slots, *self._envs}))
                self._copies.update({index: index for index in self._envs})
            elif due:
                self._warn_of_skipped_reset()
        self._copies.update(zip(slots, copies, strict=True))

    def _reset(self, slots: list[int]) -> None:
        if slots and RESET in self._hooks:
            self._hooks.call(self.expert, RESET, slots)
            for slot in slots:
                if slot in self._envs:  # The reset may have undone what `start_episode` set up.
                    self.expert.start_episode(slot, self._envs[slot])

    def executed(self, actions: np.ndarray, live: np.ndarray) -> None:
        """Tell the expert of the actions that ran in the copies which it serves. There is a row for every copy."""
        wants_every_row = self.checked.is_batched and not self._hooks.takes_copies(EXECUTED)
        served = {slot: copy for slot, copy in sorted(self._copies.items()) if 0 <= copy < len(live)}
        told = {slot: copy for slot, copy in served.items() if live[copy]}
        if not told:
            return
        if self.checked.is_batched:
            told = served if wants_every_row else told
            self._hooks.call(self.expert, EXECUTED, list(told), self._head.unpack(actions[list(told.values())]))
        else:
            for slot, action in zip(told, self._head.each(actions[list(told.values())]), strict=True):
                self._hooks.call(self.expert, EXECUTED, [slot], action)

    def keep_only(self, count: int) -> None:
        """Forget the copies beyond the first `count`, whose episodes have been abandoned."""
        if len(self._envs) > count:
            self._envs = {index: env for index, env in self._envs.items() if index < count}
            self._copies = {slot: copy for slot, copy in self._copies.items() if slot < count}

    def _warn_of_skipped_reset(self) -> None:
        if RESET in self._hooks:
            self._hooks.warn_once(
                "One expert serves several environment copies, and its reset() would clear the state of all, so it is "
                "not called for a single copy. Give reset an argument named copies, or clear a copy's state in "
                "start_episode and drop reset."
            )
