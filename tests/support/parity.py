"""Whole episodes of random observations for three copies, on which our experts are compared with their libraries."""

import contextlib

import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector.utils import batch_space

from adapmen_ray.findings import Findings

COPIES, STEPS = 3, 8
STARTS = np.zeros((STEPS, COPIES), bool)
STARTS[0] = STARTS[3, 1] = STARTS[5, 0] = True
GROUPS = spaces.Dict([("policy", spaces.Box(-9, 9, (3,))), ("privileged", spaces.Box(-9, 9, (4,)))])
ACTIONS = spaces.Box(-np.inf, np.inf, (2,))


def batches_of(space):
    batched = batch_space(space, COPIES)
    batched.seed(0)
    return [batched.sample() for _ in range(STEPS)]


def actions_of(expert, batches):
    actions = []
    for batch, starts in zip(batches, STARTS, strict=True):
        for index in starts.nonzero()[0]:
            expert.start_episode(index, None)
        actions.append(expert.act(batch))
    return np.array(actions)


def shake(*modules):
    """Move every weight, since fresh networks have zeros and ones that would hide mistakes."""
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for weight in (each for module in modules for each in module.parameters()):
            weight += torch.randn(weight.shape, generator=generator) / (
                weight[0].numel() ** 0.5 if weight.ndim > 1 else 5
            )


@contextlib.contextmanager
def warning_of(*codes):
    """Assert that the block reports findings with exactly these codes."""
    with Findings().collecting() as collected:
        yield collected
    assert {each.code for each in collected.found} == set(codes), collected.found
