"""Play whole episodes under one policy, and score them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from adapmen_ray import registry
from adapmen_ray.core.expert import Expert
from adapmen_ray.core.messages import Episode, flags
from adapmen_ray.envs import stepping
from adapmen_ray.envs.batch import NativeBatch, check_observations
from adapmen_ray.envs.episodes import EpisodeRules, EpisodeTracker
from adapmen_ray.envs.tasks import Env
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.masks import mask_reader
from adapmen_ray.spaces.observations import Observations

Scores = dict[str, Any]
Start = tuple[Any, Mapping[str, Any]]
# From a batch of observations, and any action masks, to an action head's array.
Player = Callable[[Any, np.ndarray | None], np.ndarray]
# It is also told the rows whose actions matter.
BatchPlayer = Callable[[Any, np.ndarray | None, np.ndarray], np.ndarray]


def play(
    env: Env,
    start: Start,
    policy: Player,
    max_steps: int,
    follower: Expert | None = None,
    terminated_means: str | None = None,
) -> Episode:
    """Finish the episode whose reset gave `start`. The follower is told of each step."""
    (observation, info), seconds = start, 0.0
    stack, head = Observations(env.observation_space).stack, head_for(env.action_space)
    read_mask, tracker = mask_reader(env, info, head), EpisodeTracker(EpisodeRules(terminated_means, True), info)
    while True:
        if follower:
            follower.see([info])
        batch, masks, started = stack([observation]), read_mask(info)[None] if read_mask else None, perf_counter()
        actions = policy(batch, masks)
        seconds += perf_counter() - started
        observation, reward, terminated, truncated, info = stepping.step(
            env, head.each(actions)[0], len(tracker.rewards)
        )
        if follower:
            follower.executed(actions, flags(1, True))
        tracker.add(reward, info)
        if terminated or truncated or len(tracker.rewards) >= max_steps:
            return replace(tracker.finish(terminated, info), action_seconds=seconds / len(tracker.rewards))


def play_together(envs: NativeBatch, policy: BatchPlayer, count: int, max_steps: int) -> list[Episode]:
    """Play the first episode of each of the first `count` copies. Taking the first to end would favour short ones."""
    envs.restart()
    playing, played, seconds = np.arange(envs.count) < count, dict[int, Episode](), 0.0
    for _ in range(max_steps):
        live, started = envs.live, perf_counter()
        actions = policy(envs.observations, envs.masks, playing)
        seconds += perf_counter() - started
        outcome = envs.step(actions)
        (ended,) = ((outcome.terminated | outcome.truncated) & live).nonzero()
        played |= {copy: episode for copy, episode in zip(ended.tolist(), envs.finished, strict=True) if playing[copy]}
        playing[ended], envs.finished = False, []
        if not playing.any():
            break
    check_observations(envs.is_finite)
    played |= zip(playing.nonzero()[0].tolist(), envs.cut(playing.nonzero()[0]), strict=True)
    action_seconds = seconds / sum(episode.length for episode in played.values())
    return [replace(played[copy], action_seconds=action_seconds) for copy in range(count)]


def score(episodes: Sequence[Episode]) -> Scores:
    """Return means over the episodes. A figure that the task does not report is None."""

    def mean(values: list[Any]) -> float | None:
        known = [value for value in values if value is not None]
        # A task may set a flag only when it is true.
        return float(np.sum(known) / len(values)) if known else None

    returns = [episode.total_reward for episode in episodes]
    return {
        "return": mean(returns),
        "return_std": float(np.std(returns)) if returns else None,
        "success": mean([episode.success for episode in episodes]),
        "success_once": mean([episode.success_once for episode in episodes]),
        "cost": mean([episode.cost for episode in episodes]),
        **{name: mean([episode.flags.get(name) for episode in episodes]) for name in registry.episode_flags()},
        "length": mean([episode.length for episode in episodes]),
        "episodes": len(episodes),
    }
