"""Action masks say which discrete actions an environment allows at its present step."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from gymnasium import Env, spaces
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.transfers import Array, beside, namespace_of

_METHOD, INFO_KEY = "action_masks", "action_mask"  # sb3-contrib's way, and Gymnasium's.
MASKED_SCORE = -1e9
MaskReader = Callable[[Mapping[str, Any]], np.ndarray]  # From the newest `info` to a flag for each output.


def mask_method(env: Any) -> Callable[[], Any] | None:
    has_one = isinstance(env, Env) and env.has_wrapper_attr(_METHOD)
    return method if has_one and callable(method := env.get_wrapper_attr(_METHOD)) else None


def mask_reader(env: Any, first_info: Mapping[str, Any], head: ActionHead) -> MaskReader | None:
    """Return a reader of one environment's masks, or None if it has none. A mask in `info` must fit to count."""
    if not head.takes_masks:
        return None
    if method := mask_method(env):
        return lambda _: checked_mask(method(), head)
    if _flat(first_info.get(INFO_KEY), head) is None:
        return None
    return lambda info: np.ones(head.size, bool) if (mask := _flat(info.get(INFO_KEY), head)) is None else mask


class BatchMasks:
    """This reads the masks of all the copies of a vector environment or a batched simulator."""

    def __init__(self, batch: Any, head: ActionHead) -> None:
        self._head, self._shape = head, (int(batch.num_envs), head.size)
        self._method = _batch_method(batch) if head.takes_masks else None

    def read(self, *infos: Any) -> np.ndarray | None:
        """Return a row of flags for each copy, or None if there are no masks. A later `info` overrides an earlier."""
        if self._method:
            given = self._method()
            if (masks := self._rows(given, np.ones(self._shape[0], bool))) is None:
                raise AdapMenError(
                    f"The simulator's action masks are {given!r:.80}. Give {self._head.size} flags for each of its "
                    f"{self._shape[0]} copies."
                )
            return masks
        masks = None
        for info in infos if self._head.takes_masks else ():
            if isinstance(info, Mapping) and INFO_KEY in info:
                # Gymnasium says which copies gave a key in an array beside it.
                has_one = np.broadcast_to(_on_host(info.get(f"_{INFO_KEY}", True)), self._shape[0]).astype(bool)
                if (rows := self._rows(info[INFO_KEY], has_one)) is not None:
                    masks = np.where(has_one[:, None], rows, True if masks is None else masks)
        return masks

    def _rows(self, given: Any, has_one: np.ndarray) -> np.ndarray | None:
        given = _on_host(given)
        if isinstance(given, np.ndarray) and given.dtype.kind in "biuf":
            fits = given.shape[:1] == has_one.shape and given.size == has_one.size * self._head.size
            return given.reshape(self._shape).astype(bool) if fits else None
        if not isinstance(given, list | tuple | np.ndarray) or len(given) != len(has_one):
            return None
        masks = np.ones(self._shape, bool)
        for copy in has_one.nonzero()[0]:
            if (mask := _flat(given[copy], self._head)) is None:
                return None
            masks[copy] = mask
        return masks


def _batch_method(batch: Any) -> Callable[[], Any] | None:
    inner = getattr(batch, "unwrapped", batch)
    for holder in (batch, inner):
        if callable(method := getattr(holder, _METHOD, None)):
            return method
    if isinstance(inner, SyncVectorEnv | AsyncVectorEnv) and all(inner.call("has_wrapper_attr", _METHOD)):
        return partial(inner.call, _METHOD)
    return None


def _on_host(values: Any) -> Any:
    return values.cpu().numpy() if hasattr(values, "cpu") else values


def checked_mask(given: Any, head: ActionHead) -> np.ndarray:
    if (mask := _flat(given, head)) is None:
        raise AdapMenError(f"The action mask is {given!r:.80}. Give {head.size} flags, one for each choice.")
    return mask


def _flat(given: Any, head: ActionHead) -> np.ndarray | None:
    parts = given if isinstance(given, list | tuple) else [given]
    try:
        mask = np.concatenate([np.ravel(_on_host(part)) for part in parts])
    except (TypeError, ValueError):
        return None
    return mask.astype(bool) if mask.size == head.size and mask.dtype.kind in "biuf" else None


def masked(outputs: Array, masks: np.ndarray | None) -> Array:
    """Return scores under which no masked action is chosen."""
    return outputs if masks is None else namespace_of(outputs).where(beside(masks, outputs), outputs, MASKED_SCORE)


def nearest_allowed(actions: np.ndarray, masks: np.ndarray, head: ActionHead) -> np.ndarray:
    """Return the actions, with the first allowed choice in place of each masked one."""
    counts = head.space.nvec.ravel() if isinstance(head.space, spaces.MultiDiscrete) else np.array([head.size])
    columns = head.targets(actions).reshape(len(actions), -1).astype(np.int64) + (counts.cumsum() - counts).astype(int)
    scores = np.zeros(masks.shape, np.float32)
    np.put_along_axis(scores, columns, 1, 1)
    return head.decode(masked(scores, masks))
