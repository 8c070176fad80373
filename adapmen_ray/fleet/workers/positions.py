"""Keep the place in an episode, so that a resumed run goes on from the very step where it stopped."""

import zlib

import numpy as np

from adapmen_ray.core.messages import EpisodePosition, Rows
from adapmen_ray.envs.batch import EnvBatch

MOST_STEPS = 10_000  # Every round stores the whole episode's actions, so a longer one starts anew instead.


def advance(
    position: EpisodePosition | None, envs: EnvBatch, rows: Rows, actions: np.ndarray
) -> EpisodePosition | None:
    """Return the position after these steps of a single copy. `actions` are those that were executed."""
    episode, elapsed = int(envs.episodes[0]), int(envs.elapsed[0])
    if elapsed <= len(actions):  # The episode began within these steps.
        first = len(actions) - elapsed
        start = {name: rows[name][first] for name in envs.columns} if elapsed else envs.columns
        return EpisodePosition(episode, _checksum(start), actions[first:].tolist(), actions.dtype.name)
    if position is None or elapsed > MOST_STEPS:
        return None
    return EpisodePosition(episode, position.start, position.actions + actions.tolist(), position.dtype)


def return_to(position: EpisodePosition, envs: EnvBatch) -> bool:
    """Replay the episode, but only if it starts exactly as it did, so that a real machine is never driven blind."""
    unused = max(envs.next_episode, position.episode + 1)
    envs.next_episode = position.episode
    envs.restart()
    envs.next_episode = unused
    if _checksum(envs.columns) != position.start:
        return False
    for action in position.actions:
        envs.step(np.array([action], position.dtype))
    return True


def _checksum(observation: Rows) -> int:
    return zlib.crc32(b"".join(values.tobytes() for values in observation.values()))
