"""Run an expert that is only a network on a simulator's own tensors. Actors import torch only if they get here."""

import copy
from typing import TYPE_CHECKING, Any

from adapmen_ray.core.expert import TensorPolicy, TensorQ
from adapmen_ray.students.layers import OPERATIONS, Layers, runner
from adapmen_ray.transfers import to_device

if TYPE_CHECKING:
    import torch

_ON_HOST_ONLY = {"convolution", "mix_channels", "channels_first", "to_float", "ram_features"}
_IN_TORCH_TOO = ("relu", "elu", "selu", "silu", "gelu", "softplus", "softsign", "mish", "tanh", "sigmoid")


def offers_tensor_policy(expert: Any) -> bool:
    return callable(getattr(expert, "_as_tensor_policy", None))


def tensor_policy_of(expert: Any, device: "torch.device") -> TensorPolicy | None:
    """Return the expert as a function of tensors, if it is one of the kinds that offer that."""
    return expert._as_tensor_policy(device) if offers_tensor_policy(expert) else None


def tensor_q_of(expert: Any, device: "torch.device") -> TensorQ | None:
    return expert._as_tensor_q(device) if hasattr(expert, "_as_tensor_q") else None


def module_on(device: "torch.device", module: "torch.nn.Module") -> "torch.nn.Module":
    """Return the module, or a copy of it if it is on another device. The user's own is never moved."""
    is_there = all(each.device == device for each in (*module.parameters(), *module.buffers()))
    return module if is_there else copy.deepcopy(module).to(device)


def layers_on(device: "torch.device", layers: Layers) -> TensorPolicy | None:
    """Return a function that runs the layers on rows of numbers, or None if any is for images or for Atari's RAM."""
    import torch
    from torch.nn import functional

    def beta_mean(values: torch.Tensor) -> torch.Tensor:
        alpha, beta = (functional.softplus(values) + 1).chunk(2, 1)
        return (alpha - beta) / (alpha + beta)

    # The operations that are plain arithmetic work on tensors as they are.
    operations = OPERATIONS | {name: getattr(functional, name) for name in _IN_TORCH_TOO}
    operations |= {
        "dense": lambda values, weight, bias: torch.addmm(bias, values, weight),
        "standardize": (torch.sub, torch.div),
        "clip": (torch.maximum, torch.minimum),
        "normalize": lambda values: functional.layer_norm(values, values.shape[1:]),
        "tanh_where": lambda values, mask: values.tanh().where(mask != 0, values),
        "atanh": torch.atanh,
        "beta_mean": beta_mean,
        "leakyrelu": functional.leaky_relu,
    }
    return None if any(each.kind in _ON_HOST_ONLY for each in layers) else runner(to_device(layers, device), operations)
