"""The student, and four more like it whose disagreement measures doubt."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from adapmen_ray.core.baselines.gates import ENSEMBLE_SIZE, doubt
from adapmen_ray.core.imitation import Imitation
from adapmen_ray.core.messages import Chunk, Rows, prefixed
from adapmen_ray.core.networks import StudentNetwork
from adapmen_ray.core.student import Architecture
from adapmen_ray.settings.schema import Settings

_OTHERS = [f"member{index}" for index in range(1, ENSEMBLE_SIZE)]


class Ensemble(Imitation):
    def __init__(self, settings: Settings, architecture: Architecture, device: torch.device) -> None:
        super().__init__(settings, architecture, device)
        for name in _OTHERS:
            self._add_network(name, StudentNetwork(architecture))

    def extras(self) -> Rows:
        helpers = (prefixed(name, network.weights()) for name, network in self.networks.items() if name != "student")
        return {key: value for weights in helpers for key, value in weights.items()}

    def store(self, labels: Rows, chunks: Sequence[Chunk]) -> dict[str, float]:
        """Reports the doubt where the expert has just stepped in, before the ensemble has learnt from it."""
        inputs = labels["observation"]
        super().store(labels, chunks)
        return {"doubt": float(self._doubt(inputs).mean()) if len(inputs) else math.nan}

    def _doubt(self, inputs: np.ndarray) -> np.ndarray:
        return doubt(self._actions, [self.networks[name].infer(inputs) for name in ("student", *_OTHERS)])

    def _train(self, updates: int, decay: float, generator: np.random.Generator) -> torch.Tensor:
        loss = super()._train(updates, decay, generator)
        for name in _OTHERS:
            self._imitate(name, updates, decay, generator)
        return loss
