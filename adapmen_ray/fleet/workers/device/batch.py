"""Step a simulator's copies while their observations and actions stay on its device."""

from typing import Any

import torch

from adapmen_ray.envs.batch import NativeBatch, Outcome
from adapmen_ray.envs.simulators import FINAL_OBSERVATIONS, Simulator


class DeviceBatch(NativeBatch):
    """The observations and columns are tensors. Rewards and endings come to the host, where episodes are added up."""

    _vector: Simulator
    columns: dict[str, Any]

    def restart(self) -> None:
        self.elapsed_on_device = torch.zeros(self.count, dtype=torch.long, device=self._vector.device)
        self.is_finite = torch.ones((), dtype=torch.bool, device=self._vector.device)  # Of every observation so far.
        with self._vector.keeping_tensors():
            super().restart()

    def step_and_keep(self, actions: torch.Tensor, rows: torch.Tensor) -> Outcome:
        """Step every copy. The outcome's `next_columns` are only those of these rows."""
        with self._vector.keeping_tensors():
            observations, rewards, terminated, truncated, info = self._vector.step(actions)
        before, has_ended = self.columns, self._vector.ended
        self._show(observations)
        self._track(rewards, info)
        self.elapsed_on_device = (self.elapsed_on_device + 1) * ~has_ended
        led_to: dict[str, Any] = {name: torch.index_select(values, 0, rows) for name, values in self.columns.items()}
        if len(ended := (terminated | truncated).nonzero()[0]):
            # Where the simulator does not say how an episode ended, the state before stands in.
            final = self._layout.encode_tensors(info[FINAL_OBSERVATIONS]) if FINAL_OBSERVATIONS in info else before
            led_to = {name: where_rows(has_ended[rows], final[name][rows], each) for name, each in led_to.items()}
            self._finish(ended, terminated, info)
        return Outcome(led_to, rewards, terminated, truncated)

    def _show(self, observations: Any) -> None:
        self.observations, self.columns = observations, self._layout.encode_tensors(observations)
        for name in self._layout.vectors:
            self.is_finite = self.is_finite & torch.stack(torch.aminmax(self.columns[name])).isfinite().all()


def where_rows(rows: torch.Tensor, chosen: Any, otherwise: Any) -> Any:
    """Take the rows that are true from `chosen`, and the rest from `otherwise`."""
    return chosen.where(rows.reshape(-1, *[1] * (chosen.ndim - 1)), otherwise)
