"""Many tasks go on long after they are done or stuck. Those steps are played, but few are counted or asked about."""

import numpy as np

from adapmen_ray.envs.batch import EnvBatch

_PATIENCE = 10  # Steps.
_STILL = 0.05  # As a share of the furthest that the episode has been from its start.


class Idling:
    """A copy is idle while it holds a success, or while it stands still in a task that reports successes."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._start = self._anchor = self._reach = self._idle_steps = np.zeros(1)

    def counted(self, envs: EnvBatch) -> np.ndarray:
        """Return a flag for each copy, which is true if its present step counts. Call this once on each step."""
        if np.isnan(successes := envs.successes()).all() and envs.elapsed.all():
            return envs.live
        places = np.concatenate([each.reshape(envs.count, -1) for each in envs.columns.values()], 1, dtype=np.float32)
        is_new = envs.elapsed == 0
        self._start = np.where(is_new[:, None], places, self._start)
        self._reach = np.maximum(self._reach * ~is_new, np.linalg.norm(places - self._start, axis=1))
        has_moved = is_new | (np.linalg.norm(places - self._anchor, axis=1) > _STILL * self._reach)
        self._anchor = np.where(has_moved[:, None], places, self._anchor)
        self._idle_steps = (self._idle_steps + 1) * ((successes == 1) | (~has_moved & (successes == 0)))
        return envs.live & ((self._idle_steps < _PATIENCE) | (self._idle_steps * self._share % 1 < self._share))
