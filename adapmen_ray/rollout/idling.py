"""Many tasks go on long after they are done or stuck. Those steps are played, but few are counted or asked about."""

import numpy as np

from adapmen_ray.envs.batch import EnvBatch
from adapmen_ray.transfers import Array, as_type, namespace_of, to_host

_PATIENCE = 10  # Steps.
_STILL = 0.05  # As a share of the furthest that the episode has been from its start.


class Idling:
    """A copy is idle while it holds a success, or while it stands still in a task that reports successes."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._start: Array = None
        self._idle_steps = np.zeros(1)

    def counted(self, envs: EnvBatch) -> np.ndarray:
        """Return a flag for each copy, which is true if its present step counts. Call this once on each step."""
        if np.isnan(successes := envs.successes()).all() and envs.elapsed.all():
            return envs.live
        has_moved = to_host(self._have_moved(envs))
        self._idle_steps = (self._idle_steps + 1) * ((successes == 1) | (~has_moved & (successes == 0)))
        return envs.live & ((self._idle_steps < _PATIENCE) | (self._idle_steps * self._share % 1 < self._share))

    def _have_moved(self, envs: EnvBatch) -> Array:
        columns = [as_type(each.reshape(envs.count, -1), np.float32) for each in envs.columns.values()]
        xp, is_new = namespace_of(columns[0]), (envs.elapsed if envs.device is None else envs.elapsed_on_device) == 0
        places = xp.concat(columns, axis=1)
        if self._start is None:
            self._start, self._anchor, self._reach = places, places, 0.0
        self._start = xp.where(is_new[:, None], places, self._start)
        self._reach = xp.maximum(self._reach * ~is_new, xp.linalg.vector_norm(places - self._start, axis=1))
        has_moved = is_new | (xp.linalg.vector_norm(places - self._anchor, axis=1) > _STILL * self._reach)
        self._anchor = xp.where(has_moved[:, None], places, self._anchor)
        return has_moved
