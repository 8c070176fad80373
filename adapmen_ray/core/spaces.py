"""How the student sees an observation space and fills an action space."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space as batched
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from adapmen_ray.errors import AdapMenError

MIN_IMAGE_SIDE = 20  # The smallest frame that survives both convolutions.


class Observations:
    """Turns batches of observations into the student's input: uint8 images, or flat float32 vectors."""

    def __init__(self, space: spaces.Space[Any]) -> None:
        describe(space)
        self.space = space
        self.is_image = (
            isinstance(space, spaces.Box)
            and space.dtype == np.uint8
            and len(space.shape) == 3
            and sorted(space.shape)[1] >= MIN_IMAGE_SIDE
        )
        self.is_box = isinstance(space, spaces.Box)
        self.shape: tuple[int, ...] = tuple(space.shape or ()) if self.is_image else (spaces.flatdim(space),)
        self.channels_last = self.is_image and self.shape[2] < self.shape[0]
        self.dtype = np.dtype(np.uint8 if self.is_image else np.float32)

    def encode(self, batch: Any) -> np.ndarray:
        if self.is_box:
            return np.asarray(batch, self.dtype).reshape(-1, *self.shape)
        return np.array([spaces.flatten(self.space, one) for one in self.unstack(batch)], np.float32)

    def stack(self, observations: Sequence[Any]) -> Any:
        """A batch in the layout of Gymnasium's vector environments."""
        if self.is_box:
            return np.array(observations, self.space.dtype)
        return concatenate(self.space, observations, create_empty_array(self.space, len(observations)))

    def unstack(self, batch: Any) -> Any:
        return batch if isinstance(batch, np.ndarray) else iterate(batched(self.space), batch)

    def ranges(self) -> np.ndarray:
        flat = spaces.flatten_space(self.space)
        assert isinstance(flat, spaces.Box)
        return flat.high.astype(np.float64) - flat.low.astype(np.float64)


class DiscreteActions:
    """The network gives one logit for each action."""

    def __init__(self, space: spaces.Discrete) -> None:
        self.space = space
        self.size = int(space.n)
        self.start = int(space.start)
        self.shape: tuple[int, ...] = ()
        self.dtype = np.dtype(np.int64)

    def decode(self, outputs: np.ndarray) -> np.ndarray:
        indices = outputs.argmax(1)
        return indices + self.start if self.start else indices

    def targets(self, actions: np.ndarray) -> np.ndarray:
        return actions - self.start


class ContinuousActions:
    """The network works in [-1, 1] where the action is bounded, and in the action's own units elsewhere."""

    def __init__(self, space: spaces.Box) -> None:
        self.space = space
        self.shape = space.shape
        self.size = math.prod(space.shape)
        self.dtype = np.dtype(space.dtype)
        self.low, self.high = space.low.ravel(), space.high.ravel()
        self.bounded = (np.abs(self.low) < 1e30) & (np.abs(self.high) < 1e30) & (self.low < self.high)
        low, high = np.where(self.bounded, self.low, -1), np.where(self.bounded, self.high, 1)
        self.centre = ((high + low) / 2).astype(np.float32)
        self.half_range = ((high - low) / 2).astype(np.float32)

    def decode(self, outputs: np.ndarray) -> np.ndarray:
        actions = self.centre + self.half_range * np.where(self.bounded, np.tanh(outputs), outputs)
        return self.clip(actions)

    def clip(self, actions: np.ndarray) -> np.ndarray:
        flat = np.minimum(np.maximum(actions.reshape(-1, self.size), self.low), self.high)
        return flat.astype(self.dtype, copy=False).reshape(-1, *self.shape)

    def targets(self, actions: np.ndarray) -> np.ndarray:
        return ((actions.reshape(-1, self.size) - self.centre) / self.half_range).astype(np.float32, copy=False)


Actions = DiscreteActions | ContinuousActions


def actions_of(space: spaces.Space[Any]) -> Actions:
    if isinstance(space, spaces.Discrete):
        return DiscreteActions(space)
    if isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating):
        return ContinuousActions(space)
    raise AdapMenError(f"The action space {space} is not supported. Wrap it as a Discrete or a floating-point Box.")


def brief(space: spaces.Space[Any]) -> str:
    return f"Box{space.shape}" if isinstance(space, spaces.Box) else str(space)


def check_fit(who: str, policy: Any, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> None:
    """Refuse a policy that declares other spaces than the environment's."""
    for kind, actual in (("observation", observation_space), ("action", action_space)):
        declared = getattr(policy, f"{kind}_space", None)
        if declared is None or declared == actual:
            continue
        names = brief(declared), brief(actual)
        if isinstance(declared, spaces.Box) and isinstance(actual, spaces.Box) and declared.shape == actual.shape:
            # Observation bounds are revised between versions of an environment. Action bounds set the meaning.
            if kind == "observation" or np.allclose([declared.low, declared.high], [actual.low, actual.high]):
                continue
            names = str(declared), str(actual)
        raise AdapMenError(
            f"The {who} was made for the {kind} space {names[0]}, but the environment has {names[1]}. "
            "Check env, and that the two belong together."
        )


def describe(space: spaces.Space[Any]) -> dict[str, Any]:
    """A space as plain data, for files that must hold no pickle."""
    match space:
        case spaces.Box():
            low, high = (b.flat[0].item() if (b == b.flat[0]).all() else b.tolist() for b in (space.low, space.high))
            return {"type": "Box", "shape": list(space.shape), "dtype": str(space.dtype), "low": low, "high": high}
        case spaces.Discrete():
            return {"type": "Discrete", "n": int(space.n), "start": int(space.start)}
        case spaces.MultiDiscrete():
            return {"type": "MultiDiscrete", "nvec": space.nvec.tolist(), "start": space.start.tolist()}
        case spaces.MultiBinary():
            return {"type": "MultiBinary", "shape": list(space.shape)}
        case spaces.Dict():
            return {"type": "Dict", "spaces": [[key, describe(part)] for key, part in space.items()]}
        case spaces.Tuple():
            return {"type": "Tuple", "spaces": [describe(part) for part in space]}
    raise AdapMenError(
        f"The observation space {space} has no fixed size. Wrap it as a Box, a Discrete or a Dict of them."
    )


def rebuild(data: dict[str, Any]) -> spaces.Space[Any]:
    """The inverse of `describe`."""
    match data["type"]:
        case "Box":
            dtype = np.dtype(data["dtype"])
            low, high = (np.full(data["shape"], data[key], dtype) for key in ("low", "high"))
            return spaces.Box(low, high, dtype=dtype.type)
        case "Discrete":
            return spaces.Discrete(data["n"], start=data["start"])
        case "MultiDiscrete":
            return spaces.MultiDiscrete(data["nvec"], start=data["start"])
        case "MultiBinary":
            return spaces.MultiBinary(data["shape"])
        case "Dict":
            return spaces.Dict([(key, rebuild(part)) for key, part in data["spaces"]])
        case "Tuple":
            return spaces.Tuple([rebuild(part) for part in data["spaces"]])
    raise ValueError(f"unknown space {data['type']!r}")
