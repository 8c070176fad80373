"""Run an RLModule as RLlib's own environment runner does when it does not explore."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
import tree
from gymnasium import spaces
from ray.rllib.utils.spaces.space_utils import clip_action, get_base_struct_from_space, unsquash_action

from adapmen_ray import findings
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.formats.limits import Refusal
from adapmen_ray.experts.formats.rllib_connectors import ACTIONS, Connector, Pipeline, pipeline_of
from adapmen_ray.experts.model import input_width_of, misfit
from adapmen_ray.experts.per_copy import Memory, SteppingExpert
from adapmen_ray.spaces.description import check_fit
from adapmen_ray.spaces.nesting import follow, in_order_of, leaves_of, nest
from adapmen_ray.spaces.observations import Observations
from adapmen_ray.transfers import to_host

_FILTERS_LIMIT = 10  # By default a MeanStdFilter gives its module these bounds.


@dataclass(frozen=True)
class RllibPolicy:
    """An RllibPolicy is a module with its connectors. A checkpoint's module is built anew in each process."""

    name: str
    make_module: Callable[[], Any]
    input_width: int | None
    pipeline: Pipeline = field(default_factory=Pipeline)

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> "_RllibExpert":
        return _RllibExpert(self, observation_space, action_space)


def of_module(module: Any) -> RllibPolicy:
    if hasattr(module, "keys"):  # It is a MultiRLModule.
        if len(names := list(module.keys())) != 1:
            raise AdapMenError(
                f"The expert holds the modules {', '.join(names)}. Give one, as in module['{names[0]}']."
            )
        module = module[names[0]]
    return RllibPolicy(type(module).__name__, lambda: module, input_width_of(module.observation_space))


def of_algorithm(algorithm: Any) -> RllibPolicy:
    """Take the module and the connectors of a live Algorithm, and leave the rest of it behind."""
    name = type(algorithm).__name__
    if not algorithm.config.enable_rl_module_and_learner:
        raise AdapMenError(
            f"The expert {name} is on RLlib's old API stack. Give a function that calls its compute_single_action."
        )
    if (module := algorithm.get_module()) is None:
        raise AdapMenError(f"The expert {name} has no default module. Give one, as in algorithm.get_module(ID).")
    runner = getattr(algorithm, "env_runner", None)
    parts = dict(runner.get_checkpointable_components()) if runner else vars(algorithm)
    pipelines: Any = parts.get("env_to_module_connector"), parts.get("module_to_env_connector")
    if not all(pipelines):
        return of_module(module)
    connectors = [
        Connector(f"{type(each).__module__}.{type(each).__name__}", each.get_ctor_args_and_kwargs()[1], each.get_state)
        for pipeline in pipelines
        for each in pipeline.connectors
    ]
    space = pipelines[0].input_observation_space
    try:
        return RllibPolicy(
            name, lambda: module, input_width_of(space), pipeline_of(space, module.action_space, connectors)
        )
    except Refusal as refusal:
        raise AdapMenError(f"The expert {name} cannot be used: {refusal}") from None


class _RllibExpert(SteppingExpert):
    """This expert has `start_episode` only if it remembers, and `executed` only if it takes previous actions."""

    def __init__(
        self, policy: RllibPolicy, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]
    ) -> None:
        self._module = module = policy.make_module()
        self._name, self._pipeline = policy.name, policy.pipeline
        self._actions = get_base_struct_from_space(action_space)
        self._device = next(module.parameters(), torch.zeros(())).device
        known = policy.pipeline.observation_space  # The connectors were built on it. Keys that it lacks are ignored.
        is_bare, self._space = known is None, observation_space if known is None else known
        declared = SimpleNamespace(observation_space=known, action_space=module.action_space)
        check_fit(f"model {policy.name}", declared, in_order_of(observation_space, known, only=True), action_space)
        # A module that takes one vector got a Discrete or a Tuple through FlattenObservations.
        is_flattened = is_bare and policy.input_width and not isinstance(self._space, spaces.Box | spaces.Dict)
        self._flatten = Observations(self._space).encode if is_flattened else None
        self._first_state = to_host(module.get_initial_state())
        super().__init__(policy.pipeline.start | dict(tree.flatten_with_path(self._first_state)))
        try:
            example = Observations(observation_space).stack([observation_space.sample()])
            outputs = self._forward(example, self.new_memory(1))
        except (ValueError, TypeError, KeyError, IndexError, RuntimeError, AssertionError) as error:
            raise misfit(policy.name, observation_space, action_space, error) from error
        # A bare module that gives finished actions, as a student of ours does, is taken at its word.
        self._stretches = policy.pipeline.stretches_actions and not (is_bare and "actions" in outputs)
        if is_bare:
            self._warn_of_connectors(observation_space, action_space, "actions" in outputs)
        if (
            isinstance(action_space, spaces.Discrete)
            and hasattr(module, "af")
            and not (action_space.start or self.start)
        ):
            self.q = self._q
        if ACTIONS in self.start:
            self.executed = self._executed

    def _warn_of_connectors(self, space: spaces.Space[Any], action_space: spaces.Space[Any], is_finished: bool) -> None:
        own, doubts = self._module.observation_space, []
        if isinstance(own, spaces.Box) and isinstance(space, spaces.Box):
            is_alike = own.shape == space.shape and np.allclose([own.low, own.high], [space.low, space.high])
            may_be_filtered = (own.high == _FILTERS_LIMIT).all() and (own.low == -_FILTERS_LIMIT).all()
            if not is_alike or (may_be_filtered and not is_finished):
                doubts.append(f"Its observations are in {own}, so they may have passed through a filter.")
        boxes = [leaf for _, leaf in leaves_of(action_space) if isinstance(leaf, spaces.Box) and leaf.is_bounded()]
        if self._stretches and any((leaf.low != -1).any() or (leaf.high != 1).any() for leaf in boxes):
            doubts.append("Its actions are stretched from [-1, 1] to the bounds, which assumes normalize_actions=True.")
        if doubts:
            findings.warn(
                "rllib-connectors",
                f"{self._name} is a bare RLlib module, which does not show the connectors that it was trained with. "
                f"{' '.join(doubts)} Give the algorithm's checkpoint folder, or the Algorithm itself.",
            )

    def _executed(self, actions: np.ndarray, copies: np.ndarray) -> None:
        past, choices = self.memory_of(int(copies.max()) + 1)[ACTIONS], spaces.flatdim(self._module.action_space)
        past[copies] = np.hstack((past[copies, choices:], np.eye(choices)[actions]))

    def step(self, observations: Any, memory: Memory, copies: np.ndarray | None) -> Any:
        outputs = self._forward(observations, memory)
        if (actions := outputs.get("actions")) is None:
            distribution = self._module.get_inference_action_dist_cls().from_logits(outputs["action_dist_inputs"])
            actions = distribution.to_deterministic().sample()
        actions = to_host(actions)
        if self._stretches:
            return unsquash_action(actions, self._actions)
        return clip_action(actions, self._actions) if self._pipeline.clips_actions else actions

    def _q(self, observations: Any, actions: np.ndarray) -> np.ndarray:
        table = to_host(self._module.compute_q_values({"obs": self._inputs(observations, {})})["qf_preds"])
        return table[np.arange(len(actions)), actions]

    def _inputs(self, observations: Any, memory: Memory) -> Any:
        batch = nest(self._space, lambda path: np.asarray(follow(observations, path)))
        batch = self._flatten(batch) if self._flatten else batch
        for step in self._pipeline.steps:
            batch = step(batch, memory)
        return tree.map_structure(self._tensor, batch)

    def _tensor(self, values: np.ndarray) -> Any:
        if values.dtype == object:  # These are texts.
            return values
        is_numbers = values.dtype.kind == "f" or isinstance(self._module.observation_space, spaces.Box)
        return torch.tensor(values, dtype=torch.float32 if is_numbers else None, device=self._device)

    @torch.no_grad()
    def _forward(self, observations: Any, memory: Memory) -> dict[str, Any]:
        """Run the connectors and the module, and put what they remember into `memory`."""
        inputs = self._inputs(observations, memory)
        if not self._first_state:
            return self._module.forward_inference({"obs": inputs})
        state = tree.map_structure_with_path(lambda path, _: self._tensor(memory[path]), self._first_state)
        steps = tree.map_structure(lambda rows: rows[:, None], inputs)  # A stateful module's second axis is time.
        outputs = self._module.forward_inference({"obs": steps, "state_in": state})
        for path, rows in tree.flatten_with_path(to_host(outputs["state_out"])):
            memory[path][:] = rows
        wanted = {name: outputs[name] for name in ("actions", "action_dist_inputs") if name in outputs}
        return tree.map_structure(lambda rows: rows[:, 0], wanted)
