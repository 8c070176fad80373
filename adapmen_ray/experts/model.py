"""This module holds a policy, a Q or both, as read from any model file, and the expert that runs them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from gymnasium import spaces

from adapmen_ray.core.expert import TensorPolicy, TensorQ
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.constant_inputs import ConstantInputs
from adapmen_ray.experts.on_device import layers_on
from adapmen_ray.experts.per_copy import Memory, SteppingExpert
from adapmen_ray.experts.recurrent import Cell
from adapmen_ray.spaces.description import brief, check_fit
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.heads.box import BoxHead
from adapmen_ray.spaces.layout import flat_tensor
from adapmen_ray.spaces.masks import masked
from adapmen_ray.spaces.nesting import in_order_of, leaves_of, parts_of
from adapmen_ray.spaces.observations import Observations
from adapmen_ray.students.layers import Layers, are_equal, layer, run, runner
from adapmen_ray.transfers import Array, as_type, namespace_of


@dataclass(frozen=True)
class Critic:
    """A Critic holds the layers of one Q network.

    For discrete actions, `head` gives a value for each action. Otherwise it takes the features followed by the action.
    """

    features: Layers
    head: Layers
    action: Layers = ()


@dataclass(frozen=True)
class Model:
    """A Model holds the layers of an expert that is not yet bound to an environment."""

    name: str
    observation_space: spaces.Space[Any] | None  # None where the file does not say.
    action_space: spaces.Space[Any] | None
    policy: Layers | None = None  # Gives a score for each discrete action, or the continuous action.
    critics: tuple[Critic, ...] = ()  # Q is their sum.
    greedy: bool = False  # The policy is the argmax of Q.
    library: Literal["sb3", "cleanrl"] | None = None  # Whose Atari wrappers it expects.
    game: str | None = None  # The Atari ROM, where the file says.
    takes_masks: bool = False  # It chooses among the actions that the environment's `action_masks()` allows.
    constants: ConstantInputs | None = None
    ignores_start: bool = False  # Its library sends out a choice's index, wherever the space says that choices start.
    clips_actions: bool = True  # Where its library does not, the run's checks see actions beyond the bounds.
    branches: dict[str, Layers] | None = None  # For each key of a Dict. Their joined results are the input of the rest.
    before_cells: Layers = ()
    cells: tuple[Cell, ...] = ()  # They come before the policy. Such a model has no Q, which would need its own memory.

    @property
    def input_width(self) -> int | None:
        return input_width_of(self.observation_space)

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> "ModelExpert":
        return ModelExpert(self, observation_space, action_space)


def input_width_of(space: spaces.Space[Any] | None) -> int | None:
    """Return the width of a space that is one vector, or None for any other space."""
    return space.shape[0] if isinstance(space, spaces.Box) and len(space.shape) == 1 else None


def from_zero(space: spaces.Space[Any]) -> spaces.Space[Any]:
    """Return the space as a library that ignores `start` sees it."""
    if isinstance(space, spaces.Discrete) and space.start:
        return spaces.Discrete(int(space.n))
    if isinstance(space, spaces.MultiDiscrete) and space.start.any():
        return spaces.MultiDiscrete(space.nvec, str(space.dtype))
    return space


class Intake:
    """An Intake converts the environment's observations into the input of a model's first layer."""

    def __init__(self, declared: Any, actual: spaces.Space[Any], branches: dict[str, Layers] | None = None) -> None:
        actual = in_order_of(actual, declared, only=True)
        self.observations, self.space = Observations(actual), actual  # `space` is what the model will be given.
        self.layers: Layers = ()
        self._branches = {}
        if branches and branches.keys() == (parts := dict(parts_of(actual))).keys():
            self._branches = {key: (Intake(declared[key], parts[key]), runner(each)) for key, each in branches.items()}
            self.space = spaces.Dict([(key, intake.space) for key, (intake, _) in self._branches.items()])
        shape = actual.shape or ()
        if len(shape) == 3 and declared and declared.shape != shape and declared.shape == (shape[2], *shape[:2]):
            self.layers = (layer("channels_first"),)  # Stable-Baselines3 transposes images before its policy.
            self.space = declared
        elif (
            isinstance(declared, spaces.Box)
            and declared.shape == self.observations.shape
            and not self.observations.is_box
        ):
            self.space = declared  # It was trained on the flattened observation.

    def __call__(self, observations: Any) -> np.ndarray:
        if self.observations.is_box:
            return run(self.layers, np.asarray(observations, np.float32))
        if self._branches:
            parts = [branch(intake(observations[key])) for key, (intake, branch) in self._branches.items()]
            return np.concatenate(parts, 1)
        return self.observations.encode(observations)

    def of_tensors(self, observations: Any) -> Array:
        return flat_tensor(observations, [path for path, _ in leaves_of(self.observations.space)])


class ModelExpert(SteppingExpert):
    """A ModelExpert runs a Model on one environment's spaces. It has `act` and `q` only if the model has them."""

    def __init__(self, model: Model, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> None:
        self._model, self._head = model, head_for(from_zero(action_space) if model.ignores_start else action_space)
        is_shifted = self._head.space != action_space  # Then its Q does not cover the environment's actions.
        self._inputs = Intake(model.observation_space, observation_space, model.branches)
        check_fit(f"model {model.name}", model, self._inputs.space, action_space)
        self._before_cells, self._policy = runner(model.before_cells), runner(model.policy or ())
        self._critics = [tuple(map(runner, vars(critic).values())) for critic in model.critics]
        self._critics_share_inputs = all(
            are_equal(one.features, other.features) and are_equal(one.action, other.action)
            for one, other in pairwise(model.critics)
        )
        if model.policy is not None or model.greedy:
            starts = {index: cell.start for index, cell in enumerate(model.cells)}
            super().__init__(starts, self._head if model.takes_masks else None)
        if model.critics and not is_shifted:
            self.q = self._q
        if model.greedy and not is_shifted:
            self.greedy_values = self.values
        if hasattr(self, "act") and not (model.constants or model.branches or model.cells):
            self._as_tensor_policy = self._policy_on
        if hasattr(self, "q") and not model.branches:
            self._as_tensor_q = self._q_on
        self._try_once()

    def policy_layers(self) -> Layers:
        """Return the policy's layers, for observations in the form that this environment gives."""
        return self._inputs.layers + (self._model.policy or ())

    def _policy_on(self, device: Any) -> TensorPolicy | None:
        layers, head = self.policy_layers(), self._head
        if self._model.policy is None:
            values = self._q_on(device)
            return values and (lambda observations: values(observations, None))
        if self._model.clips_actions and isinstance(head, BoxHead):
            layers += (layer("clip", head.low, head.high),)
        network = layers_on(device, layers)
        return network and (lambda observations: network(self._inputs.of_tensors(observations)))

    def _q_on(self, device: Any) -> TensorQ | None:
        critics = [tuple(layers_on(device, each) for each in vars(critic).values()) for critic in self._model.critics]
        if self._inputs.layers or not all(map(all, critics)):
            return None
        return lambda observations, actions: self._sum_of(critics, self._inputs.of_tensors(observations), actions)

    def step(self, observations: Any, memory: Memory, copies: np.ndarray | None) -> Any:
        model, head = self._model, self._head
        if model.constants:
            model.constants.watch(model.name, self._inputs(observations))
        outputs = masked(self._policy_outputs(observations, memory), self.masks_of(observations, copies))
        if not model.clips_actions and isinstance(head, BoxHead):
            return outputs.reshape(-1, *head.shape)
        return head.unpack(head.from_policy(outputs))

    def _policy_outputs(self, observations: Any, memory: Memory) -> np.ndarray:
        if self._model.policy is None:
            return self.values(observations)
        values = self._before_cells(self._inputs(observations))
        for index, cell in enumerate(self._model.cells):
            values = cell.step(values, memory[index])
        return self._policy(values)

    def values(self, observations: Any) -> Any:
        """Return the Q of every discrete action, with a row for each observation."""
        return self._sum_of(self._critics, self._inputs(observations), None)

    def _q(self, observations: Any, actions: np.ndarray) -> Any:
        if self._head.has_q_table:
            return self.values(observations)[np.arange(len(actions)), self._head.targets(actions)]
        return self._sum_of(self._critics, self._inputs(observations), np.asarray(actions))

    def _sum_of(self, critics: list[Any], inputs: Array, actions: Array) -> Array:
        """Return the value of these actions, or with None that of every discrete one."""
        if actions is None:
            return sum(head(features(inputs)) for features, head, _ in critics)
        total, joined, actions = 0, None, as_type(actions, np.float32).reshape(len(actions), -1)
        for features, head, action in critics:
            if joined is None or not self._critics_share_inputs:
                joined = namespace_of(inputs).concat((features(inputs), action(actions)), axis=1)
            total = total + head(joined)[:, 0]
        return total

    @np.errstate(all="ignore")  # A space may have the largest floats as its bounds.
    def _try_once(self) -> None:
        space, actions = self._inputs.observations.space, self._head
        batch = self._inputs.observations.stack([space.sample()])
        try:
            sizes = [self._policy_outputs(batch, self.new_memory(1)).shape] if hasattr(self, "act") else []
            if self._model.critics and actions.has_q_table:
                sizes.append(self.values(batch).shape)
            elif self._model.critics:
                self._q(batch, np.zeros((1, actions.size)))
            if any(size != (1, actions.size) for size in sizes):
                raise ValueError(f"it has {sizes[0][-1]} outputs")
        except (ValueError, TypeError, IndexError, RuntimeError) as error:
            raise misfit(self._model.name, space, actions.space, error) from None


def misfit(name: str, observations: spaces.Space[Any], actions: spaces.Space[Any], cause: Exception) -> AdapMenError:
    return AdapMenError(
        f"The model {name} does not fit observations in {brief(observations)} and actions in {brief(actions)} "
        f"({' '.join(str(cause).split())[:200]}). Check env, and that the two belong together."
    )
