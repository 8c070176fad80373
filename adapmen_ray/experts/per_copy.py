"""Some experts keep something for each environment copy: a memory, or the way to its action masks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from adapmen_ray.core.messages import length_of
from adapmen_ray.envs.simulators import is_batched
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.masks import BatchMasks, checked_mask, mask_method

# Takes observations and their rows of state, and returns the actions and the next rows of state.
StepWithState = Callable[[Any, np.ndarray], tuple[Any, np.ndarray]]


def unpack_states(rows: np.ndarray, layers: int, width: int) -> tuple[np.ndarray, ...]:
    """Turn a row for each copy into torch's hidden and cell states, which have the layers first."""
    return tuple(rows.reshape(len(rows), -1, layers, width).transpose(1, 2, 0, 3).copy())


def pack_states(states: Sequence[np.ndarray]) -> np.ndarray:
    return np.array(states).transpose(2, 0, 1, 3).reshape(states[0].shape[1], -1)


class RememberingExpert:
    """A RememberingExpert carries a state from step to step, and starts each episode from zeros.

    It has `start_episode`, so it is asked about every copy on every step.
    """

    def __init__(
        self, step: StepWithState, state_size: int, on_start: Callable[[int, Any], None] | None = None
    ) -> None:
        self._step, self._state, self._on_start = step, np.zeros((0, state_size), np.float32), on_start

    def start_episode(self, index: int, env: Any) -> None:
        self._state[index : index + 1] = 0
        if self._on_start:
            self._on_start(index, env)

    def act(self, observations: Any) -> Any:
        rows = length_of(observations)
        if rows > len(self._state):
            self._state = np.pad(self._state, ((0, rows - len(self._state)), (0, 0)))
        actions, self._state[:rows] = self._step(observations, self._state[:rows])
        return actions


class ExpertsMasks:
    """This calls the environment's `action_masks()`. Where it has none, every action is allowed."""

    def __init__(self, head: ActionHead) -> None:
        self._head = head
        self._methods: dict[int, Callable[[], Any] | None] = {}
        self._batch: BatchMasks | None = None

    def start_episode(self, index: int, env: Any) -> None:
        if is_batched(env):
            self._batch = self._batch or BatchMasks(env, self._head)
        else:
            self._methods[index] = mask_method(env)

    def of(self, copies: np.ndarray) -> np.ndarray:
        if self._batch and (masks := self._batch.read()) is not None:
            return masks[copies]
        methods = (self._methods.get(copy) for copy in copies.tolist())
        return np.array([checked_mask(each(), self._head) if each else [True] * self._head.size for each in methods])
