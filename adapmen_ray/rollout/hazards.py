"""A small miss next to a limit can break it, and no gate's score shows that. So remember where costs have begun."""

from collections import deque

import numpy as np

from adapmen_ray.rollout.records import Record
from adapmen_ray.spaces.layout import Inputs, Layout
from adapmen_ray.transfers import Array, to_host

_MOST_HAZARDS, _LIFETIME = 32, 1000  # The second is in steps of each copy. The student must then try again by itself.
_SCALE_STEPS = 64  # The inputs' scales come from this many recent steps.
_LEAD, _LEAST_RADIUS = 2, 0.1  # A hazard reaches as far as this many steps went, and at least this many deviations.


class Hazards:
    """A hazard is a ball in the standardised inputs, around the state from which a step had a cost."""

    def __init__(self, layout: Layout) -> None:
        self._names, self._steps = layout.vectors, 0
        self._recent: deque[list[Array]] = deque(maxlen=_SCALE_STEPS)
        self._hazards: deque[tuple[int, np.ndarray, float]] = deque(maxlen=_MOST_HAZARDS)  # Step, centre and radius.

    def near(self, inputs: Inputs) -> np.ndarray | None:
        """Return a flag for each row, which is true within a hazard, or None if no row is."""
        while self._hazards and self._hazards[0][0] + _LIFETIME < self._steps:
            self._hazards.popleft()
        if not self._hazards:
            return None
        _, centres, radii = zip(*self._hazards, strict=True)
        offsets = (_joined(to_host([inputs[name] for name in self._names]))[:, None] - centres) / self._scales
        rows = (np.linalg.norm(offsets, axis=2) < radii).any(1)
        return rows if rows.any() else None

    def add(self, record: Record) -> None:
        """Take a step that has its outcome."""
        self._steps += 1
        self._recent.append([record.step.inputs[name] for name in self._names])
        if (costs := record.result.new_costs) is None:
            return
        states = np.stack([_joined(each) for each in to_host(list(self._recent))])
        self._scales = (
            np.maximum(states.std((0, 1)), 1e-6 * np.abs(states).max((0, 1)) + 1e-15) * states.shape[2] ** 0.5
        )
        # A cost on an episode's first step may be one that every step has.
        for copy in (costs & (record.elapsed > 0)).nonzero()[0][:_MOST_HAZARDS]:
            before = states[-1 - min(_LEAD, record.elapsed[copy], len(states) - 1), copy]
            radius = float(np.linalg.norm((states[-1, copy] - before) / self._scales))
            self._hazards.append((self._steps, states[-1, copy], max(radius, _LEAST_RADIUS)))


def _joined(columns: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(columns, 1, dtype=np.float64)
