"""The trainer that all methods build on: supervised learning on the buffer of labels."""

from collections.abc import Sequence

import numpy as np
import torch

from adapmen_ray.core import losses
from adapmen_ray.core.buffer import Buffer
from adapmen_ray.core.messages import Chunk, Rows, prefixed, section
from adapmen_ray.core.networks import StudentNetwork
from adapmen_ray.core.normalizer import Normalizer
from adapmen_ray.core.spaces import Observations, actions_of
from adapmen_ray.core.state import optimizer_arrays, restore_optimizer
from adapmen_ray.core.student import Architecture
from adapmen_ray.errors import AdapMenError
from adapmen_ray.settings.schema import Settings

ERROR_SAMPLE = 2048  # Figures are measured on at most this many rows, so that a round's time does not grow.
IMAGE_ERROR_SAMPLE = 256


def _gains_from_bfloat16(device: torch.device, on_images: bool) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported()
    # It halves the time of convolutions on a CPU that has the instructions, and slows them on any other.
    return on_images and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


class Imitation:
    """A subclass adds networks with `_add_network`, and buffers to `buffers`. Both are then saved and restored."""

    def __init__(self, settings: Settings, architecture: Architecture, device: torch.device) -> None:
        self._settings, self._device, self._actions = settings, device, actions_of(architecture.action_space)
        observations = Observations(architecture.observation_space)
        self._mixed_precision = _gains_from_bfloat16(device, observations.is_image)
        self._error_sample = IMAGE_ERROR_SAMPLE if observations.is_image else ERROR_SAMPLE
        normalizes = settings.student.normalize and not observations.is_image
        self._normalizer = Normalizer(observations.ranges()) if normalizes else None
        self.networks: dict[str, StudentNetwork] = {}
        self._optimizers: dict[str, torch.optim.Optimizer] = {}
        self._add_network("student", StudentNetwork(architecture))
        self.student = self.networks["student"]
        self.labels = Buffer(settings.learner.buffer_size, device)
        self.buffers = {"labels": self.labels}

    def _add_network(self, name: str, network: StudentNetwork) -> None:
        self.networks[name] = network.to(self._device)
        self._optimizers[name] = torch.optim.Adam(network.parameters(), fused=True)

    def extras(self) -> Rows:
        """What the method's gate needs beside the student."""
        return {}

    def store(self, labels: Rows, chunks: Sequence[Chunk]) -> dict[str, float]:
        """Returns figures for the round's metrics."""
        self.labels.add(self._columns(labels))
        if self._normalizer:
            self._normalizer.add(labels["observation"])
        return {}

    def _columns(self, rows: Rows) -> Rows:
        return {"inputs": rows["observation"], "targets": self._actions.targets(rows["action"])}

    def train(self, updates: int, decay: float, generator: np.random.Generator) -> float:
        """`decay` is the share of the learning rate that is left. Returns the student's mean loss."""
        if self._normalizer:
            for network in self.networks.values():
                network.set_normalisation(*self._normalizer.mean_and_scale())
        loss = self._train(updates, decay, generator)
        weights = (weight for network in self.networks.values() for weight in network.parameters())
        if not all(value.isfinite().all() for value in (loss, *weights)):
            raise AdapMenError("The student's loss is no longer finite, so its update was dropped. Lower learner.lr.")
        return float(loss)

    def _train(self, updates: int, decay: float, generator: np.random.Generator) -> torch.Tensor:
        return self._imitate("student", updates, decay, generator)

    def _imitate(self, name: str, updates: int, decay: float, generator: np.random.Generator) -> torch.Tensor:
        learner, network = self._settings.learner, self.networks[name]
        total, rate = torch.zeros((), device=self._device), learner.lr * decay
        for batch in self.labels.draw(generator, updates, learner.batch_size):
            inputs, targets = self.labels.take(batch, "inputs", "targets")
            # Autocast's cache would keep the weights from before the optimiser's step.
            with torch.autocast(self._device.type, torch.bfloat16, self._mixed_precision, cache_enabled=False):
                loss = losses.imitation_loss(network, inputs, targets, learner.huber)
            self._descend(loss, {name: rate})
            network.shrink_inputs(rate * (learner.sparsity or 0))
            total += loss.detach()
        return total / updates

    def _descend(self, loss: torch.Tensor, rates: dict[str, float]) -> None:
        for name in rates:
            self._optimizers[name].zero_grad()
        loss.backward()
        for name, rate in rates.items():
            self._optimizers[name].param_groups[0]["lr"] = rate
            self._optimizers[name].step()

    def buffer_error(self, generator: np.random.Generator) -> float:
        sample = self.labels.draw(generator, self._error_sample) if len(self.labels) > self._error_sample else None
        inputs, targets = self.labels.take(sample, "inputs", "targets")
        return losses.buffer_error(self.student, inputs, targets, self._settings.threshold)

    def state(self) -> Rows:
        state = {"normalizer": self._normalizer.sums.copy()} if self._normalizer else {}
        for name, network in self.networks.items():
            state |= prefixed(name, network.weights())
            state |= prefixed(f"adam/{name}", optimizer_arrays(self._optimizers[name]))
        for name, buffer in self.buffers.items():
            state |= prefixed(f"buffer/{name}", buffer.rows()) | {f"added/{name}": np.array(buffer.added)}
        return state

    def restore(self, state: Rows) -> None:
        if self._normalizer:
            self._normalizer.sums = state["normalizer"].copy()
        for name, network in self.networks.items():
            network.set_weights(section(state, name))
            restore_optimizer(self._optimizers[name], section(state, f"adam/{name}"))
        for name, buffer in self.buffers.items():
            buffer.restore(section(state, f"buffer/{name}"), int(state[f"added/{name}"]))
