"""Keep the newest labels: numbers on the learner's device, and frames compressed in its memory."""

import lz4.block
import numpy as np
import torch

from adapmen_ray.core.messages import Rows, prefixed, section
from adapmen_ray.errors import AdapMenError


class _Numbers:
    """This column keeps its values on the device, uncompressed."""

    def __init__(self, capacity: int, example: np.ndarray, device: torch.device) -> None:
        self._values = torch.empty((capacity, *example.shape[1:]), dtype=torch.tensor(example[:0]).dtype, device=device)

    def put(self, slots: np.ndarray, values: np.ndarray) -> None:
        tensor, device = torch.tensor(values), self._values.device
        if device.type == "cuda":
            tensor = tensor.pin_memory().to(device, non_blocking=True)
        self._values[torch.tensor(slots, device=device)] = tensor

    def take(self, indices: torch.Tensor | None, count: int) -> torch.Tensor:
        return self._values[:count] if indices is None else self._values.index_select(0, indices)

    def state(self, name: str, slots: np.ndarray) -> Rows:
        return {name: self._values.cpu().numpy()[slots]}


class _Frames:
    """This column compresses its images.

    Atari's frames shrink tenfold or more, and so do checkpoints that hold them.
    """

    def __init__(self, capacity: int, shape: tuple[int, ...], device: torch.device) -> None:
        self._shape, self._device = shape, device
        self._packed = np.empty(capacity, object)

    def put(self, slots: np.ndarray, values: np.ndarray) -> None:
        for slot, frames in zip(slots, values, strict=True):
            self._packed[slot] = lz4.block.compress(frames.tobytes())

    def take(self, indices: torch.Tensor | None, count: int) -> torch.Tensor:
        packed = self._packed[:count] if indices is None else self._packed[indices.cpu().numpy()]
        frames = np.frombuffer(bytearray().join(map(lz4.block.decompress, packed)), np.uint8)
        return torch.from_numpy(frames.reshape(-1, *self._shape)).to(self._device)

    def state(self, name: str, slots: np.ndarray) -> Rows:
        packed = self._packed[slots]
        ends = np.cumsum([len(each) for each in packed], dtype=np.int64)
        joined = np.frombuffer(b"".join(packed), np.uint8)
        return prefixed(name, {"lz4": joined, "ends": ends, "shape": np.array(self._shape)})

    def restore(self, slots: np.ndarray, state: Rows) -> None:
        frames = np.split(state["lz4"], state["ends"])[:-1]
        for slot, packed in zip(slots, frames[len(frames) - len(slots) :], strict=True):
            self._packed[slot] = packed.tobytes()


class Buffer:
    """A Buffer is a ring of named columns, which take their shapes from the first rows added."""

    def __init__(self, capacity: int, device: torch.device) -> None:
        self._capacity, self._device = capacity, device
        self._columns: dict[str, _Numbers | _Frames] = {}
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
                    else _Numbers(self._capacity, values, self._device)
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
