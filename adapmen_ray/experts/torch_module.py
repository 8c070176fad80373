"""Make experts of live torch modules. Each runs on the device that it is already on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import tree
from gymnasium import spaces

from adapmen_ray.core.messages import length_of
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts import keys
from adapmen_ray.experts.per_copy import RememberingExpert, pack_states, unpack_states
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.observations import Observations


@torch.no_grad()
def _run(module: torch.nn.Module, *arrays: Any) -> list[np.ndarray]:
    """Call the module on arrays, and return every tensor in its result as an array."""
    weight = next(module.parameters(), torch.zeros(()))

    def tensor(array: np.ndarray) -> torch.Tensor:
        return torch.tensor(array, dtype=weight.dtype if array.dtype.kind == "f" else None, device=weight.device)

    results = module.eval()(*tree.map_structure(tensor, arrays))
    return [each.float().cpu().numpy() for each in tree.flatten(results) if isinstance(each, torch.Tensor)]


@dataclass(frozen=True)
class TorchPolicy:
    """A TorchPolicy wraps a plain module that maps a batch of observations to actions, or to a score per choice."""

    module: torch.nn.Module

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> "_TorchExpert":
        return _TorchExpert(self.module, observation_space, action_space)


class _TorchExpert:
    """This expert runs a plain module.

    A module does not say what input it takes, so the first query tries each form.
    """

    def __init__(
        self, module: torch.nn.Module, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]
    ) -> None:
        self._module, self._observations, self._head = module, Observations(observation_space), head_for(action_space)
        self._forms = [self._as_a_function, self._on_tensors, self._on_one_vector]
        self._keys: tuple[str, ...] | None = None

    def act(self, observations: Any) -> Any:
        failures = []
        for form in self._forms:
            try:
                actions = self._head.read_actions(form(observations), length_of(observations))
            except Exception as failure:
                failures.append(failure)
            else:
                self._forms = [form]
                return self._head.unpack(actions)
        raise failures[min(len(failures) - 1, 1)]

    def _as_a_function(self, observations: Any) -> Any:
        """Call the module like any other callable: on one observation at a time, in NumPy."""
        answers = [self._head.copy_answer(self._module(each)) for each in self._observations.unstack(observations)]
        return self._head.join_answers(answers)

    def _on_tensors(self, observations: Any) -> Any:
        outputs = _run(self._module, observations)[0]
        gives_scores = outputs[0].size == self._head.size != np.prod(self._head.shape)
        return self._head.unpack(self._head.decode(outputs.reshape(len(outputs), -1))) if gives_scores else outputs

    def _on_one_vector(self, observations: Any) -> Any:
        if len(self._forms) > 1:
            first = next(each for each in self._module.modules() if isinstance(each, torch.nn.Linear))
            self._keys = keys.fitting(type(self._module).__name__, self._observations.space, first.in_features)
        if self._keys:
            return self._on_tensors(keys.Joiner(self._observations.space, self._keys)(observations))
        return self._on_tensors(self._observations.encode(observations).astype(np.float32))


@dataclass(frozen=True)
class RslRlPolicy:
    """An RslRlPolicy wraps one of rsl_rl's models, which knows its own observation groups."""

    model: Any

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Any:
        if not isinstance(observation_space, spaces.Dict):
            return self._on_vectors(lambda observations: observations.astype(np.float32))
        if missing := [group for group in self.model.obs_groups if group not in observation_space.spaces]:
            raise AdapMenError(
                f"The expert reads the group '{missing[0]}', which the observation lacks. Set expert_keys."
            )
        if self.model.is_recurrent:
            return self._on_vectors(keys.Joiner(observation_space, self.model.obs_groups))
        return _Batched(lambda observations: _run(self.model, observations)[0])

    def _on_vectors(self, join: Any) -> Any:
        """Make an expert from the model's export form, which takes the joined groups, and takes and gives the state."""
        exported = self.model.as_onnx()
        if not self.model.is_recurrent:
            return _Batched(lambda observations: _run(exported, join(observations))[0])
        shape = len(exported.input_names) - 1, exported.num_layers, exported.hidden_size

        def step(observations: Any, state: np.ndarray) -> tuple[Any, np.ndarray]:
            actions, *states = _run(exported, join(observations), *unpack_states(state, *shape[1:]))
            return actions, pack_states(states)

        return RememberingExpert(step, int(np.prod(shape)))


@dataclass(frozen=True)
class _Batched:
    """This expert consists of one function that acts on a batch."""

    act: Any
