"""Score uniformly random actions on each game's first 30 test episodes."""

import contextlib

import numpy as np

from adapmen_ray.envs import evaluation
from adapmen_ray.registry import ATARI_NAMES
from benchmarks.common import job_of


def random_score(preset: str) -> evaluation.Scores:
    task, generator = job_of(preset).task, np.random.default_rng(0)
    with contextlib.closing(task.make()) as env:

        def policy(batch: np.ndarray, masks: None) -> np.ndarray:
            return generator.integers(env.action_space.n, size=1)

        starts = (env.reset(**task.held_out_episode("test", index)) for index in range(30))
        return evaluation.score([evaluation.play(env, start, policy, 100_000) for start in starts])


if __name__ == "__main__":
    for name in ATARI_NAMES:
        print(f"{name:<20}{random_score(name)['return']:8.1f}", flush=True)
