"""Time the parts of a learner's round under a budget, with two cameras of 224 × 224 pixels."""

from time import perf_counter

import gymnasium
import numpy as np
from gymnasium import spaces

from adapmen_ray.core.asking import Novelty
from benchmarks.common import show, training_of

REPEATS, SIDE = 3, 224


class Cameras(gymnasium.Env):
    """Each camera shows a square that moves about on a fixed background."""

    observation_space = spaces.Dict(dict.fromkeys(("front", "wrist"), spaces.Box(0, 255, (SIDE, SIDE, 3), np.uint8)))
    action_space = spaces.Box(-1, 1, (7,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return self._frames(), {}

    def step(self, action):
        return self._frames(), 0.0, False, self.np_random.random() < 0.02, {}

    def _frames(self):
        frames = np.full((2, SIDE, SIDE, 3), 90, np.uint8)
        for frame, (down, across) in zip(frames, self.np_random.integers(SIDE - 40, size=(2, 2)), strict=True):
            frame[down : down + 40, across : across + 40] = self.np_random.integers(256, size=3)
        return dict(zip(self.observation_space, frames, strict=True))


def expert(observation):
    return np.full(7, observation["front"].mean() / 128 - 1)


def seconds_of(work) -> list[float]:
    marks = [perf_counter(), *((work(), perf_counter())[1] for _ in range(REPEATS))]
    return np.diff(marks)


if __name__ == "__main__":
    words = "env=benchmarks.two_cameras:Cameras expert=benchmarks.two_cameras:expert query_budget=600 steps=600"
    with training_of(f"{words} learner.updates=1 learner.batch_size=32") as training:
        while training.metrics["labels"] < 300:
            training.run_round()
        trainer = training._learner.actor.resident._learner.trainer
        show("The novelty pass", seconds_of(lambda: Novelty.fitted_to(trainer)), unit=" s")
        show("Measuring ε_b", seconds_of(lambda: trainer.buffer_error(np.random.default_rng(0))), unit=" s")
        show("Ten updates of 32", seconds_of(lambda: trainer.train(10, 1, np.random.default_rng(0))), unit=" s")
