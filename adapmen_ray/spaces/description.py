"""Describe spaces in words and as plain data, and check whether a policy fits them."""

import string
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.nesting import leaves_of
from adapmen_ray.spaces.text import is_text

_LONGEST_TEXT = 10_000  # For a space of strings that states no limit.


def brief(space: spaces.Space[Any]) -> str:
    return f"Box{space.shape}" if isinstance(space, spaces.Box) else str(space)


def check_fit(who: str, policy: Any, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> None:
    """Refuse a policy that declares other spaces than the environment's. Key order and number type do not count."""
    for kind, actual in (("observation", observation_space), ("action", action_space)):
        declared = getattr(policy, f"{kind}_space", None)
        if declared is None or declared is actual:
            continue
        theirs, ours = dict(leaves_of(declared)), dict(leaves_of(actual))
        if theirs.keys() != ours.keys():
            raise _misfit(who, f"{kind} space", brief(declared), brief(actual))
        for path, leaf in ours.items():
            if not _means_the_same(theirs[path], leaf, kind):
                show = str if theirs[path].shape == leaf.shape else brief
                what = f"{kind} '{'/'.join(map(str, path))}' as" if path else f"{kind} space"
                raise _misfit(who, what, show(theirs[path]), show(leaf))


def _misfit(who: str, what: str, declared: str, actual: str) -> AdapMenError:
    return AdapMenError(
        f"The {who} was made for the {what} {declared}, but the environment has {actual}. "
        "Check env, and that the two belong together."
    )


def _means_the_same(declared: spaces.Space[Any], actual: spaces.Space[Any], kind: str) -> bool:
    if isinstance(declared, spaces.Box) and isinstance(actual, spaces.Box):
        if declared.shape != actual.shape:
            return False
        if kind == "action":
            return np.allclose([declared.low, declared.high], [actual.low, actual.high])
        # Observation bounds are revised between versions of an environment, so only a change of pixel units counts.
        return {brightest_of(declared), brightest_of(actual)} != {1, 255} or declared.dtype == actual.dtype
    if is_text(declared) and is_text(actual):
        return True
    if isinstance(declared, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
        return describe(declared) | {"dtype": None} == describe(actual) | {"dtype": None}
    return declared == actual


def brightest_of(space: spaces.Space[Any]) -> float | None:
    """Return the upper bound of a space that has the shape of a frame, or None for any other space."""
    return float(space.high.max()) if isinstance(space, spaces.Box) and len(space.shape) in (2, 3) else None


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
    if is_text(space):
        return {"type": "Text", "max_length": int(getattr(space, "max_length", _LONGEST_TEXT))}
    raise AdapMenError(
        f"The observation space {space} has no fixed size. Wrap it as a Box, a Discrete, a Text or a Dict of them."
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
        case "Text":
            return spaces.Text(data["max_length"], min_length=0, charset=string.printable)
        case "Dict":
            return spaces.Dict([(key, rebuild(part)) for key, part in data["spaces"]])
        case "Tuple":
            return spaces.Tuple([rebuild(part) for part in data["spaces"]])
    raise ValueError(f"unknown space {data['type']!r}")
