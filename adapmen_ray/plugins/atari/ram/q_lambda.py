"""Learn Q(λ) from replayed stretches of play. The network is normalised, so it needs no target network."""

import copy

import numpy as np
import torch
from torch import nn

from adapmen_ray.core.adam import optimizer_arrays, restore_optimizer
from adapmen_ray.core.messages import Rows, prefixed, section
from adapmen_ray.plugins.atari import RAM_BYTES
from adapmen_ray.students.layers import Layer, Layers, dense, layer, run

STRETCH = 32
_LAMBDA = 0.75
_WIDTH = 256
_BATCH = 256
_AVERAGING = 0.02  # Per call of `learn`. The average plays far more steadily than the newest weights.


class Replay:
    """A Replay keeps the newest steps in a ring. Time runs down the rows, and each console has a column."""

    def __init__(self, size: int, consoles: int) -> None:
        shape = (max(size // consoles, 2 * STRETCH), consoles)
        self.columns: Rows = {
            "ram": np.zeros((*shape, RAM_BYTES), np.uint8),
            "action": np.zeros(shape, np.int64),
            "reward": np.zeros(shape, np.float32),
            "goes_on": np.zeros(shape, np.float32),
        }
        self._length, self._consoles, self.written = *shape, 0

    def add(self, **row: np.ndarray) -> None:
        for name, values in row.items():
            self.columns[name][self.written % self._length] = values
        self.written += 1

    def stretches(self, count: int, rng: np.random.Generator) -> Rows:
        """Draw `count` stretches of play. Each array is time × stretch, with one more step than is learnt from."""
        starts = rng.integers(max(0, self.written - self._length), self.written - STRETCH, count)
        times = (starts + np.arange(STRETCH + 1)[:, None]) % self._length
        consoles = rng.integers(self._consoles, size=count)
        return {name: column[times, consoles] for name, column in self.columns.items()}


def lambda_returns(rewards: np.ndarray, discounts: np.ndarray, next_values: np.ndarray, mix: float) -> np.ndarray:
    """Return Peng's λ-returns, with time on the first axis."""
    returns, later = np.empty_like(rewards), next_values[-1]
    for time in reversed(range(len(rewards))):
        later = returns[time] = rewards[time] + discounts[time] * (mix * later + (1 - mix) * next_values[time])
    return returns


class _Network(nn.Module):
    """This is a duelling Q network."""

    def __init__(self, inputs: int, actions: int) -> None:
        super().__init__()
        self.hidden = nn.ModuleList([nn.Linear(inputs, _WIDTH), nn.Linear(_WIDTH, _WIDTH)])
        self.value, self.advantages = nn.Linear(_WIDTH, 1), nn.Linear(_WIDTH, actions)
        nn.init.zeros_(self.advantages.weight)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        for linear in self.hidden:
            features = torch.relu(nn.functional.layer_norm(linear(features), (_WIDTH,)))
        advantages = self.advantages(features)
        return torch.as_tensor(self.value(features) + advantages - advantages.mean(1, keepdim=True))

    def layers(self) -> Layers:
        weights = {name: tensor.numpy().copy() for name, tensor in self.state_dict().items()}
        hidden = [dense(weights[f"hidden.{n}.weight"], weights[f"hidden.{n}.bias"]) for n in range(len(self.hidden))]
        head = (
            weights[f"value.{part}"] + weights[f"advantages.{part}"] - weights[f"advantages.{part}"].mean(0)
            for part in ("weight", "bias")
        )
        return *(each for linear in hidden for each in (linear, layer("normalize"), layer("relu"))), dense(*head)


class QLambda:
    """QLambda trains the network, and keeps a running average of its weights."""

    def __init__(self, features: Layer, actions: int, lr: float, discount: float) -> None:
        self._feature_layer, self._discount = features, discount
        self._network = _Network(self._features(np.zeros((1, RAM_BYTES))).shape[1], actions)
        self._average = copy.deepcopy(self._network)
        self._optimizer = torch.optim.AdamW(self._network.parameters(), lr, eps=1e-5, weight_decay=0.02, fused=True)

    def _features(self, ram: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(run((self._feature_layer,), ram.reshape(-1, RAM_BYTES).astype(np.float32)))

    @torch.no_grad()
    def greedy_actions(self, ram: np.ndarray) -> np.ndarray:
        return np.asarray(self._network(self._features(ram)).argmax(1))

    def learn(self, stretches: Rows) -> None:
        features, count = self._features(stretches["ram"]), stretches["action"].shape[1]
        with torch.no_grad():
            next_values = self._network(features[count:]).amax(1).view(STRETCH, count).numpy()
        returns = lambda_returns(
            stretches["reward"][:-1], self._discount * stretches["goes_on"][:-1], next_values, _LAMBDA
        )
        targets, actions = torch.from_numpy(returns.ravel()), torch.from_numpy(stretches["action"][:-1].reshape(-1, 1))
        for rows in torch.randperm(len(targets)).split(_BATCH):
            values = self._network(features[rows]).gather(1, actions[rows])[:, 0]
            self._optimizer.zero_grad()
            nn.functional.huber_loss(values, targets[rows], delta=2).backward()
            self._optimizer.step()
        with torch.no_grad():
            for average, newest in zip(self._average.parameters(), self._network.parameters(), strict=True):
                average.lerp_(newest, _AVERAGING)

    def layers(self) -> Layers:
        """Return the averaged network as layers that map RAM to a value for each action."""
        return self._feature_layer, *self._average.layers()

    def state(self) -> Rows:
        arrays = prefixed("optimizer", optimizer_arrays(self._optimizer))
        for name, network in (("newest", self._network), ("average", self._average)):
            arrays |= prefixed(name, {key: tensor.numpy() for key, tensor in network.state_dict().items()})
        return arrays

    def restore(self, arrays: Rows) -> None:
        restore_optimizer(self._optimizer, section(arrays, "optimizer"))
        for name, network in (("newest", self._network), ("average", self._average)):
            network.load_state_dict({key: torch.tensor(array) for key, array in section(arrays, name).items()})
