"""Rebuild the spaces of a Stable-Baselines3 zip from the readable fields that lie beside its pickled ones."""

import re
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.experts.formats.limits import Refusal

WAY_OUT = "Export it to ONNX, or hand the live model to AdapMenConfig.expert()."
_PART = re.compile(r"'([^']*)'[:,] (Box|Discrete|MultiDiscrete|MultiBinary|Dict|Tuple)\(")


def _numbers(value: Any) -> np.ndarray:
    """Return the numbers in a JSON value, or in the text that NumPy prints."""
    return np.array(re.findall(r"[-+]?(?:inf|\d+\.?\d*(?:e[-+]?\d+)?)", str(value)), float)


def _integers(value: Any) -> tuple[int, ...]:
    return tuple(int(each) for each in _numbers(value))


def read_space(fields: dict[str, Any], with_bounds: bool = False) -> spaces.Space[Any]:
    match fields[":type:"].rpartition(".")[2].rstrip("'>"):
        case "Discrete":
            return spaces.Discrete(int(fields["n"]), start=int(fields.get("start", 0)))
        case "MultiDiscrete":
            return spaces.MultiDiscrete(
                list(_integers(fields["nvec"])), start=list(_integers(fields.get("start"))) or None
            )
        case "MultiBinary":
            return _switches(fields["n"])
        case "Dict":
            return _dict(str(fields["spaces"]))
        case "Box":
            shape = _integers(fields.get("_shape", fields.get("shape")))
            if not with_bounds:
                return _box(shape, fields["dtype"], fields["high"])
            low, high = (_numbers(fields[name]).reshape(shape).astype(np.float32) for name in ("low", "high"))
            return spaces.Box(low, high)
        case kind:
            raise Refusal(f"it has a {kind} space, which is not read. {WAY_OUT}")


def _switches(text: Any) -> spaces.MultiBinary:
    shape = _integers(text)
    return spaces.MultiBinary(shape[0] if len(shape) == 1 else shape)


def _box(shape: tuple[int, ...], dtype: str, high: Any) -> spaces.Box:
    is_image = dtype == "uint8" and len(shape) == 3 and set(_numbers(high)) == {255}
    return spaces.Box(0, 255, shape, np.uint8) if is_image else spaces.Box(-np.inf, np.inf, shape)


def _dict(text: str) -> spaces.Dict:
    """Rebuild a Dict space from the printed form of its parts."""
    _, *pieces = _PART.split(text)
    parts: list[tuple[str, spaces.Space[Any]]] = []
    for key, kind, rest in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True):
        inside = rest.partition(")")[0]
        if kind == "Box" and (box := re.search(r"([^,]*), \(([\d, ]*)\), (\w+)\)", rest)):
            parts.append((key, _box(_integers(box[2]), box[3], box[1])))
        elif kind == "Discrete":
            parts.append((key, spaces.Discrete(_integers(inside)[0])))
        elif kind == "MultiDiscrete":
            parts.append((key, spaces.MultiDiscrete(list(_integers(inside)))))
        elif kind == "MultiBinary":
            parts.append((key, _switches(inside)))
        else:
            raise Refusal(f"its observation's '{key}' is a {kind}, which is not read. {WAY_OUT}")
    return spaces.Dict(parts)
