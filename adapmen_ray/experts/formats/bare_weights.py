"""Make a policy of a file that holds its weights but not its activations, as those of rsl_rl and skrl do."""

from dataclasses import dataclass, replace
from typing import Any

from gymnasium import spaces

from adapmen_ray import findings
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts import outputs
from adapmen_ray.experts.model import Critic, Model
from adapmen_ray.experts.recurrent import Cell
from adapmen_ray.spaces.observations import width_of
from adapmen_ray.students.layers import ACTIVATIONS, Layer, Layers, layer

ACTIVATION = Layer("activation")  # It stands where the unnamed activation goes.
_OTHER_NAMES = {"crelu": "elu", "lrelu": "leakyrelu", "leaky_relu": "leakyrelu", "swish": "silu"}
KNOWN_ACTIVATIONS = {name: name for name in (*ACTIVATIONS, "identity")} | _OTHER_NAMES
_CHOICES = ", ".join(KNOWN_ACTIVATIONS)


@dataclass(frozen=True)
class BareWeights:
    """BareWeights holds a policy's layers, with gaps that the user's settings fill before it is bound."""

    name: str
    normalizer: Layers
    cells: tuple[Cell, ...]
    body: Layers  # It has ACTIVATION among its layers.
    activation: str | None = None
    output: str | None = None  # A value of `expert_output`.
    ending: Layers = ()  # What the file says comes after that.
    rival_output: str | None = None  # A value of `expert_output` that is as likely as `linear`.
    groups: tuple[str, ...] | None = None  # The keys that it takes, in order, where the file says.
    sorts_keys: bool = False  # Its library joins all the keys of a Dict in alphabetical order.
    may_give_spread: bool = False  # The file has no deviations apart, so they may follow the means.
    is_a_q: bool = False
    curriculum_step: int | None = None  # How far the task's curriculum had got when the file was saved.

    @property
    def input_width(self) -> int:
        return self.cells[0].weight_ih.shape[1] if self.cells else len(self.body[0].arrays[0])

    @property
    def _has_gaps(self) -> bool:
        return any(each.kind == ACTIVATION.kind for each in self.body)

    def keys_in(self, space: spaces.Dict) -> tuple[str, ...] | None:
        """Return the keys that it takes, in order, or None where that is not known."""
        is_flat = not any(isinstance(part, spaces.Dict) for part in space.values())
        if self.sorts_keys and is_flat and width_of(space) == self.input_width:
            return tuple(sorted(space))
        return self.groups if self.groups and set(self.groups) <= set(space) else None

    def with_activation(self, name: str | None) -> "BareWeights":
        if name is None and self.activation is None and self._has_gaps:
            findings.warn(
                "guessed-activation",
                f"{self.name} does not name its activation, so elu is assumed. Set expert_activation.",
            )
        name = name or self.activation or "elu"
        if (kind := KNOWN_ACTIVATIONS.get(name.lower())) is None:
            raise AdapMenError(f"The activation {name} is not known. Set expert_activation to one of {_CHOICES}.")
        return replace(self, body=tuple(layer(kind) if each.kind == ACTIVATION.kind else each for each in self.body))

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Any:
        if self._has_gaps:
            return self.with_activation(None).bind(observation_space, action_space)
        before, after = (layer("flatten"), *self.normalizer), self.body + self._to_actions(action_space)
        model = Model(self.name, None, None, before + after, ignores_start=True, clips_actions=False)
        if self.cells:
            model = replace(model, before_cells=before, cells=self.cells, policy=after)
        elif self.is_a_q:
            model = replace(model, policy=None, critics=(Critic(before, after),), greedy=True)
        return model.bind(observation_space, action_space)

    def _to_actions(self, space: spaces.Space[Any]) -> Layers:
        if not isinstance(space, spaces.Box):
            return ()
        width = next(len(each.arrays[1]) for each in reversed(self.body) if each.kind == "dense")
        has_spread = self.may_give_spread and width == 2 * spaces.flatdim(space)
        if self.output is None and self.rival_output and (has_spread or self.rival_output != "beta"):
            outputs.warn_of_a_guess(self.name, self.rival_output)
        return outputs.to_actions(self.output, space, has_spread) + self.ending
