"""The action masks of each environment copy, for a model that was trained with them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.masks import checked_mask, mask_method


class ExpertsMasks:
    """Where the environment has none, every action is allowed."""

    def __init__(self, head: ActionHead) -> None:
        self._head = head
        self._methods: dict[int, Callable[[], Any] | None] = {}

    def start_episode(self, index: int, env: Any) -> None:
        self._methods[index] = mask_method(env)

    def of(self, copies: np.ndarray) -> np.ndarray:
        methods = (self._methods.get(copy) for copy in copies.tolist())
        return np.array([checked_mask(each(), self._head) if each else [True] * self._head.size for each in methods])
