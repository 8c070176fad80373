"""The learning half of Algorithm 1: train the student on the buffer, then update p."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from adapmen_ray.core import losses
from adapmen_ray.core.buffer import Buffer
from adapmen_ray.core.messages import Broadcast, Chunk, Rows, join_rows
from adapmen_ray.core.networks import StudentNetwork
from adapmen_ray.core.normalizer import Normalizer
from adapmen_ray.core.spaces import Observations, actions_of
from adapmen_ray.core.state import optimizer_arrays, restore_optimizer, section
from adapmen_ray.core.student import Architecture
from adapmen_ray.core.threshold import Threshold
from adapmen_ray.errors import AdapMenError
from adapmen_ray.settings.schema import Settings

ERROR_SAMPLE = 2048  # ε_b is measured on at most this many labels, so that a round's time does not grow.
FINAL_RATE = 0.05
COUNTS = ("env_steps", "expert_queries", "takeovers", "labels", "updates", "round")


class Learner:
    def __init__(self, settings: Settings, architecture: Architecture, device: torch.device) -> None:
        self._settings, self._device = settings, device
        self._actions = actions_of(architecture.action_space)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(settings.seed)
            self.network = StudentNetwork(architecture).to(device)
        self._optimizer = torch.optim.Adam(self.network.parameters(), settings.learner.lr, fused=True)
        self._mixed_precision = device.type == "cuda" and torch.cuda.is_bf16_supported()
        observations = Observations(architecture.observation_space)
        normalizes = settings.student.normalize and not observations.is_image
        self._normalizer = Normalizer(observations.ranges()) if normalizes else None
        self.buffer = Buffer(settings.learner.buffer_size, device)
        self.threshold = Threshold(settings.threshold)
        self.counts = dict.fromkeys(COUNTS, 0)

    def broadcast(self) -> Broadcast:
        return Broadcast(self.counts["round"], self.threshold.p, self.network.weights())

    def learn(self, chunks: Sequence[Chunk]) -> dict[str, Any]:
        """One round. Returns its figures, and the run's counts so far."""
        updates = self._updates_due(sum(chunk.steps for chunk in chunks))
        lag = max(self.counts["round"] - chunk.version for chunk in chunks)
        self._store(chunks)
        self.threshold.observe(chunks)
        loss = error = math.nan
        if updates and len(self.buffer):
            # A generator for each round leaves no random state to checkpoint.
            generator = np.random.default_rng([self._settings.seed, self.counts["round"]])
            loss = self._train(updates, generator)
            error = self._buffer_error(generator)
            self.threshold.update(error)
        self.counts["round"] += 1
        figures = {"delta": self.threshold.delta, "epsilon_b": error, "p": self.threshold.p, "loss": loss}
        return {**self.counts, **figures, "policy_lag": lag}

    def _updates_due(self, new_steps: int) -> int:
        """Updates follow the fleet's steps, however the rounds happen to be cut."""
        learner, seen = self._settings.learner, self.counts["env_steps"]
        if seen + new_steps < learner.start:
            return 0
        before, after = (steps * learner.updates // self._settings.round_steps for steps in (seen, seen + new_steps))
        return after - before

    def _store(self, chunks: Sequence[Chunk]) -> None:
        rows = join_rows([{name: chunk.labels[name] for name in ("observation", "action")} for chunk in chunks])
        self.buffer.add({"inputs": rows["observation"], "targets": self._actions.targets(rows["action"])})
        if self._normalizer:
            self._normalizer.add(rows["observation"])
        self.counts["labels"] += len(rows["action"])
        for chunk in chunks:
            self.counts["env_steps"] += chunk.steps
            self.counts["expert_queries"] += chunk.queries
            self.counts["takeovers"] += chunk.takeovers

    def _train(self, updates: int, generator: np.random.Generator) -> float:
        if self._normalizer:
            self.network.set_normalisation(*self._normalizer.mean_and_scale())
        rate = self._optimizer.param_groups[0]["lr"] = self._rate()
        total = torch.zeros((), device=self._device)
        for batch in self.buffer.draw(generator, updates, self._settings.learner.batch_size):
            # Autocast's cache would keep the weights from before the optimiser's step.
            with torch.autocast(self._device.type, torch.bfloat16, self._mixed_precision, cache_enabled=False):
                loss = losses.imitation_loss(self.network, *self._labels(batch), self._settings.learner.huber)
            self._optimizer.zero_grad()
            loss.backward()
            self._optimizer.step()
            self.network.shrink_inputs(rate * self._settings.learner.sparsity)
            total += loss.detach()
        self.counts["updates"] += updates
        if not all(value.isfinite().all() for value in (total, *self.network.parameters())):
            raise AdapMenError("The student's loss is no longer finite, so its update was dropped. Lower learner.lr.")
        return float(total) / updates

    def _rate(self) -> float:
        learner = self._settings.learner
        left = 1 - self.counts["env_steps"] / self._settings.steps
        return learner.lr * (min(max(left / learner.decay, FINAL_RATE), 1) if learner.decay else 1)

    def _buffer_error(self, generator: np.random.Generator) -> float:
        sample = self.buffer.draw(generator, ERROR_SAMPLE) if len(self.buffer) > ERROR_SAMPLE else None
        return losses.buffer_error(self.network, *self._labels(sample), self._settings.threshold)

    def _labels(self, indices: torch.Tensor | None) -> tuple[torch.Tensor, torch.Tensor]:
        return self.buffer.take("inputs", indices), self.buffer.take("targets", indices)

    def state(self) -> Rows:
        """Everything that training depends on, as named arrays."""
        state = {f"counts/{name}": np.array(value) for name, value in self.counts.items()}
        state |= {"threshold/p": np.array(self.threshold.p), "threshold/window": self.threshold.window}
        state |= {f"student/{name}": value for name, value in self.network.weights().items()}
        state |= {f"buffer/{name}": value for name, value in self.buffer.rows().items()}
        state |= {f"adam/{name}": value for name, value in optimizer_arrays(self._optimizer).items()}
        if self._normalizer:
            state["normalizer/sums"] = self._normalizer.sums.copy()
        return state

    def restore(self, state: Rows) -> None:
        self.counts = {name: int(value) for name, value in section(state, "counts").items()}
        self.threshold.p, self.threshold.window = float(state["threshold/p"]), state["threshold/window"]
        self.network.set_weights(section(state, "student"))
        self.buffer.restore(section(state, "buffer"), self.counts["labels"])
        restore_optimizer(self._optimizer, section(state, "adam"))
        if self._normalizer:
            self._normalizer.sums = state["normalizer/sums"].copy()
