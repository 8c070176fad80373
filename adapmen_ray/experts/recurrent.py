"""Run the LSTM and GRU layers of a policy that was read from a model file."""

from typing import NamedTuple

import numpy as np

from adapmen_ray.students.layers import sigmoid


class Cell(NamedTuple):
    """A Cell is one LSTM or GRU layer, with torch's weights and order of gates."""

    weight_ih: np.ndarray
    weight_hh: np.ndarray
    bias_ih: np.ndarray
    bias_hh: np.ndarray

    @property
    def start(self) -> np.ndarray:
        """Return one copy's first state: the hidden values, and then an LSTM's cell."""
        gates, width = self.weight_hh.shape
        return np.zeros((2 if gates == 4 * width else 1, width))

    def step(self, values: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Return the layer's output, and move the state on in place."""
        hidden = state[:, 0]
        new, old = values @ self.weight_ih.T + self.bias_ih, hidden @ self.weight_hh.T + self.bias_hh
        if state.shape[1] == 2:
            admit, forget, candidate, emit = np.split(new + old, 4, 1)
            state[:, 1] = cell = sigmoid(forget) * state[:, 1] + sigmoid(admit) * np.tanh(candidate)
            state[:, 0] = output = sigmoid(emit) * np.tanh(cell)
        else:
            gates = 2 * hidden.shape[1]
            reset, keep = np.split(sigmoid(new[:, :gates] + old[:, :gates]), 2, 1)
            state[:, 0] = output = keep * hidden + (1 - keep) * np.tanh(new[:, gates:] + reset * old[:, gates:])
        return output
