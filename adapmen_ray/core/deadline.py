"""The learner works out, from the whole fleet's episodes, how long an episode may take to complete its task."""

import math
from collections.abc import Iterable

import numpy as np

from adapmen_ray.core.messages import CutLimits, Episode, Rows

_REMEMBERED = 50  # Completed episodes.
_QUICK_SHARE, _SLOW_SHARE, _MARGIN = 0.25, 0.9, 1.3  # Two quantiles of their lengths, and a factor on the second.
_PATIENCE, _PATIENT_SHARE = 100, 0.6  # In steps, or as a share of a quick completion if that is less.
_SIGNS = ("ended", "ends_or_holds", "must_hold")


class Deadline:
    """This keeps the steps at which recent episodes completed their task, and what episodes have shown of that task."""

    def __init__(self) -> None:
        self._times, self._signs = np.zeros(0, np.int64), dict.fromkeys(_SIGNS, False)

    def observe(self, episodes: Iterable[Episode]) -> None:
        times = []
        for episode in episodes:
            times += [] if episode.completed_at is None else [episode.completed_at]
            self._signs["ended"] = True
            self._signs["ends_or_holds"] |= bool(episode.failed or (episode.success and episode.completed_at is None))
            self._signs["must_hold"] |= bool(episode.failed and episode.success_once)
        self._times = np.append(self._times, np.array(times, np.int64))[-_REMEMBERED:]

    def limits(self) -> CutLimits:
        has_ended, ends_or_holds, must_hold = self._signs.values()
        deadline, patience = math.inf, float(_PATIENCE)
        if len(self._times):
            quick, slow = np.quantile(self._times, (_QUICK_SHARE, _SLOW_SHARE)).tolist()
            # The margin lets the deadline grow, although no later completion is ever seen. It is wider after few.
            deadline, patience = (_MARGIN + 1 / len(self._times)) * slow, min(_PATIENT_SHARE * quick, patience)
        return CutLimits(deadline, math.inf if ends_or_holds else patience, must_hold, has_ended)

    def state(self) -> Rows:
        return {"times": self._times} | {name: np.array(sign) for name, sign in self._signs.items()}

    def restore(self, state: Rows) -> None:
        """Take back what `state` gave. A checkpoint from before episodes were cut has nothing."""
        self._times = state.get("times", self._times[:0])
        self._signs = {name: bool(state.get(name, False)) for name in _SIGNS}
