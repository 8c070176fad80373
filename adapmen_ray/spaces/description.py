"""Describe spaces in words and as plain data, and check whether a policy fits them."""

from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError


def brief(space: spaces.Space[Any]) -> str:
    return f"Box{space.shape}" if isinstance(space, spaces.Box) else str(space)


def check_fit(who: str, policy: Any, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> None:
    """Refuse a policy that declares other spaces than the environment's."""
    for kind, actual in (("observation", observation_space), ("action", action_space)):
        declared = getattr(policy, f"{kind}_space", None)
        if declared is None or declared == actual:
            continue
        if isinstance(actual, spaces.MultiBinary) and describe(declared) == describe(actual):
            continue  # Gymnasium holds MultiBinary(3) unequal to MultiBinary([3]).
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
    """Return a space as plain data, for files that must hold no pickle."""
    match space:
        case spaces.Box():
            low, high = (b.flat[0].item() if (b == b.flat[0]).all() else b.tolist() for b in (space.low, space.high))
            return {"type": "Box", "shape": list(space.shape), "dtype": str(space.dtype), "low": low, "high": high}
        case spaces.Discrete():
            return {"type": "Discrete", "n": int(space.n), "start": int(space.start)}
        case spaces.MultiDiscrete():
            counts = {"nvec": space.nvec.tolist(), "start": space.start.tolist()}
            return {"type": "MultiDiscrete", **counts, "dtype": str(space.dtype)}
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
    """Rebuild a space from the data that `describe` gave."""
    match data["type"]:
        case "Box":
            dtype = np.dtype(data["dtype"])
            low, high = (np.full(data["shape"], data[key], dtype) for key in ("low", "high"))
            return spaces.Box(low, high, dtype=dtype.type)
        case "Discrete":
            return spaces.Discrete(data["n"], start=data["start"])
        case "MultiDiscrete":
            return spaces.MultiDiscrete(data["nvec"], start=data["start"], dtype=data.get("dtype", "int64"))
        case "MultiBinary":
            shape = data["shape"]
            return spaces.MultiBinary(shape[0] if len(shape) == 1 else shape)
        case "Dict":
            return spaces.Dict([(key, rebuild(part)) for key, part in data["spaces"]])
        case "Tuple":
            return spaces.Tuple([rebuild(part) for part in data["spaces"]])
    raise ValueError(f"unknown space {data['type']!r}")
