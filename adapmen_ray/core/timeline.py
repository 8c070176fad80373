"""Track which step follows which. Steps of many episodes arrive mixed, and each gets the next number, its place."""

import numpy as np

from adapmen_ray.core.messages import Rows
from adapmen_ray.students.architecture import Architecture

PLACE = "place"  # The column that links a label to its step.
NOWHERE = -1
_STEP_BITS, _EPISODE_BITS = 23, 26


def steps_of(rows: Rows, executed: np.ndarray, architecture: Architecture) -> Rows:
    """Return the columns that a learner with memory needs of every step."""
    return {"episode": rows["episode"], "step": rows["step"], **architecture.inputs_of(rows), "executed": executed}


def _keys_of(rows: Rows) -> np.ndarray:
    """Return a key for each step. The keys of an episode's steps count up by one."""
    episodes = rows["episode"].astype(np.int64) % 2**_EPISODE_BITS
    return (((rows.get("actor", 0) << _EPISODE_BITS) + episodes) << _STEP_BITS) + rows["step"]


class Timeline:
    """A Timeline is a ring over the newest places. Its methods take and give NOWHERE for a step that is not in it."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.added = capacity, 0
        self._keys, self._previous, self._following, self._labels = self._table = np.zeros((4, capacity), np.int64)
        self._places: dict[int, int] = {}

    @property
    def oldest(self) -> int:
        return max(self.added - self.capacity, 0)

    def add(self, rows: Rows) -> np.ndarray:
        """Add steps, and return their places. The steps of one episode must come in order."""
        places = self.added + np.arange(len(rows["step"]))
        for place, key, step in zip(places.tolist(), _keys_of(rows).tolist(), rows["step"].tolist(), strict=True):
            slot = place % self.capacity
            if self._places.get(replaced := int(self._keys[slot])) == place - self.capacity:
                del self._places[replaced]
            previous = self._places.get(key - 1, NOWHERE) if step else NOWHERE
            if previous != NOWHERE:
                self._following[previous % self.capacity] = place
            self._places[key], self._table[:, slot] = place, (key, previous, NOWHERE, NOWHERE)
        self.added += len(places)
        return self.kept(places)

    def attach(self, labels: Rows, first_number: int) -> np.ndarray:
        """Number the labels of steps that were already added, and return the places of those steps."""
        places = np.array([self._places.get(key, NOWHERE) for key in _keys_of(labels).tolist()], np.int64)
        self._labels[places[places >= 0] % self.capacity] = first_number + (places >= 0).nonzero()[0]
        return places

    def kept(self, places: np.ndarray) -> np.ndarray:
        return np.where(places >= self.oldest, places, NOWHERE)

    def _look_up(self, column: np.ndarray, places: np.ndarray) -> np.ndarray:
        return np.where(places >= 0, column[places % self.capacity], NOWHERE)

    def previous(self, places: np.ndarray) -> np.ndarray:
        return self.kept(self._look_up(self._previous, places))

    def following(self, places: np.ndarray) -> np.ndarray:
        return self._look_up(self._following, places)

    def label_numbers(self, places: np.ndarray) -> np.ndarray:
        return self._look_up(self._labels, places)

    def go_back(self, places: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
        """Return the places that many steps earlier, stopping at the first step of an episode."""
        for taken in range(int(np.max(steps))):
            previous = self.previous(places)
            places = np.where((previous >= 0) & (taken < steps), previous, places)
        return places

    def runs_from(self, starts: np.ndarray, length: int) -> np.ndarray:
        """Return up to `length` places from each start on, with a row for each step and a column for each start."""
        runs = [starts]
        while len(runs) < length and (following := self.following(runs[-1])).max() >= 0:
            runs.append(following)
        return np.stack(runs)

    def slots(self) -> np.ndarray:
        """Return the ring's slot for every place, oldest first."""
        return np.arange(self.oldest, self.added) % self.capacity

    def state(self) -> np.ndarray:
        return self._table[:, self.slots()]

    def restore(self, state: np.ndarray, added: int) -> None:
        self.added, state = added, state[:, -self.capacity :]  # The ring may have been larger.
        self._table[:, self.slots()] = state
        self._places = dict(zip(state[0].tolist(), range(self.oldest, added), strict=True))
