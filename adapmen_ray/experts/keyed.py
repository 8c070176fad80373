"""A model with layers of its own for each key of a Dict observation, as Stable-Baselines3's MultiInputPolicy has."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts import keys
from adapmen_ray.experts.layers import Layers, run
from adapmen_ray.experts.model import Intake, Model
from adapmen_ray.experts.recurrent import RecurrentModel
from adapmen_ray.spaces.description import brief


@dataclass(frozen=True)
class KeyedModel:
    """A KeyedModel has a branch of layers for each key of a Dict, as Stable-Baselines3's MultiInputPolicy has.

    `rest` takes the concatenated results of the branches.
    """

    rest: Model | RecurrentModel
    space: spaces.Dict
    branches: dict[str, Layers]

    def bind(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Any:
        joiner = _Branches(self, observation_space)
        return keys.behind(joiner, self.rest.bind(joiner.space, action_space))


class _Branches(keys.Joiner):
    """This joiner runs each key through its branch first. Keys that the model never had are ignored."""

    def __init__(self, model: KeyedModel, space: spaces.Space[Any]) -> None:
        parts = space.spaces if isinstance(space, spaces.Dict) else {}
        intakes = {key: Intake(model.space[key], parts[key]) for key in model.branches if key in parts}
        for key, declared in model.space.items():
            if key not in intakes or intakes[key].space.shape != declared.shape:
                raise AdapMenError(
                    f"The model {model.rest.name} needs '{key}' as a {brief(declared)} in its observation, and the "
                    f"environment has {brief(parts.get(key, space))}. Check env."
                )
        super().__init__(space, list(intakes))
        self._branches = [(key, intakes[key], layers) for key, layers in model.branches.items()]
        self.space = spaces.Box(-np.inf, np.inf, self.one(space.sample()).shape)

    def __call__(self, batch: Any) -> np.ndarray:
        return np.concatenate([run(layers, intake(batch[key])) for key, intake, layers in self._branches], 1)
