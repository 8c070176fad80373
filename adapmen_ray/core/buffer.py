"""Keep the newest labels on the learner's device, in columns that grow as they fill."""

import logging

import lz4.block
import numpy as np
import torch

from adapmen_ray.core.messages import Rows, prefixed, section
from adapmen_ray.errors import AdapMenError
from adapmen_ray.transfers import to_device, to_host

logger = logging.getLogger(__name__)

_FRAMES_SHARE = 0.3  # Of a GPU's free memory. No column of frames grows by more than this.


class Numbers:
    """This column keeps its values on the device. It doubles when it is full, up to its capacity."""

    def __init__(self, capacity: int, example: np.ndarray, device: torch.device) -> None:
        self._capacity, self.values = capacity, torch.tensor(example[:0]).to(device)

    def rows_to_hold(self, count: int) -> int:
        """Return the column's length once it has room for this many rows."""
        length = len(self.values)
        return length if count <= length else min(max(count, 2 * length), self._capacity)

    def make_room(self, count: int) -> None:
        if (length := self.rows_to_hold(count)) > len(self.values):
            earlier, self.values = self.values, self.values.new_empty((length, *self.values.shape[1:]))
            self.values[: len(earlier)] = earlier

    def put(self, slots: np.ndarray, values: np.ndarray) -> None:
        self.make_room(int(slots.max(initial=-1)) + 1)
        indices, tensor = to_device((slots, values), self.values.device)
        self.values.index_copy_(0, indices, tensor.to(self.values.dtype))

    def take(self, indices: torch.Tensor | None, count: int) -> torch.Tensor:
        return self.values[:count] if indices is None else self.values.index_select(0, indices)

    def state(self, name: str, slots: np.ndarray) -> Rows:
        return {name: to_host(self.values[: len(slots)])[slots]}


class _Frames:
    """This column compresses its images on the host. Atari's shrink tenfold or more, and so do checkpoints.

    A GPU also gets the images as they are, for as long as it has room, so that a gradient step waits for no copy.
    """

    def __init__(self, capacity: int, shape: tuple[int, ...], device: torch.device) -> None:
        self._shape, self._device = shape, device
        self._packed = np.empty(capacity, object)
        self._plain = None if device.type == "cpu" else Numbers(capacity, np.empty((0, *shape), np.uint8), device)

    def put(self, slots: np.ndarray, values: np.ndarray) -> None:
        for slot, frames in zip(slots, values, strict=True):
            self._packed[slot] = lz4.block.compress(frames.tobytes())
        if plain := self._plain_with_room(slots):
            plain.put(slots, values)

    def _plain_with_room(self, slots: np.ndarray) -> Numbers | None:
        if self._plain and (rows := self._plain.rows_to_hold(int(slots.max(initial=0)) + 1)) > len(self._plain.values):
            free = torch.get_device_module(self._device).mem_get_info(self._device)[0]
            if rows * np.prod(self._shape) > _FRAMES_SHARE * free:
                self._plain = None
                logger.warning("The images no longer fit on the GPU, so training slows. Lower learner.buffer_size.")
        return self._plain

    def take(self, indices: torch.Tensor | None, count: int) -> torch.Tensor:
        if self._plain:
            return self._plain.take(indices, count)
        return to_device(self._unpacked(slice(count) if indices is None else to_host(indices)), self._device)

    def _unpacked(self, slots: np.ndarray | slice) -> np.ndarray:
        frames = np.frombuffer(bytearray().join(map(lz4.block.decompress, self._packed[slots])), np.uint8)
        return frames.reshape(-1, *self._shape)

    def state(self, name: str, slots: np.ndarray) -> Rows:
        packed = self._packed[slots]
        ends = np.cumsum([len(each) for each in packed], dtype=np.int64)
        joined = np.frombuffer(b"".join(packed), np.uint8)
        return prefixed(name, {"lz4": joined, "ends": ends, "shape": np.array(self._shape)})

    def restore(self, slots: np.ndarray, state: Rows) -> None:
        frames = np.split(state["lz4"], state["ends"])[:-1]
        for slot, packed in zip(slots, frames[len(frames) - len(slots) :], strict=True):
            self._packed[slot] = packed.tobytes()
        if plain := self._plain_with_room(slots):
            plain.make_room(len(slots))
            for part in np.array_split(slots, 1 + len(slots) // 1024):
                plain.put(part, self._unpacked(part))


class Buffer:
    """A Buffer is a ring of named columns, which take their shapes from the first rows added."""

    def __init__(self, capacity: int, device: torch.device) -> None:
        self._capacity, self._device = capacity, device
        self._columns: dict[str, Numbers | _Frames] = {}
        self.added = 0

    def __len__(self) -> int:
        return min(self.added, self._capacity)

    def _newest_slots(self, count: int) -> np.ndarray:
        return np.arange(self.added - count, self.added) % self._capacity

    def add(self, rows: Rows) -> None:
        self.added += len(next(iter(rows.values())))
        self._put_newest(rows)

    def _put_newest(self, rows: Rows) -> None:
        for name, values in rows.items():
            if name not in self._columns:
                self._columns[name] = (
                    _Frames(self._capacity, values.shape[1:], self._device)
                    if values.dtype == np.uint8 and values.ndim == 4
                    else Numbers(self._capacity, values, self._device)
                )
            kept = values[-self._capacity :]
            self._columns[name].put(self._newest_slots(len(kept)), kept)

    def newest(self, count: int) -> torch.Tensor:
        """Return the row numbers of the `count` rows that were added last."""
        return torch.from_numpy(self._newest_slots(min(count, len(self)))).to(self._device)

    def draw(self, generator: np.random.Generator, *shape: int) -> torch.Tensor:
        """Draw random row numbers for many batches, and move them to the device at once."""
        return torch.from_numpy(generator.integers(len(self), size=shape)).to(self._device)

    def take(self, indices: torch.Tensor | None, *names: str) -> tuple[torch.Tensor, ...]:
        """Return the rows at `indices` from each named column. None takes every row."""
        return tuple(self._columns[name].take(indices, len(self)) for name in names)

    def rows(self) -> Rows:
        """Return every row, oldest first, with frames still compressed."""
        states = (column.state(name, self._newest_slots(len(self))) for name, column in self._columns.items())
        return {key: values for state in states for key, values in state.items()}

    def restore(self, rows: Rows, added: int) -> None:
        """Take back what `rows` gave. If that buffer was larger than this one, its oldest rows are dropped."""
        self.added = added
        frames = [key.removesuffix("/lz4") for key in rows if key.endswith("/lz4")]
        compressed = tuple(f"{name}/" for name in frames)
        numbers = {name: values for name, values in rows.items() if not name.startswith(compressed)}
        if any(len(values) < len(self) for values in (*numbers.values(), *(rows[f"{name}/ends"] for name in frames))):
            raise AdapMenError(
                "The run has already dropped its oldest rows, so learner.buffer_size cannot grow. Keep it or lower it."
            )
        self._put_newest(numbers)
        for name in frames:
            state = section(rows, name)
            self._columns[name] = column = _Frames(self._capacity, tuple(state["shape"].tolist()), self._device)
            column.restore(self._newest_slots(len(self)), state)
