"""Keep a run's metrics round by round, and make its summary."""

import time
from collections import deque
from typing import Any

from adapmen_ray import registry
from adapmen_ray.core.expert import FAILED_QUERIES, MASKED_ANSWERS
from adapmen_ray.core.messages import (
    CUT_EPISODES,
    DERIVED_LABELS,
    IDLE_STEPS,
    TRAINING_COST,
    UNCOUNTED_STEPS,
    UNEXPLAINED,
    Episode,
    add_up,
)
from adapmen_ray.envs.evaluation import score
from adapmen_ray.fleet.learner_actor import RoundResult

TOTALS = ("env_steps", "expert_queries", "takeovers", "labels")
_CHOICES = ("held_out_error", "dropout", "close_ups")  # What new labels have shown of the student.


class RunMetrics:
    """This adds up named sums and episodes' flags without knowing what they measure."""

    def __init__(self, last_row: dict[str, Any] | None = None) -> None:
        """Start from nothing, or from the `last_row` of metrics.parquet if the run is being resumed."""
        empty = dict.fromkeys((*TOTALS, "round", "episodes"), 0) | dict.fromkeys(registry.episode_flags())
        self.latest: dict[str, Any] = last_row or empty
        self.recent_episodes: deque[Episode] = deque(maxlen=100)
        self.expert_seconds, self.new_queries = 0.0, 0  # Since this process took up the run.
        self.kept_round: int | None = None  # That of the final student, if it is not the last.
        self._started = time.monotonic() - self.latest.get("wall_seconds", 0)

    @property
    def wall_seconds(self) -> float:
        return time.monotonic() - self._started

    def add(self, result: RoundResult) -> None:
        before = self.latest
        self.recent_episodes += result.episodes
        sums = add_up([result.sums, *(episode.flags for episode in result.episodes)])
        totals = {name: (before.get(name) or 0) + value for name, value in sums.items()}
        own = {
            "episodes": before["episodes"] + len(result.episodes),
            "crashes": (before.get("crashes") or 0) + sum(episode.failed for episode in result.episodes),
            "gated_return": score(result.episodes)["return"],
            "wall_seconds": self.wall_seconds,
        }
        self.expert_seconds += result.metrics["seconds_expert"]
        self.new_queries += result.metrics["expert_queries"] - before["expert_queries"]
        self.latest = before | totals | result.metrics | own

    def _action_costs(self, played: dict[str, list[Episode]]) -> dict[str, Any]:
        """Return what actions cost in the test. An expert that played none is timed by its answers in training."""
        seconds = {name: _mean_action_seconds(episodes) for name, episodes in played.items()}
        if seconds["expert"] is None and self.new_queries and self.expert_seconds:
            seconds["expert"] = self.expert_seconds / self.new_queries
        return {f"{name}_action_seconds": value for name, value in seconds.items()}

    def summary(self, played: dict[str, list[Episode]], **about: Any) -> dict[str, Any]:
        latest, scores = self.latest, {name: score(episodes) for name, episodes in played.items()}
        totals = {name: latest[name] for name in TOTALS} | {
            "training_episodes": latest["episodes"],
            "training_crashes": latest.get("crashes", 0),
        }
        totals["env_steps"] += (latest.get(UNCOUNTED_STEPS) or 0) - (latest.get(IDLE_STEPS) or 0)
        totals[UNEXPLAINED] = latest.get(UNEXPLAINED) or 0
        totals[FAILED_QUERIES] = latest.get(FAILED_QUERIES) or 0
        totals[DERIVED_LABELS] = latest.get(DERIVED_LABELS) or 0
        totals[CUT_EPISODES] = latest.get(CUT_EPISODES) or 0
        totals[TRAINING_COST] = latest.get(TRAINING_COST)
        if latest.get(MASKED_ANSWERS):
            totals[MASKED_ANSWERS] = latest[MASKED_ANSWERS]
        totals |= {name: latest[name] for name in _CHOICES if latest.get(name) is not None}
        totals |= {"kept_round": self.kept_round} if self.kept_round else {}
        measured = {each.summary_key: latest[each.name] for each in registry.measures() if each.name in latest}
        return totals | measured | scores | about | self._action_costs(played) | {"wall_seconds": self.wall_seconds}


def _mean_action_seconds(episodes: list[Episode]) -> float | None:
    steps = sum(episode.length for episode in episodes)
    return sum((episode.action_seconds or 0) * episode.length for episode in episodes) / steps if steps else None
