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

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> "OnnxExpert":
        try:
            return OnnxExpert(self, observation_space, action_space)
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
    if len(open_session(data).get_inputs()) not in (1, 2):
        raise Refusal("its inputs must be the observation and, for a Q, the action. Export it so.")
    return OnnxModel(str(path), data)


class OnnxExpert:
    """It has `act` and `q` only if the graph has them."""

    def __init__(self, model: OnnxModel, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> None:
        self._session = open_session(model.data)
        self._observations, self._head = Observations(observation_space), head_for(action_space)
        self._inputs, outputs = self._session.get_inputs(), [each.name for each in self._session.get_outputs()]
        is_critic = len(self._inputs) == 2 and len(outputs) == 1
        self._q_name = outputs[0] if is_critic else next((name for name in outputs if name.lower() in _Q_NAMES), None)
        others = [name for name in outputs if name != self._q_name]
        self._policy_name = next((name for name in others if "action" in name.lower()), (others or outputs)[0])
        batch = self._observations.stack([observation_space.sample()])
        actions = np.zeros((1, *self._head.shape), self._head.dtype) + getattr(self._head, "start", 0)
        if not is_critic:
            self.act = self._act
            self._actions(batch).reshape(actions.shape)
        if self._q_name:
            self.q = self._q
            self._q(batch, actions).reshape(1)

    def _act(self, observations: Any) -> Any:
        return self._head.unpack(self._actions(observations))

    def _actions(self, observations: Any) -> np.ndarray:
        outputs = self._run(self._policy_name, observations, None)
        if outputs.shape[1] != math.prod(self._head.shape):  # It gives a score for each choice.
            return self._head.decode(outputs.reshape(len(outputs), self._head.size))
        return outputs.reshape(len(outputs), *self._head.shape)

    def _q(self, observations: Any, actions: np.ndarray) -> np.ndarray:
        values = self._run(self._q_name, observations, actions)
        if len(self._inputs) == 2:
            return values.mean(1)
        if not self._head.has_q_table:
            raise ValueError("a Q of such actions needs the action as its second input")
        return values.reshape(len(values), self._head.size)[np.arange(len(values)), self._head.targets(actions)]

    def _run(self, output: str | None, observations: Any, actions: np.ndarray | None) -> np.ndarray:
        takes_index = isinstance(self._observations.space, spaces.Discrete) and "int" in self._inputs[0].type
        inputs = observations if self._observations.is_box or takes_index else self._observations.encode(observations)
        actions = np.zeros((len(inputs), *self._head.shape)) if actions is None else actions
        feed = {each.name: _cast(values, each) for each, values in zip(self._inputs, (inputs, actions), strict=False)}
        # Many exports fix the batch at one row.
        size = 1 if self._inputs[0].shape[:1] == [1] else len(inputs)
        parts = (
            self._session.run([output], {name: values[row : row + size] for name, values in feed.items()})[0]
            for row in range(0, len(inputs), size)
        )
        return np.concatenate([part.reshape(size, -1) for part in parts])


def _cast(values: np.ndarray, graph_input: Any) -> np.ndarray:
    dtype = _DTYPES.get(graph_input.type) or graph_input.type.removeprefix("tensor(").removesuffix(")")
    return np.asarray(values[:, None] if values.ndim == 1 and len(graph_input.shape) == 2 else values, dtype)
