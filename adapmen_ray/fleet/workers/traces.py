"""A trace is what an expert saw and did on each step of an episode. It shows cheaply whether it would do so again."""

import base64
import zlib
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from adapmen_ray.core.messages import rows_of, values_of_rows

Policy = Callable[..., np.ndarray]  # It takes a batch of observations first. A trace is about the first row.
TRACED_STEPS = 1000


class DivergedError(Exception):
    """The episode or the expert's answer is not the one that was stored."""


def _checksum(observations: Any) -> int:
    return zlib.crc32(values_of_rows(rows_of(observations, slice(1)))[0])


class Trace:
    """Each step is a checksum of the observation, followed by the numbers of the action."""

    def __init__(self, text: str = "") -> None:
        self._numbers: list[float] = np.frombuffer(base64.b64decode(text), "<f8").tolist()

    def __str__(self) -> str:
        return base64.b64encode(np.array(self._numbers, "<f8").tobytes()).decode()

    def recording(self, expert: Policy) -> Policy:
        def act(observations: Any, *more: Any) -> np.ndarray:
            checksum, actions = _checksum(observations), expert(observations, *more)
            if len(self._numbers) < TRACED_STEPS * (1 + actions[0].size):
                self._numbers += [checksum, *actions[0].ravel().tolist()]
            return actions

        return act

    def retracing(self, expert: Policy, asked: Collection[int], resting: Policy) -> Policy:
        """Return a policy that repeats the stored actions, and asks the expert again only on the `asked` steps.

        It stops at the first observation that differs, so it never takes an action that the expert did not choose.
        """
        step = -1

        def act(observations: Any, masks: np.ndarray | None, *more: Any) -> np.ndarray:
            nonlocal step
            step, actions = step + 1, resting(observations, masks)
            stored = self._numbers[step * (width := 1 + actions[0].size) : (step + 1) * width]
            if stored[:1] != [_checksum(observations)]:
                raise DivergedError
            actions[0] = np.reshape(stored[1:], actions.shape[1:])
            if step in asked and not np.allclose(expert(observations, masks, *more)[0], actions[0], 1e-5, 1e-6):
                raise DivergedError
            return actions

        return act
