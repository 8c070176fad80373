"""ONNX policies, with an optional Q. docs/experts.md says how inputs and outputs are recognised."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.formats.limits import Refusal, check_size
from adapmen_ray.experts.formats.onnx_state import state_pairs
from adapmen_ray.experts.memory import RememberingExpert
from adapmen_ray.spaces.description import brief
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.observations import Observations
from adapmen_ray.students.onnx_runtime import open_session

_Q_NAMES = ("q", "q_value", "q_values")
_DTYPES = {"tensor(float)": np.float32, "tensor(double)": np.float64}


@dataclass(frozen=True)
class OnnxModel:
    """A graph, before it meets an environment."""

    name: str
    data: bytes
    input_width: int | None = None  # If it takes one vector.

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Any:
        try:
            expert = OnnxExpert(self, observation_space, action_space)
            return RememberingExpert(expert.step, expert.state_size) if expert.state_size else expert
        except AdapMenError:
            raise
        except Exception as error:
            raise AdapMenError(
                f"The model {self.name} does not fit observations in {brief(observation_space)} and actions in "
                f"{brief(action_space)} ({' '.join(str(error).split())[:200]}). "
                "Check env, and that the two belong together."
            ) from None


def read(path: Path) -> OnnxModel:
    model = onnx.load(path, format="protobuf", load_external_data=False)
    check_size(4 * sum(math.prod(tensor.dims) for tensor in model.graph.initializer), "unpacked, it")
    onnx.load_external_data_for_model(model, str(path.parent))
    data = model.SerializeToString()
    session = open_session(data)
    states = len(state_pairs(session))
    if len(session.get_inputs()) - states not in ((1,) if states else (1, 2)):
        raise Refusal("its inputs must be the observation and either its state or, for a Q, the action. Export it so.")
    shape = session.get_inputs()[0].shape
    return OnnxModel(str(path), data, shape[1] if len(shape) == 2 and isinstance(shape[1], int) else None)


class OnnxExpert:
    """It has `act` and `q` only if the graph has them."""

    def __init__(self, model: OnnxModel, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> None:
        self._session = open_session(model.data)
        self._observations, self._head = Observations(observation_space), head_for(action_space)
        self._states = state_pairs(self._session)
        self.state_size = sum(pair.size for pair in self._states)
        of_states = {name for pair in self._states for name in (pair.input.name, pair.output)}
        self._inputs = [each for each in self._session.get_inputs() if each.name not in of_states]
        outputs = [each.name for each in self._session.get_outputs() if each.name not in of_states]
        is_critic = len(self._inputs) == 2 and len(outputs) == 1
        self._q_name = outputs[0] if is_critic else next((name for name in outputs if name.lower() in _Q_NAMES), None)
        others = [name for name in outputs if name != self._q_name]
        self._policy_name = next((name for name in others if "action" in name.lower()), (others or outputs)[0])
        batch = self._observations.stack([observation_space.sample()])
        actions = np.zeros((1, *self._head.shape), self._head.dtype) + getattr(self._head, "start", 0)
        if not is_critic:
            self.act = self._act
            self.step(batch, np.zeros((1, self.state_size), np.float32))
        if self._q_name and not self._states:
            self.q = self._q
            self._q(batch, actions).reshape(1)

    def _act(self, observations: Any) -> Any:
        return self.step(observations, None)[0]

    def step(self, observations: Any, state: np.ndarray | None) -> tuple[Any, np.ndarray]:
        outputs, next_state = self._run(self._policy_name, observations, None, state)
        if outputs.shape[1] != math.prod(self._head.shape):  # It gives a score for each choice.
            return self._head.unpack(self._head.decode(outputs.reshape(len(outputs), self._head.size))), next_state
        return self._head.unpack(outputs.reshape(len(outputs), *self._head.shape)), next_state

    def _q(self, observations: Any, actions: np.ndarray) -> np.ndarray:
        values, _ = self._run(self._q_name, observations, actions)
        if len(self._inputs) == 2:
            return values.mean(1)
        if not self._head.has_q_table:
            raise ValueError("a Q of such actions needs the action as its second input")
        return values.reshape(len(values), self._head.size)[np.arange(len(values)), self._head.targets(actions)]

    def _run(
        self, output: str | None, observations: Any, actions: np.ndarray | None, state: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """That output and the next state, each with a row for each observation."""
        takes_index = isinstance(self._observations.space, spaces.Discrete) and "int" in self._inputs[0].type
        inputs = observations if self._observations.is_box or takes_index else self._observations.encode(observations)
        actions = np.zeros((len(inputs), *self._head.shape)) if actions is None else actions
        feed = {each.name: _cast(values, each) for each, values in zip(self._inputs, (inputs, actions), strict=False)}
        # Many exports fix the batch at one row.
        takes_one_row = self._inputs[0].shape[:1] == [1] or any(pair.takes_one_row for pair in self._states)
        size, results = 1 if takes_one_row else len(inputs), []
        for rows in (slice(row, row + size) for row in range(0, len(inputs), size)):
            own = {name: values[rows] for name, values in feed.items()} | (
                {} if state is None else self._states_in(state[rows])
            )
            first, *states = self._session.run([output, *(pair.output for pair in self._states)], own)
            as_rows = (pair.to_rows(values) for pair, values in zip(self._states, states, strict=True))
            results.append((first.reshape(size, -1), np.hstack([np.zeros((size, 0), np.float32), *as_rows])))
        outputs, next_states = zip(*results, strict=True)
        return np.concatenate(outputs), np.concatenate(next_states)

    def _states_in(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        parts = np.split(rows, np.cumsum([pair.size for pair in self._states]), 1)
        return {
            pair.input.name: _cast(pair.from_rows(part), pair.input)
            for pair, part in zip(self._states, parts, strict=False)
        }


def _cast(values: np.ndarray, graph_input: Any) -> np.ndarray:
    dtype = _DTYPES.get(graph_input.type) or graph_input.type.removeprefix("tensor(").removesuffix(")")
    return np.asarray(values[:, None] if values.ndim == 1 and len(graph_input.shape) == 2 else values, dtype)
