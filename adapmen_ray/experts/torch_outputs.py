"""Turn whatever a torch module returns into named arrays."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import distributions

from adapmen_ray.experts.outputs import Outputs
from adapmen_ray.transfers import to_host


def named_arrays(result: Any, rows: int) -> Outputs:
    """Return each tensor that has a row for each observation, under its keys or positions, in the module's order.

    A distribution gives its deterministic action. If nothing has such rows, every tensor is returned.
    """
    found = to_host(named_tensors(result))
    if not found:
        raise TypeError(f"The module returned a {type(result).__name__}, which holds no tensor.")
    batches = {name: values for name, values in found.items() if values.shape[:1] == (rows,) and values.size}
    # A module may squeeze away a batch of one.
    return batches or {name: values[None] if rows == 1 else np.atleast_1d(values) for name, values in found.items()}


def named_tensors(result: Any) -> dict[str, torch.Tensor]:
    return {"/".join(path): tensor.detach().float() for path, tensor in _tensors_in(result, ())}


def _tensors_in(value: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], torch.Tensor]]:
    if isinstance(value, torch.Tensor):
        yield path, value
    elif (action := _deterministic(value)) is not None:
        yield from _tensors_in(action, (*path, "deterministic"))
    else:
        for key, part in _parts_of(value):
            yield from _tensors_in(part, (*path, str(key)))


def _parts_of(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return value._asdict().items()
    if isinstance(value, list | tuple):
        return enumerate(value)
    if callable(getattr(value, "items", None)):
        return value.items()
    return vars(value).items() if dataclasses.is_dataclass(value) else ()


def _deterministic(value: Any) -> Any:
    """Return the action that a distribution of torch, Stable-Baselines3 or RLlib gives in a test, or else None."""
    if isinstance(value, distributions.Distribution):
        return _centre_of(value)
    if hasattr(value, "to_deterministic"):
        return value.to_deterministic().sample()
    return value.mode() if hasattr(value, "proba_distribution") else None


def _centre_of(distribution: distributions.Distribution) -> torch.Tensor:
    match distribution:
        case distributions.Independent():
            return _centre_of(distribution.base_dist)
        case distributions.TransformedDistribution():
            centre = _centre_of(distribution.base_dist)
            for transform in distribution.transforms:
                centre = transform(centre)
            return centre
        case distributions.MixtureSameFamily():  # The mean of several good actions may be a bad one.
            centres, best = _centre_of(distribution.component_distribution), distribution.mixture_distribution.mode
            index = best.reshape(*best.shape, *[1] * (centres.ndim - best.ndim))
            return centres.take_along_dim(index, best.ndim).squeeze(best.ndim)
        case distributions.Bernoulli():
            return distribution.probs > 0.5
        case distributions.Beta() | distributions.Uniform():  # They may have no mode.
            return distribution.mean
    return distribution.mode
