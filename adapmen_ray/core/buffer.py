"""The newest labels, kept on the learner's device."""

import numpy as np
import torch

from adapmen_ray.core.messages import Rows


class Buffer:
    """A ring of named columns, which take their shapes from the first rows."""

    def __init__(self, capacity: int, device: torch.device) -> None:
        self._capacity, self._device = capacity, device
        self._columns: dict[str, torch.Tensor] = {}
        self.added = 0

    def __len__(self) -> int:
        return min(self.added, self._capacity)

    def add(self, rows: Rows) -> None:
        count = len(next(iter(rows.values())))
        kept = min(count, self._capacity)
        slots = torch.arange(self.added + count - kept, self.added + count, device=self._device) % self._capacity
        for name, values in rows.items():
            tensor = torch.tensor(values[count - kept :])
            if self._device.type == "cuda":
                tensor = tensor.pin_memory().to(self._device, non_blocking=True)
            if name not in self._columns:
                self._columns[name] = tensor.new_empty((self._capacity, *tensor.shape[1:]))
            self._columns[name][slots] = tensor
        self.added += count

    def draw(self, generator: np.random.Generator, *shape: int) -> torch.Tensor:
        """Random row numbers for many batches, moved to the device at once."""
        return torch.from_numpy(generator.integers(len(self), size=shape)).to(self._device)

    def take(self, indices: torch.Tensor | None, *names: str) -> tuple[torch.Tensor, ...]:
        """Those rows of the named columns. None takes every row, with no copy."""
        columns = (self._columns[name] for name in names)
        return tuple(column[: len(self)] if indices is None else column.index_select(0, indices) for column in columns)

    def rows(self) -> Rows:
        """Every row, oldest first."""
        oldest = self.added % self._capacity if self.added > self._capacity else 0
        return {name: column[: len(self)].roll(-oldest, 0).cpu().numpy() for name, column in self._columns.items()}

    def restore(self, rows: Rows, added: int) -> None:
        self.added = added
        if rows:
            self.added -= len(next(iter(rows.values())))
            self.add(rows)
