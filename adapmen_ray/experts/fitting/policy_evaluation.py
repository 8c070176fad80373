"""Fit the expert's Q to rollouts in which its actions are perturbed."""

from collections.abc import Callable

import numpy as np
import torch
from torch.nn import functional

from adapmen_ray.datasets.transitions import Transitions
from adapmen_ray.experts.fitting.q_network import BATCH_SIZE, QNetwork, value_unit
from adapmen_ray.experts.model import Critic
from adapmen_ray.settings.expert_schema import FitSettings
from adapmen_ray.spaces.heads import head_for

_SWEEPS = 50
_TRACE = 0.9


def fit(data: Transitions, settings: FitSettings, progress: Callable[[int], None]) -> tuple[Critic, ...]:
    """Fit Q = V + A, with a network for each.

    An action moves the value far less than the state does, so one network for both would lose the action's effect.
    """
    rows, discount, actions = data.rows, settings.discount, head_for(data.action_space)
    inputs, executed = torch.from_numpy(rows["observation"]), torch.from_numpy(actions.targets(rows["executed"]))
    ends = rows["terminated"] | rows["truncated"]
    last_inputs = torch.from_numpy(rows["next_observation"][ends])
    (on_policy,) = (rows["executed"] == rows["action"]).reshape(len(ends), -1).all(1).nonzero()
    # A return runs on only while the expert acts. At a perturbation it stops, and takes the value of that state.
    traces = np.zeros(len(ends) + 1)
    traces[on_policy] = _TRACE * discount
    traces = traces[1:] * ~ends
    unit = value_unit(rows["reward"], discount)
    value = QNetwork(data, unit, settings.updates, uses_action=False)

    def values_and_advantages() -> tuple[np.ndarray, np.ndarray]:
        now = value.everywhere(inputs, executed).numpy()
        after = np.roll(now, -1)
        after[ends] = value.everywhere(last_inputs, executed[torch.from_numpy(ends)]).numpy()
        return now, _accumulate(rows["reward"] / unit + discount * after * ~rows["terminated"] - now, traces)

    def regress(network: QNetwork, targets: np.ndarray, among: np.ndarray, updates: range) -> None:
        wanted = torch.tensor(targets, dtype=torch.float32)
        for update in updates:
            batch = torch.from_numpy(among)[torch.randint(len(among), (BATCH_SIZE,))]
            network.descend(functional.mse_loss(network(inputs[batch], executed[batch]), wanted[batch]))
            progress(update + 1)

    for sweep in range(_SWEEPS):
        first, last = (settings.updates * count // _SWEEPS for count in (sweep, sweep + 1))
        regress(value, np.add(*values_and_advantages()), on_policy, range(first, last))
    advantages = values_and_advantages()[1]
    spread = float(advantages.std()) or 1.0
    advantage = QNetwork(data, unit * spread, settings.updates)
    regress(advantage, advantages / spread, np.arange(len(ends)), range(settings.updates, 2 * settings.updates))
    return value.critic(), advantage.critic()


def _accumulate(errors: np.ndarray, traces: np.ndarray) -> np.ndarray:
    sums, carried = [], 0.0
    for error, trace in zip(errors[::-1].tolist(), traces[::-1].tolist(), strict=True):
        carried = error + trace * carried
        sums.append(carried)
    return np.array(sums[::-1])
