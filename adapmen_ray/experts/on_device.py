"""Run an expert that is only a network on a simulator's own tensors. Actors import torch only if they get here."""

import copy
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

from adapmen_ray.core.expert import TensorPolicy
from adapmen_ray.experts.layers import Layers
from adapmen_ray.transfers import to_device

if TYPE_CHECKING:
    import torch


def offers_tensor_policy(expert: Any) -> bool:
    return callable(getattr(expert, "_as_tensor_policy", None))


def tensor_policy_of(expert: Any, device: "torch.device") -> TensorPolicy | None:
    """Return the expert as a function of tensors, if it is one of the kinds that offer that."""
    return expert._as_tensor_policy(device) if offers_tensor_policy(expert) else None


def module_on(device: "torch.device", module: "torch.nn.Module") -> "torch.nn.Module":
    """Return the module, or a copy of it if it is on another device. The user's own is never moved."""
    is_there = all(each.device == device for each in (*module.parameters(), *module.buffers()))
    return module if is_there else copy.deepcopy(module).to(device)


def layers_on(device: "torch.device", layers: Layers) -> TensorPolicy | None:
    """Return a function that runs the layers on rows of numbers, or None if any is for images or for Atari's RAM."""
    if any(each.kind not in _operations() for each in layers):
        return None
    operands = to_device([each.arrays for each in layers], device)

    def run(values: "torch.Tensor") -> "torch.Tensor":
        for each, tensors in zip(layers, operands, strict=True):
            values = _operations()[each.kind](values, *tensors)
        return values

    return run


@cache
def _operations() -> dict[str, Callable[..., Any]]:
    """Return torch's form of each operation in layers.py that works on vectors."""
    import torch
    from torch.nn import functional

    def beta_mean(values: torch.Tensor) -> torch.Tensor:
        alpha, beta = (functional.softplus(values) + 1).chunk(2, 1)
        return (alpha - beta) / (alpha + beta)

    same_names = ("relu", "elu", "selu", "silu", "gelu", "softplus", "softsign", "mish", "tanh", "sigmoid")
    return {name: getattr(functional, name) for name in same_names} | {
        "dense": lambda values, weight, bias: torch.addmm(bias, values, weight),
        "standardize": lambda values, mean, scale: (values - mean) / scale,
        "normalize": lambda values: functional.layer_norm(values, values.shape[1:]),
        "rescale": lambda values, factor, offset: values * factor + offset,
        "clip": lambda values, low, high: values.maximum(low).minimum(high),
        "flatten": lambda values: values.flatten(1),
        "tanh_where": lambda values, mask: values.tanh().where(mask != 0, values),
        "first_half": lambda values: values[:, : values.shape[1] // 2],
        "beta_mean": beta_mean,
        "identity": lambda values: values,
        "leakyrelu": functional.leaky_relu,
    }
