"""Run an RLModule as RLlib's own environment runner does when it does not explore."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
import tree
from gymnasium import spaces
from ray.rllib.utils.spaces.space_utils import clip_action, get_base_struct_from_space, unsquash_action

from adapmen_ray import findings
from adapmen_ray.core.messages import length_of
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.formats.limits import Refusal
from adapmen_ray.experts.formats.rllib_connectors import ACTIONS, Connector, Memory, Pipeline, layout_of, pipeline_of
from adapmen_ray.experts.model import input_width_of, misfit
from adapmen_ray.spaces.description import check_fit
from adapmen_ray.spaces.nesting import follow, in_order_of, leaves_of, nest
from adapmen_ray.spaces.observations import Observations

_STATE = "state"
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
    if runner := getattr(algorithm, "env_runner", None):
        parts = dict(runner.get_checkpointable_components())
        pipelines = parts["env_to_module_connector"], parts["module_to_env_connector"]
    else:
        pipelines = (
            getattr(algorithm, "env_to_module_connector", None),
            getattr(algorithm, "module_to_env_connector", None),
        )
    if not all(pipelines):
        return of_module(module)
    connectors = [
        Connector(f"{type(each).__module__}.{type(each).__name__}", each.get_ctor_args_and_kwargs()[1], each.get_state)
        for pipeline in pipelines
        for each in pipeline.connectors
    ]
    space = pipelines[0].input_observation_space
    try:
        return RllibPolicy(name, lambda: module, input_width_of(space), pipeline_of(space, connectors))
    except Refusal as refusal:
        raise AdapMenError(f"The expert {name} cannot be used: {refusal}") from None


class _RllibExpert:
    """This expert has `start_episode` only if it remembers, and `executed` only if it takes previous actions."""

    def __init__(
        self, policy: RllibPolicy, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]
    ) -> None:
        self._module = module = policy.make_module()
        self._name, self._pipeline, self._actions = (
            policy.name,
            policy.pipeline,
            get_base_struct_from_space(action_space),
        )
        self._device = next(module.parameters(), torch.zeros(())).device
        self._is_bare = policy.pipeline.observation_space is None
        self._space = space = observation_space if self._is_bare else self._checked(observation_space, action_space)
        check_fit(f"model {policy.name}", _Spaces(None, module.action_space), observation_space, action_space)
        # A module that takes one vector got a Discrete or a Tuple through FlattenObservations.
        is_flattened = self._is_bare and policy.input_width and not isinstance(space, spaces.Box | spaces.Dict)
        self._flatten = Observations(space).encode if is_flattened else None
        self._start: Memory = {}
        self._layouts = [layout_of(space)]
        for step in policy.pipeline.steps:
            self._layouts.append(step.prepare(self._layouts[-1], action_space, self._start))
        if state := module.get_initial_state():
            self._start[_STATE] = tree.map_structure(_as_array, state)
        self._memory = tree.map_structure(lambda start: start[None][:0], self._start)
        try:
            example = Observations(observation_space).stack([observation_space.sample()])
            outputs = self._forward(example, tree.map_structure(lambda start: start[None], self._start))
        except (ValueError, TypeError, KeyError, IndexError, RuntimeError, AssertionError) as error:
            raise misfit(policy.name, observation_space, action_space, error) from error
        # A bare module that gives finished actions, as a student of ours does, is taken at its word.
        self._stretches = policy.pipeline.stretches_actions and not (self._is_bare and "actions" in outputs)
        if self._is_bare:
            self._warn_of_connectors(observation_space, action_space, "actions" in outputs)
        if self._start:
            self.start_episode = self._start_episode
        elif isinstance(action_space, spaces.Discrete) and not action_space.start and hasattr(module, "af"):
            self.q = self._q
        if ACTIONS in self._start:
            self.executed = self._executed

    def _checked(self, actual: spaces.Space[Any], action_space: spaces.Space[Any]) -> spaces.Space[Any]:
        """Return the space on which the connectors were built. Keys that it lacks are ignored."""
        declared = self._pipeline.observation_space
        assert declared is not None
        actual = in_order_of(actual, declared, only=True)
        check_fit(f"model {self._name}", _Spaces(declared, None), actual, action_space)
        return declared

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

    def _make_room(self, count: int) -> None:
        def grown(rows: np.ndarray, start: np.ndarray) -> np.ndarray:
            more = count - len(rows)
            return np.concatenate((rows, np.repeat(start[None], max(more, len(rows)), 0))) if more > 0 else rows

        self._memory = tree.map_structure(grown, self._memory, self._start)

    def _start_episode(self, index: int, env: Any) -> None:
        self._make_room(index + 1)
        tree.map_structure(lambda rows, start: rows.__setitem__(index, start), self._memory, self._start)

    def _executed(self, actions: np.ndarray, copies: np.ndarray) -> None:
        self._make_room(int(copies.max()) + 1)
        past = self._memory[ACTIONS]
        past[copies] = np.concatenate((past[copies, 1:], np.eye(past.shape[2])[actions][:, None]), 1)

    def act(self, observations: Any) -> Any:
        count = length_of(observations)
        self._make_room(count)
        memory = tree.map_structure(lambda rows: rows[:count], self._memory)
        outputs = self._forward(observations, memory)
        tree.map_structure(lambda rows, new: rows.__setitem__(slice(count), new), self._memory, memory)
        if (actions := outputs.get("actions")) is None:
            distribution = self._module.get_inference_action_dist_cls().from_logits(outputs["action_dist_inputs"])
            actions = distribution.to_deterministic().sample()
        actions = tree.map_structure(_as_array, actions)
        if self._stretches:
            return unsquash_action(actions, self._actions)
        return clip_action(actions, self._actions) if self._pipeline.clips_actions else actions

    def _q(self, observations: Any, actions: np.ndarray) -> np.ndarray:
        table = _as_array(self._module.compute_q_values({"obs": self._inputs(observations, {})})["qf_preds"])
        return table[np.arange(len(actions)), actions]

    def _inputs(self, observations: Any, memory: Memory) -> Any:
        batch = nest(self._space, lambda path: np.asarray(follow(observations, path)))
        batch = self._flatten(batch) if self._flatten else batch
        for step, layout in zip(self._pipeline.steps, self._layouts, strict=False):
            batch = step(batch, layout, memory)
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
        if _STATE not in memory:
            return self._module.forward_inference({"obs": inputs})
        state = tree.map_structure(lambda rows: torch.tensor(rows, device=self._device), memory[_STATE])
        steps = tree.map_structure(lambda rows: rows[:, None], inputs)  # A stateful module's second axis is time.
        outputs = self._module.forward_inference({"obs": steps, "state_in": state})
        memory[_STATE] = tree.map_structure(_as_array, outputs["state_out"])
        wanted = {name: outputs[name] for name in ("actions", "action_dist_inputs") if name in outputs}
        return tree.map_structure(lambda rows: rows[:, 0], wanted)


@dataclass(frozen=True)
class _Spaces:
    """These are the spaces that a module declares, for `check_fit`."""

    observation_space: spaces.Space[Any] | None
    action_space: spaces.Space[Any] | None


def _as_array(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)
