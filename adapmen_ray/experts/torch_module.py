"""Make experts of live torch modules. Each runs on the device that it is already on."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import tree
from gymnasium import spaces

from adapmen_ray.core.messages import length_of
from adapmen_ray.core.plan import Plan
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts import keys
from adapmen_ray.experts.per_copy import RememberingExpert, pack_states, unpack_states
from adapmen_ray.experts.state.hooks import EXECUTED, RESET, hook_of
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.observations import Observations


def _tensors_for(module: torch.nn.Module, arrays: Any) -> Any:
    weight = next(module.parameters(), torch.zeros(()))

    def tensor(array: np.ndarray) -> Any:
        if array.dtype == object:  # These are texts.
            return array
        return torch.tensor(array, dtype=weight.dtype if array.dtype.kind == "f" else None, device=weight.device)

    return tree.map_structure(tensor, arrays)


@torch.no_grad()
def _call(module: torch.nn.Module, *arrays: Any) -> Any:
    return module.eval()(*_tensors_for(module, arrays))


def _arrays_in(results: Any) -> list[np.ndarray]:
    return [_as_array(each) for each in tree.flatten(results) if isinstance(each, torch.Tensor)]


def _as_array(value: Any) -> Any:
    return value.detach().float().cpu().numpy() if isinstance(value, torch.Tensor) else value


def _run(module: torch.nn.Module, *arrays: Any) -> list[np.ndarray]:
    """Call the module on arrays, and return every tensor in its result as an array."""
    return _arrays_in(_call(module, *arrays))


def _has_plans(replies: Any) -> bool:
    return isinstance(replies, list | tuple) and any(isinstance(each, Plan) for each in replies)


def _without_tensors(reply: Any) -> Any:
    """Return an action or a plan with arrays in place of its tensors."""
    if isinstance(reply, Plan):
        return Plan(*(_without_tensors(part) for part in (reply.actions, reply.observations, reply.gains)))
    return tree.map_structure(_as_array, reply)


@dataclass(frozen=True)
class TorchPolicy:
    """A TorchPolicy wraps a plain module that maps a batch of observations to actions, or to a score per choice."""

    module: torch.nn.Module

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> "_TorchExpert":
        return _TorchExpert(self.module, observation_space, action_space)


@dataclass
class _Input:
    """This is what the first query found out about a module's input. The module's duplicates share it."""

    form: str | None = None  # The name of the method that calls the module.
    keys: tuple[str, ...] | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Input":
        return self


class _TorchExpert:
    """This expert runs a plain module.

    A module does not say what input it takes, so the first query tries each form.
    """

    def __init__(
        self, module: torch.nn.Module, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]
    ) -> None:
        self._module, self._observations, self._head = module, Observations(observation_space), head_for(action_space)
        self._input, self.reset = _Input(), hook_of(module, RESET)
        if hook := hook_of(module, EXECUTED):
            self.executed = _Executed(hook, module, self._head, self._input)

    def act(self, observations: Any) -> Any:
        if self._input.form:
            return getattr(self, self._input.form)(observations)
        failures = []
        for form in (self._as_a_function, self._on_tensors, self._on_one_vector):
            try:
                if not _has_plans(reply := form(observations)):
                    self._head.read_actions(reply, length_of(observations))
            except Exception as failure:
                failures.append(failure)
                self._clear()
            else:
                self._input.form = form.__name__
                return reply
        raise failures[1]

    def _clear(self) -> None:
        """Undo what a call has left in the module's state. A faulty reset is reported where episodes start."""
        if self.reset:
            with contextlib.suppress(Exception):
                self.reset()

    def _as_a_function(self, observations: Any) -> Any:
        """Call the module like any other callable: on one observation at a time, in NumPy."""
        replies: list[Any] = []
        for observation in self._observations.unstack(observations):
            if replies:  # The state of one row must not answer for the next.
                self._clear()
            reply = self._module(observation)
            replies.append(_without_tensors(reply) if isinstance(reply, Plan) else self._head.copy_answer(reply))
        return replies if _has_plans(replies) else self._head.join_answers(replies)

    def _on_tensors(self, observations: Any) -> Any:
        results = _call(self._module, observations)
        if _has_plans(replies := [results] if isinstance(results, Plan) else results):
            return [_without_tensors(reply) for reply in replies]
        outputs = _arrays_in(results)[0]
        gives_scores = outputs[0].size == self._head.size != np.prod(self._head.shape)
        return self._head.unpack(self._head.decode(outputs.reshape(len(outputs), -1))) if gives_scores else outputs

    def _on_one_vector(self, observations: Any) -> Any:
        if not self._input.form:
            first = next(each for each in self._module.modules() if isinstance(each, torch.nn.Linear))
            self._input.keys = keys.fitting(type(self._module).__name__, self._observations.space, first.in_features)
        if self._input.keys:
            return self._on_tensors(keys.Joiner(self._observations.space, self._input.keys)(observations))
        return self._on_tensors(self._observations.encode(observations).astype(np.float32))


class _Executed:
    """This hands a module the executed actions in the form in which it takes observations."""

    def __init__(self, hook: Callable[..., Any], module: torch.nn.Module, head: ActionHead, found: _Input) -> None:
        self.__wrapped__ = hook  # This name gives it the hook's signature.
        self._module, self._head, self._input = module, head, found

    @torch.no_grad()
    def __call__(self, actions: Any, **named: Any) -> None:
        if self._input.form == "_as_a_function":
            for action in self._head.each(self._head.read_actions(actions, length_of(actions))):
                self.__wrapped__(action, **named)
        elif self._input.form:  # Until its first query, nothing says what the module takes.
            self.__wrapped__(_tensors_for(self._module, actions), **named)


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
