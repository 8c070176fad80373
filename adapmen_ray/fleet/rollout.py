"""The sampling half of Algorithm 1: the student proposes, the gate decides, takeovers become labels."""

from collections.abc import Callable
from itertools import chain
from time import perf_counter
from typing import Any

import numpy as np

from adapmen_ray.core import gaps
from adapmen_ray.core.gates import Gate
from adapmen_ray.core.messages import Chunk
from adapmen_ray.core.spaces import Actions
from adapmen_ray.envs.batch import EnvBatch
from adapmen_ray.experts.teacher import Teacher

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
    def __init__(self, envs: EnvBatch, actions: Actions, teacher: Teacher, gate: Gate, store: str, actor: int) -> None:
        self.envs, self._actions, self._teacher, self._gate = envs, actions, teacher, gate
        self._store, self._actor = store, actor
        self._over_action = (slice(None), *[None] * len(actions.shape))

    def sample(self, student: Callable[[np.ndarray], np.ndarray], p: float, version: int, steps: int) -> Chunk:
        envs, decode, decide = self.envs, self._actions.decode, self._gate.decide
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
        return self._summarise(trace, clock, version)

    def _summarise(self, trace: list[tuple[Any, ...]], clock: list[float], version: int) -> Chunk:
        columns = zip(_STEP_FIELDS.items(), zip(*trace, strict=True), strict=True)
        rows = {name: _join(values, dtype) for (name, dtype), values in columns}
        live = rows.pop("live")
        takeovers = rows["takeover"] & live
        (stored,) = (live if self._store == "queries" else takeovers).nonzero()
        labels = {name: values.take(stored, 0) for name, values in rows.items()}
        labels |= {"actor": np.full(len(stored), self._actor), "version": np.full(len(stored), version)}
        episodes, self.envs.finished = self.envs.finished, []
        student, decision, environment = np.diff(clock).reshape(-1, 3).sum(0).tolist()
        expert = self._teacher.seconds
        return Chunk(
            version=version,
            steps=int(live.sum()),
            queries=self._teacher.queries,
            takeovers=int(takeovers.sum()),
            gap_counts=gaps.histogram(rows["gap"][live]),
            labels=labels,
            episodes=episodes,
            seconds={"environment": environment, "student": student, "expert": expert, "gate": decision - expert},
        )


def _join(values: tuple[Any, ...], dtype: Any) -> np.ndarray:
    if isinstance(values[0], tuple):
        return np.fromiter(chain.from_iterable(values), dtype)
    return np.concatenate(values, dtype=dtype)
