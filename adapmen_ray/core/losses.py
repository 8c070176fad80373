"""What the student minimises, and the ε_b that the threshold reads."""

import torch
from torch.nn import functional

from adapmen_ray.core.gates import root_kl
from adapmen_ray.core.networks import StudentNetwork
from adapmen_ray.settings.schema import ThresholdSettings


def imitation_loss(
    network: StudentNetwork, inputs: torch.Tensor, targets: torch.Tensor, huber: float | None
) -> torch.Tensor:
    outputs = network(inputs).float()
    if not targets.is_floating_point():
        return functional.cross_entropy(outputs, targets)
    if huber is None:
        return functional.mse_loss(network.squash(outputs), targets)
    return functional.smooth_l1_loss(network.squash(outputs), targets, beta=huber)


@torch.no_grad()
def buffer_error(
    network: StudentNetwork, inputs: torch.Tensor, targets: torch.Tensor, settings: ThresholdSettings
) -> float:
    outputs = network(inputs)
    if not targets.is_floating_point():
        return float((outputs.argmax(1) != targets).float().mean())
    difference = network.squash(outputs) - targets
    if settings.error == "kl":
        return float(root_kl(difference.cpu().numpy(), settings.spread).mean())
    return float(difference.square().mean())
