"""Action masks: which discrete actions an environment allows at its present step."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import Env

from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.heads.base import ActionHead

_METHOD, _INFO_KEY = "action_masks", "action_mask"  # sb3-contrib's way, and Gymnasium's.
_SHUT = -1e9
MaskReader = Callable[[Mapping[str, Any]], np.ndarray]  # From the newest `info` to a flag for each output.


def mask_method(env: Any) -> Callable[[], Any] | None:
    has_one = isinstance(env, Env) and env.has_wrapper_attr(_METHOD)
    return method if has_one and callable(method := env.get_wrapper_attr(_METHOD)) else None


def mask_reader(env: Any, first_info: Mapping[str, Any], head: ActionHead) -> MaskReader | None:
    """None if the environment has no masks. A mask in `info` that does not fit is passed over, like any odd value."""
    if not head.takes_masks:
        return None
    if method := mask_method(env):
        return lambda _: checked_mask(method(), head)
    if _flat(first_info.get(_INFO_KEY), head) is None:
        return None
    return lambda info: np.ones(head.size, bool) if (mask := _flat(info.get(_INFO_KEY), head)) is None else mask


def checked_mask(given: Any, head: ActionHead) -> np.ndarray:
    if (mask := _flat(given, head)) is None:
        raise AdapMenError(f"The action mask is {given!r:.80}. Give {head.size} flags, one for each choice.")
    return mask


def _flat(given: Any, head: ActionHead) -> np.ndarray | None:
    try:
        mask = (
            np.concatenate([np.ravel(part) for part in given]) if isinstance(given, list | tuple) else np.ravel(given)
        )
    except (TypeError, ValueError):
        return None
    return mask.astype(bool) if mask.size == head.size and mask.dtype.kind in "biuf" else None


def masked(outputs: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
    """Scores under which no shut action is chosen."""
    return outputs if masks is None else np.where(masks, outputs, outputs.dtype.type(_SHUT))
