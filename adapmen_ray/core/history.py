"""Keep every step that led to the labels, and cut from them the sequences on which a student with memory trains."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from adapmen_ray.core.buffer import Buffer, Numbers
from adapmen_ray.core.messages import Rows, prefixed, section
from adapmen_ray.core.timeline import PLACE, Timeline
from adapmen_ray.settings.schema import Settings
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.memory_network import MemoryNetwork
from adapmen_ray.transfers import to_device, to_host

STEPS_PER_LABEL = 10  # Of `learner.buffer_size`.
_CANDIDATES = 3
_VECTOR_STEPS_PER_LABEL = 4  # In a batch of sequences, for each label of `learner.batch_size`.


class _Runs(NamedTuple):
    """These index the steps of some sequences. The first three have a row for each step and a column for each."""

    slots: Any  # In the ring of steps. Where a sequence has ended, it is an arbitrary one.
    previous_slots: Any
    has_previous: Any
    renewed: Any  # One flat position for each distinct step, after which the GRU's state is stored.


class Sequences(NamedTuple):
    """Sequences is one batch. It is made of arrays, which become tensors when all of a round's go to the device."""

    runs: _Runs
    labelled: Any  # The flat positions of the steps that have a label.
    label_slots: Any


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
        self._recalled: dict[str, Numbers] = {}  # Each GRU's state after each step.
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
            slots = to_device([self._slots_of(places), self._slots_of(previous)], self._device)
            now, before = (torch.cat(self._steps.take(each, *self._layout.vectors), 1) for each in slots)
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
                self._unroll(name, network, to_device(self._runs_of(places), self._device))
                going_on = (following := self._timeline.following(places[-1]))[following >= 0]

    def draw(self, generator: np.random.Generator, updates: int) -> list[Sequences]:
        """Return a batch of sequences for each update, or none if every label's step has left the ring."""
        return to_device(list(self._draw_on_host(generator, updates)), self._device)

    def _draw_on_host(self, generator: np.random.Generator, updates: int) -> Iterator[Sequences]:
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
        return Sequences(self._runs_of(places), np.flatnonzero(is_labelled), slots)

    def _runs_of(self, places: np.ndarray) -> _Runs:
        previous = self._timeline.previous(places)
        # A step may be in two sequences. The state from further into one has seen more, so that one is stored.
        distinct, from_the_end = np.unique(places.ravel()[::-1], return_index=True)
        positions = places.size - 1 - from_the_end
        return _Runs(self._slots_of(places), self._slots_of(previous), previous >= 0, positions[distinct >= 0])

    def _slots_of(self, places: np.ndarray) -> np.ndarray:
        return np.maximum(places, 0) % self._timeline.capacity

    def outputs_and_rows(
        self, name: str, network: MemoryNetwork, batch: Sequences
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the network's outputs at the labelled steps, and the buffer's row for each of those labels."""
        latents = self._unroll(name, network, batch.runs)[0].flatten(0, 1)
        return network.dense(latents.index_select(0, batch.labelled)), batch.label_slots

    @torch.no_grad()
    def states_before(self, name: str, network: MemoryNetwork, places: torch.Tensor) -> torch.Tensor:
        previous = self._timeline.previous(self._timeline.kept(to_host(places)))
        slots, exists = to_device((self._slots_of(previous), previous >= 0), self._device)
        recalled = self._recalled_after(name, network, slots, exists)
        if self._window:
            window = self._runs_ending_at(previous, self._window)
            runs, last = to_device((self._runs_of(window), (window.argmax(0), np.arange(len(previous)))), self._device)
            recalled = self._unroll(name, network, runs)[1][last] * exists[:, None]
        return torch.cat((self._traces(network, slots, exists), recalled), 1)

    def _unroll(self, name: str, network: MemoryNetwork, runs: _Runs) -> tuple[torch.Tensor, torch.Tensor]:
        slots, columns = runs.slots.flatten(), self._layout.columns
        inputs = dict(zip(columns, self._steps.take(slots, *columns), strict=True))
        traces = self._traces(network, runs.previous_slots.flatten(), runs.has_previous.flatten())
        first = self._recalled_after(name, network, runs.previous_slots[0], runs.has_previous[0])
        latents, recalled = network.unroll(network.perceive(inputs, traces).unflatten(0, runs.slots.shape), first)
        if self._window is None:
            renewed = recalled.detach().flatten(0, 1).index_select(0, runs.renewed).nan_to_num().half()
            self._recalled[name].values.index_copy_(0, slots.index_select(0, runs.renewed), renewed)
        return latents, recalled

    def _traces(self, network: MemoryNetwork, slots: torch.Tensor, exists: torch.Tensor) -> torch.Tensor:
        executed, *vectors = self._steps.take(slots, "executed", *self._layout.vectors)
        return network.trace_of(dict(zip(self._layout.vectors, vectors, strict=True)), executed) * exists[:, None]

    def _recalled_after(
        self, name: str, network: MemoryNetwork, slots: torch.Tensor, exists: torch.Tensor
    ) -> torch.Tensor:
        if self._window:
            return torch.zeros(len(slots), network.sizes.recalled, device=self._device)
        return self._ring_of(name, network.sizes.recalled).values.index_select(0, slots).float() * exists[:, None]

    def _ring_of(self, name: str, width: int) -> Numbers:
        if name not in self._recalled:
            self._recalled[name] = Numbers(self._timeline.capacity, np.zeros((0, width), np.float16), self._device)
        length = len((ring := self._recalled[name]).values)
        if length < len(self._steps):
            ring.make_room(len(self._steps))
            ring.values[length:] = 0
        return ring

    def state(self) -> Rows:
        recalled = {name: ring.state(name, self._timeline.slots())[name] for name, ring in self._recalled.items()}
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
            self._ring_of(name, values.shape[1]).put(self._timeline.slots(), values[-self._timeline.capacity :])
