"""Make experts of live torch modules. Each runs on the device that it is already on."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import tree
from gymnasium import spaces

from adapmen_ray.core.expert import TensorPolicy
from adapmen_ray.core.messages import length_of
from adapmen_ray.core.plan import Plan
from adapmen_ray.experts import keys
from adapmen_ray.experts.on_device import layers_on, module_on
from adapmen_ray.experts.outputs import RUNS, SPREAD_LAYER, ActionReader
from adapmen_ray.experts.state.hooks import EXECUTED, RESET, hook_of, restartability_of
from adapmen_ray.experts.torch_outputs import named_arrays, named_tensors
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.heads.base import ActionHead
from adapmen_ray.spaces.observations import Observations
from adapmen_ray.user_code import takes


def _any_weight(module: torch.nn.Module) -> torch.Tensor:
    return next(module.parameters(), torch.zeros(()))


def tensors_for(module: torch.nn.Module, arrays: Any) -> Any:
    weight = _any_weight(module)

    def tensor(array: np.ndarray) -> Any:
        if array.dtype == object:  # These are texts.
            return array
        return torch.tensor(array, dtype=weight.dtype if array.dtype.kind == "f" else None, device=weight.device)

    return tree.map_structure(tensor, arrays)


def as_array(value: Any) -> Any:
    return value.detach().float().cpu().numpy() if isinstance(value, torch.Tensor) else value


def _random_state(module: torch.nn.Module) -> torch.Tensor:
    device = _any_weight(module).device
    return torch.cuda.get_rng_state(device) if device.type == "cuda" else torch.get_rng_state()


def _has_plans(replies: Any) -> bool:
    return isinstance(replies, list | tuple) and any(isinstance(each, Plan) for each in replies)


def _without_tensors(reply: Any) -> Any:
    """Return an action or a plan with arrays in place of its tensors."""
    if isinstance(reply, Plan):
        return Plan(*(_without_tensors(part) for part in (reply.actions, reply.observations, reply.gains)))
    return tree.map_structure(as_array, reply)


@dataclass(frozen=True)
class TorchPolicy:
    """A TorchPolicy wraps a plain module that maps a batch of observations to actions, or to a score per choice."""

    module: torch.nn.Module
    output: str | None = None  # `expert_output`.

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> "_TorchExpert":
        return _TorchExpert(self, observation_space, action_space)


@dataclass
class _Input:
    """This is what the first query found out about a module's input and output. The module's duplicates share it."""

    form: str | None = None  # The name of the method that calls the module.
    joiner: keys.Joiner | None = None  # Set if the module takes one vector.
    reader: ActionReader | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Input":
        return self


class _TorchExpert:
    """This expert runs a plain module.

    A module does not say what input it takes, so the first query tries each form.
    """

    def __init__(
        self, policy: TorchPolicy, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]
    ) -> None:
        module, self._output = policy.module, policy.output
        self._options: dict[str, Any] = {"deterministic": True} if takes(module.forward, "deterministic") else {}
        self._module, self._observations, self._head = module, Observations(observation_space), head_for(action_space)
        self._input, self.reset, self.restartable = _Input(), hook_of(module, RESET), restartability_of(module)
        self.act = self._act_with_info if takes(module.forward, "info") else self._act
        if hook := hook_of(module, EXECUTED):
            self.executed = _Executed(hook, module, self._head, self._input)

    def _act_with_info(self, observations: Any, info: list[Any]) -> Any:
        self._options["info"] = info
        return self._act(observations)

    def _act(self, observations: Any) -> Any:
        if self._input.form:
            return getattr(self, self._input.form)(observations)
        failures = []
        for form in (self._as_a_function, self._on_tensors, self._on_one_vector):
            try:
                if not _has_plans(reply := form(observations)):
                    self._head.read_actions(reply, length_of(observations))
            except Exception as failure:
                failures.append(failure)
                self._input.reader = self._input.joiner = None
                self._clear()
            else:
                self._input.form = form.__name__
                self._report()
                return reply
        raise failures[1]

    def _as_tensor_policy(self, device: torch.device) -> TensorPolicy | None:
        """This needs a first query, which has shown what the module takes and gives."""
        if self._input.reader is None:
            return None
        name, layers = self._input.reader.output_and_layers
        module, ending, joiner = module_on(device, self._module), layers_on(device, layers), self._input.joiner
        dtype = _any_weight(module).dtype

        def policy(observations: Any) -> torch.Tensor:
            observations = joiner.of_tensors(observations) if joiner else observations
            # A module that edits its input in place must not change the labels.
            own = tree.map_structure(
                lambda part: part.to(dtype if part.is_floating_point() else part.dtype, copy=True), observations
            )
            values = named_tensors(module.eval()(own, **self._options))[name]
            assert ending is not None
            return ending(values.reshape(len(tree.flatten(own)[0]), -1))

        return policy

    def _report(self) -> None:
        if self._input.reader:
            has_spread_layer = any(SPREAD_LAYER.search(name) for name, _ in self._module.named_parameters())
            self._input.reader.report(type(self._module).__name__, has_spread_layer)

    def _clear(self) -> None:
        """Undo what a call has left in the module's state. A faulty reset is reported where episodes start."""
        if self.reset:
            with contextlib.suppress(Exception):
                self.reset()

    def _as_a_function(self, observations: Any) -> Any:
        """Call the module like any other callable: on one observation at a time, in NumPy."""
        replies: list[Any] = []
        for row, observation in enumerate(self._observations.unstack(observations)):
            if replies:  # The state of one row must not answer for the next.
                self._clear()
            own_info = {"info": self._options["info"][row]} if "info" in self._options else {}
            reply = self._module(observation, **self._options | own_info)
            replies.append(_without_tensors(reply) if isinstance(reply, Plan) else self._head.copy_answer(reply))
        return replies if _has_plans(replies) else self._head.join_answers(replies)

    @torch.no_grad()
    def _call(self, observations: Any) -> Any:
        self._module.eval()
        return self._module(tensors_for(self._module, observations), **self._options)

    def _on_tensors(self, observations: Any) -> Any:
        before = None if self._input.reader else _random_state(self._module)
        results, rows = self._call(observations), length_of(observations)
        if _has_plans(replies := [results] if isinstance(results, Plan) else results):
            return [_without_tensors(reply) for reply in replies]
        runs = [named_arrays(results, rows)]
        if self._input.reader is None:
            # Calling it again would disturb a state, and only a module with several outputs offers a choice.
            draws = not (self.reset or torch.equal(before, _random_state(self._module)))  # type: ignore[arg-type]
            repeats = 0 if not draws else RUNS - 1 if len(runs[0]) > 1 else 1
            runs += [named_arrays(self._call(observations), rows) for _ in range(repeats)]
            self._input.reader = ActionReader(self._head.space, runs, self._output)
        return self._input.reader(runs[0])

    def _on_one_vector(self, observations: Any) -> Any:
        if self._input.joiner is None:
            first = next(each for each in self._module.modules() if isinstance(each, torch.nn.Linear))
            space, name = self._observations.space, type(self._module).__name__
            self._input.joiner = keys.Joiner(space, keys.fitting(name, space, first.in_features))
        return self._on_tensors(self._input.joiner(observations))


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
            self.__wrapped__(tensors_for(self._module, actions), **named)
