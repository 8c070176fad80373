"""Run a policy with LSTM or GRU layers in its middle, as read from a model file."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from adapmen_ray.experts.layers import OPERATIONS, Layers, run
from adapmen_ray.experts.model import Intake, actions_from, from_zero, input_width_of, misfit
from adapmen_ray.experts.per_copy import RememberingExpert
from adapmen_ray.spaces.description import check_fit
from adapmen_ray.spaces.heads import head_for

_sigmoid = OPERATIONS["sigmoid"]


class Cell(NamedTuple):
    """A Cell is one LSTM or GRU layer, with torch's weights and order of gates."""

    weight_ih: np.ndarray
    weight_hh: np.ndarray
    bias_ih: np.ndarray
    bias_hh: np.ndarray

    @property
    def is_lstm(self) -> bool:
        return len(self.weight_hh) == 4 * self.weight_hh.shape[1]

    @property
    def state_size(self) -> int:
        return self.weight_hh.shape[1] * (2 if self.is_lstm else 1)

    def step(self, values: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the layer's output and its next state."""
        hidden, cell = np.split(state, [self.weight_hh.shape[1]], 1)
        new, old = values @ self.weight_ih.T + self.bias_ih, hidden @ self.weight_hh.T + self.bias_hh
        if self.is_lstm:
            admit, forget, candidate, emit = np.split(new + old, 4, 1)
            cell = _sigmoid(forget) * cell + _sigmoid(admit) * np.tanh(candidate)
            hidden = _sigmoid(emit) * np.tanh(cell)
        else:
            gates = 2 * hidden.shape[1]
            reset, keep = np.split(_sigmoid(new[:, :gates] + old[:, :gates]), 2, 1)
            hidden = keep * hidden + (1 - keep) * np.tanh(new[:, gates:] + reset * old[:, gates:])
        return hidden, np.concatenate((hidden, cell), 1)


@dataclass(frozen=True)
class RecurrentModel:
    """A RecurrentModel holds the layers of a policy with memory. It has no Q, which would depend on the memory too."""

    name: str
    observation_space: spaces.Space[Any] | None
    action_space: spaces.Space[Any] | None
    before: Layers
    cells: tuple[Cell, ...]
    after: Layers
    ignores_start: bool = False  # These two are as in a Model.
    clips_actions: bool = True

    @property
    def input_width(self) -> int | None:
        return input_width_of(self.observation_space)

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> RememberingExpert:
        intake = Intake(self.observation_space, observation_space)
        head = head_for(from_zero(action_space) if self.ignores_start else action_space)
        check_fit(f"model {self.name}", self, intake.space, action_space)
        size = sum(cell.state_size for cell in self.cells)
        try:
            outputs, _ = self._step(intake(intake.example()), np.zeros((1, size), np.float32))
            if outputs.shape != (1, head.size):
                raise ValueError(f"it has {outputs.shape[1]} outputs")
        except ValueError as error:
            raise misfit(self.name, observation_space, action_space, error) from None

        def step(observations: Any, state: np.ndarray) -> tuple[Any, np.ndarray]:
            outputs, state = self._step(intake(observations), state)
            return head.unpack(actions_from(outputs, head, self.clips_actions)), state

        return RememberingExpert(step, size)

    def _step(self, inputs: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, next_states = run(self.before, inputs), []
        for cell in self.cells:
            values, own = cell.step(values, state[:, : cell.state_size])
            state = state[:, cell.state_size :]
            next_states.append(own)
        return run(self.after, values), np.concatenate(next_states, 1)
