"""ThriftyDAgger's risk critic, and the limits that keep its requests for help at a set rate."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch.nn import functional

from adapmen_ray.core.baselines.ensemble import Ensemble
from adapmen_ray.core.baselines.gates import distance
from adapmen_ray.core.buffer import Buffer
from adapmen_ray.core.messages import Chunk, Rows
from adapmen_ray.core.networks import ValueNetwork
from adapmen_ray.core.student import Architecture, Weights
from adapmen_ray.settings.schema import Settings

_DISCOUNT = 0.95
_TINY = 1e-6


def risk_function(architecture: Architecture, weights: Weights) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    network = ValueNetwork(architecture)
    network.set_weights(weights)

    @torch.inference_mode()
    def risk(inputs: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return network.value(torch.tensor(inputs), torch.tensor(actions)).sigmoid().numpy()

    return risk


class Thrifty(Ensemble):
    """Risk is the discounted chance that an episode ends in failure if the student goes on from here."""

    def __init__(self, settings: Settings, architecture: Architecture, device: torch.device) -> None:
        super().__init__(settings, architecture, device)
        self._risk = ValueNetwork(architecture)
        torch.nn.init.constant_(self._risk.get_parameter(f"layers.{len(architecture.hidden)}.bias"), -4)
        self._add_network("risk", self._risk)
        self._steps = self.buffers["steps"] = Buffer(max(settings.learner.buffer_size, 50_000), device)
        self._limits = np.ones(3)  # Of novelty, risk and the distance to the expert.

    def extras(self) -> Rows:
        return super().extras() | {"limits": self._limits}

    def store(self, labels: Rows, chunks: Sequence[Chunk]) -> dict[str, float]:
        for rows in (chunk.every_step for chunk in chunks):
            outcome = {name: rows[name] for name in ("next_observation", "terminated", "failed")}
            self._steps.add(self._columns(rows) | outcome)
        return super().store(labels, chunks)

    def _train(self, updates: int, decay: float, generator: np.random.Generator) -> torch.Tensor:
        loss, learner = super()._train(updates, decay, generator), self._settings.learner
        (failures,) = self._steps.take(None, "failed")[0].nonzero(as_tuple=True)
        for batch in self._steps.draw(generator, updates, learner.batch_size):
            if len(failures):  # They are rare, so they get a tenth of each batch.
                share = learner.batch_size // 10
                batch[:share] = failures[batch[:share] % len(failures)]
            self._descend(self._risk_loss(batch), {"risk": learner.lr * decay})
        self._set_limits(generator)
        return loss

    def _risk_loss(self, batch: torch.Tensor) -> torch.Tensor:
        columns = "inputs", "targets", "next_observation", "terminated", "failed"
        inputs, actions, after, terminated, failed = self._steps.take(batch, *columns)
        with torch.no_grad():
            wanted = torch.where(terminated, failed.float(), _DISCOUNT * self._students_risk(after))
        return functional.binary_cross_entropy_with_logits(self._risk.value(inputs, actions), wanted)

    def _students_risk(self, inputs: torch.Tensor) -> torch.Tensor:
        outputs = self.student(inputs)
        actions = self.student.squash(outputs) if self._risk.takes_actions else outputs.argmax(1)
        return self._risk.value(inputs, actions).sigmoid()

    @torch.no_grad()
    def _set_limits(self, generator: np.random.Generator) -> None:
        (seen,) = self._steps.take(self._steps.draw(generator, self._error_sample), "inputs")
        scores = self._doubt(seen.cpu().numpy()), self._students_risk(seen).cpu().numpy()
        novel, risky = np.quantile(scores, 1 - self._settings.baseline.switch_rate, axis=1)
        inputs, targets = self.labels.take(self.labels.draw(generator, self._error_sample), "inputs", "targets")
        far = distance(self._actions, self.student(inputs).cpu().numpy(), targets.cpu().numpy()).mean()
        # Until an episode has failed, the critic knows nothing.
        risky = risky if self._steps.take(None, "failed")[0].any() else np.inf
        self._limits = np.maximum([novel, risky, far], _TINY)

    def state(self) -> Rows:
        return super().state() | {"limits": self._limits}

    def restore(self, state: Rows) -> None:
        super().restore(state)
        self._limits = state["limits"]
