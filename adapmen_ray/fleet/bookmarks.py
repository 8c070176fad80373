"""Keeping the place in an episode, so that a resumed run goes on from the very step where it stopped."""

import zlib

import numpy as np

from adapmen_ray.core.messages import Bookmark
from adapmen_ray.envs.batch import EnvBatch

MOST_STEPS = 10_000  # Every round stores the whole episode's actions, so a longer one starts anew instead.


def advance(bookmark: Bookmark | None, envs: EnvBatch, inputs: np.ndarray, actions: np.ndarray) -> Bookmark | None:
    """The place after these steps of a single copy."""
    episode, elapsed = int(envs.episodes[0]), int(envs.elapsed[0])
    if elapsed <= len(actions):
        first = len(actions) - elapsed
        start = _checksum(inputs[first] if elapsed else envs.inputs[0])
        return Bookmark(episode, start, actions[first:].tolist(), actions.dtype.name)
    if bookmark is None or elapsed > MOST_STEPS:
        return None
    return Bookmark(episode, bookmark.start, bookmark.actions + actions.tolist(), bookmark.dtype)


def return_to(bookmark: Bookmark, envs: EnvBatch) -> bool:
    """Only if the episode starts exactly as it did, so that a real machine is never driven blind."""
    unused = max(envs.next_episode, bookmark.episode + 1)
    envs.next_episode = bookmark.episode
    envs.restart()
    envs.next_episode = unused
    if _checksum(envs.inputs[0]) != bookmark.start:
        return False
    for action in bookmark.actions:
        envs.step(np.array([action], bookmark.dtype))
    return True


def _checksum(inputs: np.ndarray) -> int:
    return zlib.crc32(inputs.tobytes())
