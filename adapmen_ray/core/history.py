"""Keep every step that led to the labels, and cut from them the sequences on which a student with memory trains."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from adapmen_ray.core.buffer import Buffer
from adapmen_ray.core.messages import Rows, prefixed, section
from adapmen_ray.core.timeline import PLACE, Timeline
from adapmen_ray.settings.schema import Settings
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.memory_network import MemoryNetwork

STEPS_PER_LABEL = 10  # Of `learner.buffer_size`.
_CANDIDATES = 3
_VECTOR_STEPS_PER_LABEL = 4  # In a batch of sequences, for each label of `learner.batch_size`.


class Sequences(NamedTuple):
    """Sequences is one batch. Its first two arrays have a row for each step, and a column for each sequence."""

    places: np.ndarray
    is_labelled: np.ndarray
    label_slots: np.ndarray


class History:
    """A History stores the steps of episodes in order, and runs networks with memory over them.

    A GRU starts a sequence from the state that it last had at that step. Training refreshes those states as it passes.
    """

    def __init__(self, settings: Settings, architecture: Architecture, labels: Buffer, device: torch.device) -> None:
        self._learner, self._labels, self._device = settings.learner, labels, device
        self._layout, self._head = architecture.input_layout, architecture.head
        self._window = architecture.memory if isinstance(architecture.memory, int) else None
        self._timeline = Timeline(STEPS_PER_LABEL * settings.learner.buffer_size)
        self._steps = Buffer(self._timeline.capacity, device)
        self._recalled: dict[str, np.ndarray] = {}  # Each GRU's state after each step.
        self._changes = np.zeros((2, len(self._layout.vector_ranges()) if self._layout.vectors else 0))

    def add(self, steps: Rows, networks: dict[str, MemoryNetwork]) -> None:
        first = self._timeline.added
        places = self._timeline.add(steps)
        inputs = {name: steps[name] for name in self._layout.columns}
        self._steps.add(inputs | {"executed": self._head.targets(steps["executed"])})
        places = places[places >= 0]
        previous = self._timeline.previous(places)
        self._measure_changes(places[previous >= 0], previous[previous >= 0])
        if self._window is None:
            for name, network in networks.items():
                self._run_through(name, network, places[previous < first])

    def attach(self, labels: Rows) -> Rows:
        """Link labels that are about to be stored to their steps, and return them with a column of places."""
        return labels | {PLACE: self._timeline.attach(labels, self._labels.added)}

    def _measure_changes(self, places: np.ndarray, previous: np.ndarray) -> None:
        if self._layout.vectors and len(places):
            now, before = (torch.cat(self._take(each, *self._layout.vectors), 1) for each in (places, previous))
            self._changes[0] += len(places)
            self._changes[1] += (now - before).double().square().sum(0).cpu().numpy()

    @property
    def change_deviations(self) -> np.ndarray:
        return np.sqrt(self._changes[1] / np.maximum(self._changes[0], 1))

    @torch.no_grad()
    def _run_through(self, name: str, network: MemoryNetwork, starts: np.ndarray) -> None:
        """Run the GRU from each start to the newest step of its episode, and store its states.

        It works in pieces, so that a whole recording fits in memory.
        """
        at_once = 16 if self._layout.images else 1024
        for first in range(0, len(starts), at_once):
            going_on = starts[first : first + at_once]
            while len(going_on):
                places = self._timeline.runs_from(going_on, self._learner.sequence)
                self._unroll(name, network, places)
                going_on = (following := self._timeline.following(places[-1]))[following >= 0]

    def draw(self, generator: np.random.Generator, updates: int) -> Iterator[Sequences]:
        """Yield a batch of sequences for each update, or nothing if every label's step has left the ring."""
        places = self._timeline.kept(self._labels.take(None, PLACE)[0].cpu().numpy())
        places = places[places >= 0]
        if not len(places):
            return
        if self._window:
            for labelled in generator.choice(places, (updates, self._learner.batch_size)):
                runs = self._runs_ending_at(labelled, self._window + 1)
                yield self._sequences(runs, runs == labelled)
            return
        steps = self._learner.batch_size * (1 if self._layout.images else _VECTOR_STEPS_PER_LABEL)
        runs = self._runs_around(places, generator, updates * max(steps // self._learner.sequence, 2))
        for batch in np.split(runs, updates, 1):
            batch = batch[(batch >= 0).any(1)]
            yield self._sequences(batch, self._has_label(batch))

    def _runs_around(self, places: np.ndarray, generator: np.random.Generator, count: int) -> np.ndarray:
        """Draw `count` runs of steps that contain labels.

        A run is found through any of its labels, so one with many is then kept that much less often.
        """
        length, candidates = self._learner.sequence, generator.choice(places, _CANDIDATES * count)
        starts = self._timeline.go_back(candidates, generator.integers(length, size=len(candidates)))
        runs = self._timeline.runs_from(starts, length)
        odds = 1 / self._has_label(runs).sum(0).clip(1)
        return runs[:, generator.choice(len(odds), count, p=odds / odds.sum())]

    def _runs_ending_at(self, places: np.ndarray, length: int) -> np.ndarray:
        runs = self._timeline.runs_from(self._timeline.go_back(places, length - 1), length)
        return np.where(runs <= places, runs, -1)

    def _has_label(self, places: np.ndarray) -> np.ndarray:
        return self._timeline.label_numbers(places) >= self._labels.added - len(self._labels)

    def _sequences(self, places: np.ndarray, is_labelled: np.ndarray) -> Sequences:
        slots = self._timeline.label_numbers(places[is_labelled]) % self._learner.buffer_size
        return Sequences(places, is_labelled, slots)

    def outputs_and_rows(
        self, name: str, network: MemoryNetwork, batch: Sequences
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the network's outputs at the labelled steps, and the buffer's row for each of those labels."""
        latents = self._unroll(name, network, batch.places)[0].flatten(0, 1)
        labelled = self._tensor(np.flatnonzero(batch.is_labelled))
        return network.dense(latents.index_select(0, labelled)), self._tensor(batch.label_slots)

    @torch.no_grad()
    def states_before(self, name: str, network: MemoryNetwork, places: torch.Tensor) -> torch.Tensor:
        previous = self._timeline.previous(self._timeline.kept(places.cpu().numpy()))
        recalled = self._recalled_after(name, network, previous)
        if self._window:
            runs = self._runs_ending_at(previous, self._window)
            after = self._unroll(name, network, runs)[1][runs.argmax(0), np.arange(len(previous))]
            recalled = after * self._tensor(previous >= 0)[:, None]
        return torch.cat((self._traces(network, previous), recalled), 1)

    def _unroll(self, name: str, network: MemoryNetwork, places: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        flat, columns = places.ravel(), self._layout.columns
        inputs = dict(zip(columns, self._take(flat, *columns), strict=True))
        present = network.perceive(inputs, self._traces(network, self._timeline.previous(flat)))
        first = self._recalled_after(name, network, self._timeline.previous(places[0]))
        latents, recalled = network.unroll(present.unflatten(0, places.shape), first)
        if self._window is None:
            renewed = recalled.detach().nan_to_num().half().flatten(0, 1).cpu().numpy()
            self._recalled[name][flat[flat >= 0] % self._timeline.capacity] = renewed[flat >= 0]
        return latents, recalled

    def _traces(self, network: MemoryNetwork, places: np.ndarray) -> torch.Tensor:
        executed, *vectors = self._take(places, "executed", *self._layout.vectors)
        traces = network.trace_of(dict(zip(self._layout.vectors, vectors, strict=True)), executed)
        return traces * self._tensor(places >= 0)[:, None]

    def _recalled_after(self, name: str, network: MemoryNetwork, places: np.ndarray) -> torch.Tensor:
        if self._window:
            return torch.zeros(len(places), network.sizes.recalled, device=self._device)
        stored = self._ring_of(name, network.sizes.recalled)[places % self._timeline.capacity]
        return self._tensor(stored).float() * self._tensor(places >= 0)[:, None]

    def _ring_of(self, name: str, width: int) -> np.ndarray:
        if name not in self._recalled:
            self._recalled[name] = np.zeros((self._timeline.capacity, width), np.float16)
        return self._recalled[name]

    def _take(self, places: np.ndarray, *names: str) -> tuple[torch.Tensor, ...]:
        """Return the named columns at the places. A place that is NOWHERE gets an arbitrary row."""
        return self._steps.take(self._tensor(places.clip(0) % self._timeline.capacity), *names)

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(values).to(self._device)

    def state(self) -> Rows:
        recalled = {name: ring[self._timeline.slots()] for name, ring in self._recalled.items()}
        own = {
            "added": np.array(self._steps.added),
            "timeline": self._timeline.state(),
            "changes": self._changes.copy(),
        }
        return own | prefixed("steps", self._steps.rows()) | prefixed("recalled", recalled)

    def restore(self, state: Rows) -> None:
        self._steps.restore(section(state, "steps"), int(state["added"]))
        self._timeline.restore(state["timeline"], int(state["added"]))
        self._changes = state["changes"].copy()
        for name, values in section(state, "recalled").items():
            self._ring_of(name, values.shape[1])[self._timeline.slots()] = values[-self._timeline.capacity :]
