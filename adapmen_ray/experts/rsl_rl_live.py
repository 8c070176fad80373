"""Run the live policies of rsl_rl 2 to 6, with a memory for each environment copy."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from adapmen_ray import findings
from adapmen_ray.core.expert import TensorPolicy
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.on_device import module_on
from adapmen_ray.experts.per_copy import Memory, SteppingExpert
from adapmen_ray.experts.torch_module import as_array, tensors_for

_UNUSED_MEMORIES = ("memory_c", "memory_t")  # Those of a critic, and of a student's teacher.


def adapt(expert: Any) -> "RslRlPolicy | None":
    """Take a runner, what its `get_inference_policy` returns, or a model. Return None for anything else."""
    if inspect.isfunction(expert):  # Version 2 wraps a normalised policy in a lambda that refers to the runner.
        expert = inspect.getclosurevars(expert).nonlocals.get("self")
    if hasattr(expert, "get_inference_policy"):
        policy = expert.get_inference_policy()
        if inspect.isfunction(policy):
            return RslRlPolicy(getattr(expert.alg, "policy", None) or expert.alg.actor_critic, expert.obs_normalizer)
        return adapt(policy)
    if inspect.ismethod(expert):
        return RslRlPolicy(expert.__self__) if expert.__name__ == "act_inference" else None
    if not isinstance(expert, torch.nn.Module):
        return None
    if hasattr(expert, "obs_groups"):
        return RslRlPolicy(expert)
    return RslRlPolicy(expert, may_lack_normalizer=True) if hasattr(expert, "act_inference") else None


@dataclass(frozen=True)
class RslRlPolicy:
    """An RslRlPolicy wraps one of rsl_rl's models. From version 3 it knows its observation groups."""

    model: Any
    normalizer: Any = None  # In version 2 the runner holds it.
    may_lack_normalizer: bool = False

    @property
    def name(self) -> str:
        return type(self.model).__name__

    @property
    def groups(self) -> list[str]:
        groups = getattr(self.model, "obs_groups", [])
        return [*(groups["policy"] if isinstance(groups, dict) else groups), *getattr(self.model, "obs_groups_2d", ())]

    @property
    def memories(self) -> list[Any]:
        return [
            module
            for name, module in self.model.named_modules()
            if isinstance(getattr(module, "rnn", None), torch.nn.RNNBase) and name not in _UNUSED_MEMORIES
        ]

    @property
    def input_width(self) -> int | None:
        if self.groups:
            return None
        if memories := self.memories:
            return memories[0].rnn.input_size
        return next((each.in_features for each in self.model.modules() if isinstance(each, torch.nn.Linear)), None)

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Any:
        groups = self.groups
        if isinstance(observation_space, spaces.Dict):
            if not groups:
                raise AdapMenError(f"The expert takes {self.input_width} numbers, and no keys fit. Set expert_keys.")
            if missing := [group for group in groups if group not in observation_space.spaces]:
                raise AdapMenError(
                    f"The expert reads the group '{missing[0]}', which the observation lacks. Set expert_keys."
                )
        if self.may_lack_normalizer:
            findings.warn(
                "model-statistics",
                f"In rsl_rl 2 the runner holds the normaliser, and this {self.name} comes without it. Give the runner, "
                "its get_inference_policy(), or the checkpoint.",
            )
        return _RslRlExpert(self)

    def on_device(self, device: torch.device) -> TensorPolicy:
        normalizer = self.normalizer and module_on(device, self.normalizer)
        moved, groups = replace(self, model=module_on(device, self.model), normalizer=normalizer), self.groups
        return lambda observations: moved.run(_inputs_from(observations, groups, torch.Tensor.float))

    @torch.no_grad()
    def run(self, inputs: Any) -> torch.Tensor:
        self.model.eval()  # In version 3, a student's `eval` returns None.
        if self.normalizer is not None:
            inputs = self.normalizer.eval()(inputs)
        return getattr(self.model, "act_inference", self.model)(inputs)


def _inputs_from(observations: Any, groups: list[str], to_float: Callable[[Any], Any]) -> Any:
    if isinstance(observations, dict):
        return {group: to_float(observations[group]) for group in groups}
    joined = to_float(observations)  # The model concatenates its groups, so the first may bring them all.
    return dict.fromkeys(groups, joined[:, :0]) | {groups[0]: joined} if groups else joined


class _RslRlExpert(SteppingExpert):
    """This expert lends each recurrent module the state of the copies for one step."""

    def __init__(self, policy: RslRlPolicy) -> None:
        self._policy, self._groups = policy, policy.groups
        rnns = {module: module.rnn for module in policy.memories}
        shapes = {module: (1 + (rnn.mode == "LSTM"), rnn.num_layers, rnn.hidden_size) for module, rnn in rnns.items()}
        super().__init__({module: np.zeros(shape) for module, shape in shapes.items()})
        if not rnns:
            self._as_tensor_policy = policy.on_device

    def step(self, observations: Any, memory: Memory, copies: np.ndarray | None) -> Any:
        inputs = _inputs_from(observations, self._groups, partial(np.asarray, dtype=np.float32))
        own = {}
        for module, rows in memory.items():
            states = tensors_for(module, tuple(np.moveaxis(rows, 0, 2).copy()))
            own[module] = _swap_state(module, states if len(states) == 2 else states[0])
        try:
            return as_array(self._policy.run(tensors_for(self._policy.model, inputs)))
        finally:  # The user may go on with the model.
            for module, rows in memory.items():
                state = _swap_state(module, own[module])
                np.moveaxis(rows, 0, 2)[:] = as_array(torch.stack(state) if isinstance(state, tuple) else state)


def _swap_state(module: Any, state: Any) -> Any:
    """Give a recurrent module this state, and return the one that it had."""
    name = "hidden_states" if hasattr(module, "hidden_states") else "hidden_state"
    before = getattr(module, name)
    setattr(module, name, state)
    return before
