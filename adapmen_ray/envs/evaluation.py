"""Whole episodes under one policy, and their scores."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from adapmen_ray.core.messages import Episode
from adapmen_ray.core.spaces import Observations
from adapmen_ray.envs.batch import Tally, unstack_actions
from adapmen_ray.envs.tasks import Env

Scores = dict[str, Any]


def play(env: Env, observation: Any, policy: Callable[[Any], np.ndarray], max_steps: int) -> Episode:
    """Finish the episode that began with `observation`. `policy` works on batches."""
    stack, tally = Observations(env.observation_space).stack, Tally()
    while True:
        actions = policy(stack([observation]))
        observation, reward, terminated, truncated, info = env.step(unstack_actions(actions)[0])
        tally.add(reward, info)
        if terminated or truncated or tally.length >= max_steps:
            return tally.episode(info)


def score(episodes: Sequence[Episode]) -> Scores:
    """Means over the episodes. A figure that the task does not report is None."""

    def mean(values: list[Any]) -> float | None:
        known = [value for value in values if value is not None]
        # A task may set a flag only when it is true.
        return float(np.sum(known) / len(values)) if known else None

    returns = [episode.total_reward for episode in episodes]
    return {
        "return": mean(returns),
        "return_std": float(np.std(returns)) if returns else None,
        "success": mean([episode.success for episode in episodes]),
        "cost": mean([episode.cost for episode in episodes]),
        "off_road": mean([episode.off_road for episode in episodes]),
        "length": mean([episode.length for episode in episodes]),
        "episodes": len(episodes),
    }
