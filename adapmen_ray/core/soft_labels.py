"""With soft labels the student learns how much worse each other choice is, and not only which the expert took."""

import torch
from torch.nn import functional

_TEMPERATURE = 0.5  # As a share of the mean shortfall, so that the unit of Q does not matter.
_HARD_SHARE = 0.05  # Where Q sees no difference, or prefers another action, the expert's own still wins.


def temperature_of(shortfalls: torch.Tensor) -> float:
    known = shortfalls[shortfalls.isfinite()].clamp(min=0)
    return _TEMPERATURE * float(known.mean()) or 1.0


def probabilities(temperature: float, shortfalls: torch.Tensor, choices: torch.Tensor) -> torch.Tensor:
    soft = (shortfalls.clamp(min=0) / -temperature).softmax(1)
    return soft.lerp(functional.one_hot(choices, soft.shape[1]).float(), _HARD_SHARE)
