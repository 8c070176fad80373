"""Some experts keep something for each environment copy: a memory, or the way to its action masks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from adapmen_ray.core.messages import length_of
from adapmen_ray.envs.simulators import is_batched
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.masks import BatchMasks, checked_mask, mask_method

Memory = dict[Any, np.ndarray]  # Each part has a row for each copy, and a step changes it in place.


class SteppingExpert:
    """A SteppingExpert makes `act` and `start_episode` from the `step` of a model, where the model needs them.

    One with a memory takes no `copies`, so it is asked about every copy on every step.
    """

    def __init__(self, start: Memory | None = None, masked: ActionHead | None = None, reads_env: bool = False) -> None:
        """`start` is one copy's memory when an episode starts. With `masked`, the masks of those actions are read."""
        self.start, self._masked = start or {}, masked
        self._memory, self._rows = self.new_memory(0), 0
        self._mask_methods: dict[int, Callable[[], Any] | None] = {}
        self._batch_masks: BatchMasks | None = None
        self.act: Callable[..., Any] = self._act_on_all
        if start or masked or reads_env:
            self.start_episode = self.begin
            self.act = self._act_on_all if start else self._act_on_some

    def step(self, observations: Any, memory: Memory, copies: np.ndarray | None) -> Any:
        """Return the actions, and move the memory on. `copies` is None where the rows are all of them, in order."""
        raise NotImplementedError

    def begin(self, index: int, env: Any) -> None:
        for key, rows in self._memory.items():
            rows[index : index + 1] = self.start[key]
        if self._masked and is_batched(env):
            self._batch_masks = self._batch_masks or BatchMasks(env, self._masked)
        elif self._masked:
            self._mask_methods[index] = mask_method(env)

    def new_memory(self, count: int) -> Memory:
        return {key: np.repeat(row[None], count, 0).astype(np.float32) for key, row in self.start.items()}

    def memory_of(self, count: int) -> Memory:
        """Return the memory of the first copies."""
        if count > self._rows:
            more, self._rows = self.new_memory(count - self._rows), count
            self._memory = {key: np.concatenate((rows, more[key])) for key, rows in self._memory.items()}
        return self._memory if count == self._rows else {key: rows[:count] for key, rows in self._memory.items()}

    def masks_of(self, observations: Any, copies: np.ndarray | None) -> np.ndarray | None:
        """Call the environment's `action_masks()`. Where it has none, every action is allowed."""
        if (head := self._masked) is None:
            return None
        copies = np.arange(length_of(observations)) if copies is None else copies
        if self._batch_masks and (masks := self._batch_masks.read()) is not None:
            return masks[copies]
        methods = (self._mask_methods.get(copy) for copy in copies.tolist())
        return np.array([checked_mask(each(), head) if each else [True] * head.size for each in methods])

    def _act_on_all(self, observations: Any) -> Any:
        return self.step(observations, self.memory_of(length_of(observations)) if self.start else {}, None)

    def _act_on_some(self, observations: Any, copies: np.ndarray) -> Any:
        return self.step(observations, {}, copies)
