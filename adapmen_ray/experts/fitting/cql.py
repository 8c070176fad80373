"""Fit the expert's Q to its recorded episodes alone, by conservative Q-learning (Kumar et al., 2020).

The backup takes the next recorded action, so this evaluates the expert and needs no actor.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch.nn import functional

from adapmen_ray.datasets.transitions import Transitions
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.fitting.q_network import BATCH_SIZE, QNetwork, value_unit
from adapmen_ray.experts.model import Critic
from adapmen_ray.settings.expert_schema import FitSettings
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.heads.box import BoxHead
from adapmen_ray.spaces.layout import OBSERVATION

_SWEEPS = 200
_RIVALS = 8  # Continuous actions against which each recorded one is weighed.


def fit(data: Transitions, settings: FitSettings, progress: Callable[[int], None]) -> tuple[Critic, ...]:
    rows = data.rows
    inputs = torch.from_numpy(rows["observation"])
    actions = torch.from_numpy(head_for(data.action_space).targets(rows["action"]))
    has_next = (np.roll(rows["episode"], -1) == rows["episode"]) & (np.roll(rows["step"], -1) == rows["step"] + 1)
    usable = torch.from_numpy((has_next | rows["terminated"]).nonzero()[0])
    if not len(usable):
        raise AdapMenError("The recording has no two steps in a row. Record longer episodes.")
    unit = value_unit(rows["reward"], settings.discount)
    rewards = torch.tensor(rows["reward"] / unit, dtype=torch.float32)
    discounts = torch.tensor(settings.discount * ~rows["terminated"], dtype=torch.float32)
    q = QNetwork(data, unit, settings.updates)
    for update in range(settings.updates):
        if update % max(settings.updates // _SWEEPS, 1) == 0:
            targets = rewards + discounts * q.everywhere(inputs, actions).roll(-1)
        batch = usable[torch.randint(len(usable), (BATCH_SIZE // 4,))]
        recorded = q(inputs[batch], actions[batch])
        penalty = (_values_of_all(q, inputs[batch], actions[batch], recorded).logsumexp(1) - recorded).mean()
        q.descend(functional.mse_loss(recorded, targets[batch]) + settings.conservatism * penalty)
        progress(update + 1)
    return (q.critic(),)


def _values_of_all(q: QNetwork, inputs: torch.Tensor, actions: torch.Tensor, recorded: torch.Tensor) -> torch.Tensor:
    """Return the Q of every discrete action, or of the recorded continuous one and some drawn uniformly."""
    if not isinstance(q.head, BoxHead):
        return q.network({OBSERVATION: inputs})
    centres = actions.repeat_interleave(_RIVALS, 0) * ~torch.tensor(q.head.bounded)  # An unbounded action has no range.
    rivals = centres + 2 * torch.rand_like(centres) - 1
    return torch.cat((recorded[:, None], q(inputs.repeat_interleave(_RIVALS, 0), rivals).view(-1, _RIVALS)), 1)
