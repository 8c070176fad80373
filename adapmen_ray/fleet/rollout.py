"""The sampling half of Algorithm 1: the student proposes, the gate decides, takeovers become labels."""

from itertools import chain
from time import perf_counter
from typing import Any

import numpy as np

from adapmen_ray.core import gaps
from adapmen_ray.core.gates import Forward, Gate, GateParts
from adapmen_ray.core.messages import Bookmark, Broadcast, Chunk, Episode, Rows
from adapmen_ray.core.methods import METHODS, stores_queries
from adapmen_ray.core.spaces import actions_of
from adapmen_ray.envs.batch import EnvBatch
from adapmen_ray.experts.teacher import Teacher
from adapmen_ray.fleet import bookmarks

# What is kept of each step: the batch's state, the student's action, the gate's Decision and the Outcome.
_STEP_FIELDS = {
    "live": bool,
    "episode": np.int64,
    "step": np.int64,
    "observation": None,
    "student_action": None,
    "action": None,
    "gap": np.float64,
    "takeover": bool,
    "next_observation": None,
    "reward": np.float64,
    "terminated": bool,
    "truncated": bool,
}


class Rollout:
    def __init__(self, envs: EnvBatch, parts: GateParts, teacher: Teacher, gate: Gate, actor: int) -> None:
        self.envs, self._teacher, self._gate, self._actor = envs, teacher, gate, actor
        self._actions, self._generator = actions_of(parts.architecture.action_space), parts.generator
        self._stores_queries = stores_queries(parts.settings)
        self._sends_every_step = METHODS[parts.settings.method].sends_every_step
        self._over_action = (slice(None), *[None] * len(self._actions.shape))
        # Elsewhere, a resumed run could not be exact anyway.
        self.keeps_place = parts.settings.actors == 0 and envs.count == 1 and not teacher.is_stateful
        self.bookmark: Bookmark | None = None

    def sample(self, student: Forward, broadcast: Broadcast, steps: int) -> Chunk:
        envs, decode, decide, p = self.envs, self._actions.decode, self._gate.decide, broadcast.p
        self._teacher.queries, self._teacher.seconds = 0, 0.0
        trace, clock = [], [perf_counter()]
        while steps > 0:
            steps -= envs.live_count
            before = envs.live, envs.episodes, envs.elapsed, envs.inputs

            outputs = student(envs.inputs)
            proposed = decode(outputs)
            clock.append(perf_counter())

            decision = decide(envs.observations, outputs, proposed, envs.elapsed, p)
            actions = np.where(decision.takeovers[self._over_action], decision.expert_actions, proposed)
            clock.append(perf_counter())

            trace.append((*before, proposed, *decision, *envs.step(actions)))
            clock.append(perf_counter())
        return self._summarise(trace, clock, broadcast)

    def _summarise(self, trace: list[tuple[Any, ...]], clock: list[float], broadcast: Broadcast) -> Chunk:
        columns = zip(_STEP_FIELDS.items(), zip(*trace, strict=True), strict=True)
        rows = {name: _join(values, dtype) for (name, dtype), values in columns}
        live = rows.pop("live")
        takeovers = rows["takeover"] & live
        (stored,) = (live if self._stores_queries else takeovers).nonzero()
        if broadcast.keep < 1:
            stored = stored[self._generator.random(len(stored)) < broadcast.keep]
        labels = {name: values.take(stored, 0) for name, values in rows.items()}
        labels |= {"actor": np.full(len(stored), self._actor), "version": np.full(len(stored), broadcast.version)}
        if self.keeps_place:
            self.bookmark = bookmarks.advance(self.bookmark, self.envs, rows["observation"], self._executed(rows))
        episodes, self.envs.finished = self.envs.finished, []
        student, decision, environment = np.diff(clock).reshape(-1, 3).sum(0).tolist()
        expert = self._teacher.seconds
        return Chunk(
            version=broadcast.version,
            steps=int(live.sum()),
            queries=self._teacher.queries,
            takeovers=int(takeovers.sum()),
            gap_counts=gaps.histogram(rows["gap"][live]),
            labels=labels,
            episodes=episodes,
            seconds={"environment": environment, "student": student, "expert": expert, "gate": decision - expert},
            slope_sums=self._gate.take_slope_sums(),
            every_step=self._every_step(rows, live, episodes) if self._sends_every_step else {},
            bookmark=self.bookmark,
        )

    def _executed(self, rows: Rows) -> np.ndarray:
        return np.where(rows["takeover"][self._over_action], rows["action"], rows["student_action"])

    def _every_step(self, rows: Rows, live: np.ndarray, episodes: list[Episode]) -> Rows:
        failed = (rows["terminated"] | rows["truncated"]) & live
        # Where the task does not report success, ending is a failure if going on would have paid.
        failed[failed] = [each.total_reward > 0 if each.success is None else not each.success for each in episodes]
        kept = {name: rows[name] for name in ("observation", "takeover", "next_observation", "terminated")}
        kept |= {"action": self._executed(rows), "failed": failed & rows["terminated"]}
        return {name: values[live] for name, values in kept.items()}


def _join(values: tuple[Any, ...], dtype: Any) -> np.ndarray:
    if isinstance(values[0], tuple):
        return np.fromiter(chain.from_iterable(values), dtype)
    return np.concatenate(values, dtype=dtype)
