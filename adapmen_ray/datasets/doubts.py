"""Note what is doubtful about a recording while it is read, so that the run which uses it can report that."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray import findings
from adapmen_ray.datasets import stray_values
from adapmen_ray.spaces.description import brightest_of
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.nesting import KeyPath, follow, leaves_of

_MOST_FAR_ACTIONS = 0.25  # As a share. Many policies give a few actions that the environment then clips.


@dataclass
class Doubts:
    """Doubts keeps the first finding of each kind, and for lossy frames the first about each key."""

    messages: dict[tuple[str, KeyPath | None], str] = field(default_factory=dict)
    _actions: np.ndarray = field(default_factory=lambda: np.zeros(2))  # The rows so far, and the far ones among them.
    _uneven: list[str] = field(default_factory=list)

    def add(self, code: str, message: str, path: KeyPath | None = None) -> None:
        self.messages.setdefault((code, path), message)

    def add_lossy(self, source: str, path: KeyPath) -> None:
        what = f"frames of '{'/'.join(map(str, path))}'" if path else "frames"
        self.add(
            "lossy-frames",
            f"The {what} in {source} went through JPEG, so they differ from the environment's, and small details are "
            "lost. Record them again without loss: as arrays, as PNG, or with Minari's jpeg_encoding=False.",
            path,
        )

    def add_uneven(self, source: str, lengths: Mapping[str, int]) -> None:
        listing = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        self._uneven.append(f"{source} ({listing})")
        more = f", and in {len(self._uneven) - 3:,} more episodes" if self._uneven[3:] else ""
        self.messages.pop(("uneven-episode", None), None)  # The message grows with each such episode.
        self.add(
            "uneven-episode",
            f"The columns differ in length in {' and in '.join(self._uneven[:3])}{more}. They are cut at the end to "
            "fit, so if a row is missing earlier, observations are paired with the wrong actions. Correct the log.",
        )

    def read_actions(self, source: str, actions: Any, count: int, head: ActionHead) -> np.ndarray:
        """Return the actions as the head holds them, which clips them, and note if many lie far outside its bounds."""
        is_far = np.zeros(count, bool)
        for path, leaf in leaves_of(head.space):
            if isinstance(leaf, spaces.Box):
                values = np.reshape(follow(actions, path), (count, -1))
                low, high = (bound.ravel().astype(float) for bound in (leaf.low, leaf.high))
                margin = np.nan_to_num(high - low, posinf=0)
                is_far |= ((values < low - margin) | (values > high + margin)).any(1)
                if stray := stray_values.describe_first(values, leaf, "the action", source):
                    self.add("data-stray-values", f"{stray} If that marks a missing action, remove those rows.")
        self._actions += count, is_far.sum()
        self.messages.pop(("data-far-actions", None), None)
        if (share := self._actions[1] / max(self._actions[0], 1)) > _MOST_FAR_ACTIONS:
            self.add(
                "data-far-actions",
                f"{share:.0%} of the actions up to the end of {source} lie far outside the environment's {head.space}, "
                "and are clipped. Check that the log has the environment's units.",
            )
        return head.read_actions(actions, count)

    def report(self, seen: Collection[KeyPath]) -> None:
        """Report the findings, but for those about a part of the observation that is not `seen`."""
        for (code, path), message in self.messages.items():
            if not path or path in seen:
                findings.warn(code, message)


def in_units_of(frames: np.ndarray, space: spaces.Space[Any]) -> np.ndarray:
    """Convert frames between bytes and floats from 0 to 1, if the space has the other kind. Other values stay."""
    brightest, is_bytes = brightest_of(space), space.dtype == np.uint8
    if not frames.size or brightest is None:
        return frames
    if brightest == 1 and np.dtype(space.dtype).kind == "f" and frames.dtype == np.uint8 and frames.max() > 1:
        return frames / np.float32(255)
    if brightest == 255 and is_bytes and frames.dtype.kind == "f" and frames.max() <= 1 and (frames % 1).any():
        return np.rint(frames * 255)
    return frames
