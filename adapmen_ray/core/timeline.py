"""Track which step follows which. Steps of many episodes arrive mixed, and each gets the next number, its place."""

from itertools import repeat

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
        self._keys, self._previous, self._following, self._labels = self._table = np.zeros((4, 1), np.int64)
        self._places: dict[int, int] = {}

    def _make_room(self) -> None:
        if (length := len(self._keys)) < min(self.added, self.capacity):
            table = np.pad(self._table, ((0, 0), (0, min(max(self.added, 2 * length), self.capacity) - length)))
            self._keys, self._previous, self._following, self._labels = self._table = table

    @property
    def oldest(self) -> int:
        return max(self.added - self.capacity, 0)

    def add(self, rows: Rows) -> np.ndarray:
        """Add steps, and return their places. The steps of one episode must come in order."""
        places, keys = self.added + np.arange(len(rows["step"])), _keys_of(rows)
        # Thousands of copies bring many steps, so the loops are left to dict's and NumPy's own.
        self._places.update(zip(keys.tolist(), places.tolist(), strict=True))
        previous = self._places_of(keys - 1)
        previous[(rows["step"] == 0) | (previous >= places)] = NOWHERE
        self._forget_before(self.added + len(places) - self.capacity, keys)
        self.added += len(places)
        self._make_room()
        kept, nowhere = slice(-self.capacity, None), np.full(len(places), NOWHERE)
        self._table[:, places[kept] % self.capacity] = np.stack((keys, previous, nowhere, nowhere))[:, kept]
        is_linked = previous >= self.oldest
        self._following[previous[is_linked] % self.capacity] = places[is_linked]
        return self.kept(places)

    def _places_of(self, keys: np.ndarray) -> np.ndarray:
        return np.fromiter(map(self._places.get, keys.tolist(), repeat(NOWHERE)), np.int64, len(keys))

    def _forget_before(self, end: int, new_keys: np.ndarray) -> None:
        """Drop the keys of the places that are about to leave the ring, unless a later step has the same key."""
        old = np.arange(self.oldest, min(end, self.added))
        keys = np.concatenate((self._keys[old % self.capacity], new_keys[: max(end - self.added, 0)]))
        for key in set(keys[self._places_of(keys) < end].tolist()):
            self._places.pop(key, None)

    def attach(self, labels: Rows, first_number: int) -> np.ndarray:
        """Number the labels of steps that were already added, and return the places of those steps."""
        places = self._places_of(_keys_of(labels))
        self._labels[places[places >= 0] % self.capacity] = first_number + (places >= 0).nonzero()[0]
        return places

    def kept(self, places: np.ndarray) -> np.ndarray:
        return np.where(places >= self.oldest, places, NOWHERE)

    def _look_up(self, column: np.ndarray, places: np.ndarray) -> np.ndarray:
        return np.where(places >= 0, column[np.maximum(places, 0) % self.capacity], NOWHERE)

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
        self._make_room()
        self._table[:, self.slots()] = state
        self._places = dict(zip(state[0].tolist(), range(self.oldest, added), strict=True))
