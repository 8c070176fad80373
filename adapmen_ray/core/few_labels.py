"""A trainer adds these parts under `learner.few_labels`."""

import numpy as np
import torch

from adapmen_ray.core.adam import Adam
from adapmen_ray.students.network import Network
from adapmen_ray.transfers import to_device

WEIGHT_DECAY = 0.2
_AVERAGING = 0.02  # The student is a running mean over about the last fifty updates.
_CONSTANT_INPUT = 10


class Average:
    """This moves one network towards another, which an optimiser is training."""

    def __init__(self, mean: Network, trained: Network, optimizer: Adam) -> None:
        self._means, self._trained, self._optimizer = tuple(mean.parameters()), tuple(trained.parameters()), optimizer
        self._buffers = list(zip(mean.buffers(), trained.buffers(), strict=True))

    @torch.no_grad()
    def follow(self) -> None:
        share = min(max(10 / self._optimizer.updates, _AVERAGING), 1)
        torch._foreach_lerp_(self._means, self._trained, share)

    def copy_statistics(self) -> None:
        """Copy what is not trained, such as the scales of the inputs. Once a round is enough."""
        for ours, theirs in self._buffers:
            ours.copy_(theirs)


def dropout_masks(
    share: float, rows: int, widths: tuple[int, ...], generator: np.random.Generator, device: torch.device
) -> tuple[torch.Tensor, ...]:
    """Draw a mask for each place in a batch, to last a round. New ones for every update would slow it by a third."""
    if not share:
        return ()
    kept = (generator.random((rows, width), np.float32) >= share for width in widths)
    return to_device(tuple(each / np.float32(1 - share) for each in kept), device)


def redundancy(inputs: torch.Tensor) -> torch.Tensor:
    """Estimate how many inputs say the same as each. Otherwise a lidar's many beams would outvote one gauge."""
    centred = inputs - inputs.mean(0)
    deviations = centred.std(0, correction=0)
    moves = deviations > 1e-6 * inputs.abs().amax(0)
    standardised = (centred / deviations).where(moves, 0)
    correlations = standardised.T @ standardised / len(inputs)
    return correlations.square().square().sum(1).clamp(min=1).where(moves, _CONSTANT_INPUT)
