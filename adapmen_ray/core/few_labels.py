"""A trainer adds these parts under `learner.few_labels`."""

import torch

from adapmen_ray.core.adam import Adam
from adapmen_ray.students.network import Network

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
        for mean, trained in zip(self._means, self._trained, strict=True):
            mean.lerp_(trained, share)

    def copy_statistics(self) -> None:
        """Copy what is not trained, such as the scales of the inputs. Once a round is enough."""
        for ours, theirs in self._buffers:
            ours.copy_(theirs)


def redundancy(inputs: torch.Tensor) -> torch.Tensor:
    """Estimate how many inputs say the same as each. Otherwise a lidar's many beams would outvote one gauge."""
    centred = inputs - inputs.mean(0)
    covariances = centred.T @ centred / len(inputs)
    deviations = covariances.diagonal().sqrt()
    correlations = covariances / torch.outer(*[deviations.clamp(min=1e-6)] * 2)
    return correlations.square().square().sum(1).clamp(min=1).where(deviations > 1e-6, _CONSTANT_INPUT)
