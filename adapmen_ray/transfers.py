"""Let the same code work on NumPy's arrays and on torch's tensors, and move them between the host and a device.

Each copy makes the host wait for a GPU, so many travel as one.
"""

import sys
from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import torch

Array = Any  # An array on the host, or a tensor on a simulator's device.


def namespace_of(values: Array) -> Any:
    """Return the functions of the Array API for this kind of array."""
    if type(values) is np.ndarray:  # The lookup would take as long as the work on a single row.
        return np
    from array_api_compat import array_namespace

    return array_namespace(values)


def as_type(values: Array, dtype: Any) -> Array:
    """Convert an array or a tensor to one of NumPy's types."""
    if isinstance(values, np.ndarray):
        return values.astype(dtype, copy=False)
    return values.to(getattr(sys.modules["torch"], np.dtype(dtype).name))


def beside(values: Array, like: Array) -> Array:
    """Return the values in the place where `like` is, which is the host or a device."""
    if isinstance(like, np.ndarray):
        return values if isinstance(values, np.ndarray) else to_host(values)
    return to_device(values, like.device) if isinstance(values, np.ndarray) else values


def is_tensor(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def to_host(values: Any) -> Any:
    """Replace each tensor in nested dicts, lists and tuples by an array. One on the CPU shares its memory."""
    return _converted(values, is_tensor, _download)


def to_device(values: Any, device: "torch.device") -> Any:
    """Replace each array in nested dicts, lists and tuples by a tensor. One on the CPU may share its memory."""
    return _converted(values, lambda value: isinstance(value, np.ndarray), lambda arrays: _upload(arrays, device))


def constant(values: np.ndarray, like: Array) -> Array:
    """Return a small vector to broadcast against `like`. It is sent to a device only once."""
    if isinstance(like, np.ndarray):
        return values
    import torch

    if torch.jit.is_tracing() or torch.compiler.is_compiling():  # Their tensors must not be kept.
        return like.new_tensor(values)
    return _kept_on_device(values.tobytes(), values.dtype, like.dtype, like.device)


@lru_cache(256)
def _kept_on_device(data: bytes, source: np.dtype[Any], dtype: "torch.dtype", device: "torch.device") -> "torch.Tensor":
    import torch

    values = np.frombuffer(data, source)
    with torch.inference_mode(False):  # A gradient may pass through it later.
        # Torch broadcasts one number several times as quickly as a short row.
        return torch.tensor(values[:1] if (values == values[0]).all() else values, dtype=dtype).to(device)


def _converted(values: Any, is_wanted: Callable[[Any], bool], convert: Callable[[list[Any]], list[Any]]) -> Any:
    leaves: list[Any] = []
    _map(leaves.append, values)
    wanted = list(filter(is_wanted, leaves))
    results = iter(convert(wanted) if wanted else ())
    return _map(lambda leaf: next(results) if is_wanted(leaf) else leaf, values)


def _map(function: Callable[[Any], Any], values: Any) -> Any:
    if isinstance(values, dict):
        return {key: _map(function, part) for key, part in values.items()}
    if isinstance(values, list | tuple):
        return getattr(values, "_make", type(values))([_map(function, part) for part in values])
    return function(values)


def _download(tensors: list["torch.Tensor"]) -> list[np.ndarray]:
    import torch

    tensors = [each.detach().float() if each.dtype == torch.bfloat16 else each.detach() for each in tensors]
    for device in {each.device for each in tensors if each.device.type != "cpu"}:
        for place, moved in _move_together(tensors, device, torch.device("cpu")):
            tensors[place] = moved
    return [each.numpy() for each in tensors]


def _upload(arrays: list[np.ndarray], device: "torch.device") -> list["torch.Tensor"]:
    import torch

    # Ray's object store gives read-only arrays, which torch will not share.
    tensors = [torch.from_numpy(np.require(each, requirements=("C", "W"))) for each in arrays]
    if device.type != "cpu":
        for place, moved in _move_together(tensors, torch.device("cpu"), device):
            tensors[place] = moved
    return tensors


def _move_together(
    tensors: list["torch.Tensor"], source: "torch.device", target: "torch.device"
) -> list[tuple[int, "torch.Tensor"]]:
    """Move those of the tensors that are on `source` as one run of bytes. Return each with its place in the list."""
    import torch

    places = [place for place, each in enumerate(tensors) if each.device == source]
    places.sort(key=lambda place: -tensors[place].element_size())  # Every part then starts at a multiple of its own.
    parts = [_bytes_of(tensors[place]) for place in places]
    moved = (parts[0] if len(parts) == 1 else torch.cat(parts)).to(target).split([len(part) for part in parts])
    return [
        (place, part.view(tensors[place].dtype).reshape(tensors[place].shape))
        for place, part in zip(places, moved, strict=True)
    ]


def _bytes_of(tensor: "torch.Tensor") -> "torch.Tensor":
    import torch

    flat = tensor.reshape(-1)
    # A tensor of one or no numbers counts as contiguous with any stride, and could not be seen as bytes.
    return (flat if flat.stride() == (1,) else flat.new_empty(len(flat)).copy_(flat)).view(torch.uint8)
