"""The sampling half of Algorithm 1: the student proposes, the gate decides, takeovers become labels."""

from collections.abc import Sequence
from itertools import chain
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray.core import gaps
from adapmen_ray.core.gate import Decision, Gate, GateContext, Step
from adapmen_ray.core.messages import (
    Episode,
    EpisodePosition,
    PolicySnapshot,
    Rows,
    SampleBatch,
    join_rows,
    select_rows,
)
from adapmen_ray.core.method import Method
from adapmen_ray.envs.batch import EnvBatch, Outcome
from adapmen_ray.envs.episodes import check_finite
from adapmen_ray.experts.checked import CheckedExpert
from adapmen_ray.fleet.workers import positions
from adapmen_ray.spaces.layout import Inputs, as_next
from adapmen_ray.students.inference import Forward

TIMED_PARTS = ("environment", "student", "expert", "gate")


class _Record(NamedTuple):
    """All that happened in one step of the batch."""

    live: np.ndarray
    episodes: np.ndarray
    columns: Inputs
    step: Step
    decision: Decision
    outcome: Outcome


class Runner:
    """Steps a batch of environments under a gate, and sums the steps up as a sample batch."""

    def __init__(
        self, envs: EnvBatch, method: Method, context: GateContext, expert: CheckedExpert, gate: Gate, actor: int
    ) -> None:
        self.envs, self._method, self._expert, self._gate, self._actor = envs, method, expert, gate, actor
        self._architecture, self._generator = context.architecture, context.generator
        self._over_action = (slice(None), *[None] * len(context.architecture.head.shape))
        # Elsewhere, a resumed run could not be exact anyway.
        self.tracks_position = context.settings.actors == 0 and envs.count == 1 and not expert.is_stateful
        self.position: EpisodePosition | None = None

    def sample(self, student: Forward, snapshot: PolicySnapshot, steps: int) -> SampleBatch:
        envs, architecture = self.envs, self._architecture
        self._expert.queries, self._expert.seconds = 0, 0.0
        records, clock = [], [perf_counter()]
        while steps > 0:
            steps -= envs.live_count
            live, episodes, columns = envs.live, envs.episodes, envs.columns

            inputs = columns if architecture.keys is None else architecture.inputs_of(columns)
            outputs = student(inputs)
            proposed = architecture.head.decode(outputs)
            clock.append(perf_counter())

            step = Step(envs.observations, inputs, outputs, proposed, envs.elapsed, snapshot.p)
            decision = self._gate.decide(step)
            actions = np.where(decision.takeovers[self._over_action], decision.expert_actions, proposed)
            clock.append(perf_counter())

            records.append(_Record(live, episodes, columns, step, decision, envs.step(actions)))
            clock.append(perf_counter())
        return self._summarise(records, clock, snapshot)

    def _summarise(self, records: list[_Record], clock: list[float], snapshot: PolicySnapshot) -> SampleBatch:
        rows, live = _rows_of(records), np.concatenate([record.live for record in records])
        check_finite(rows["reward"][live])
        takeovers = rows["takeover"] & live
        (stored,) = (live if self._method.labels_every_query else takeovers).nonzero()
        if snapshot.label_probability < 1:
            stored = stored[self._generator.random(len(stored)) < snapshot.label_probability]
        labels = {name: values.take(stored, 0) for name, values in rows.items()}
        labels |= {"actor": np.full(len(stored), self._actor), "version": np.full(len(stored), snapshot.version)}
        if self.tracks_position:
            self.position = positions.advance(self.position, self.envs, rows, self._executed(rows))
        episodes, self.envs.finished = self.envs.finished, []
        student, decision, environment = np.diff(clock).reshape(-1, 3).sum(0).tolist()
        expert = self._expert.seconds
        return SampleBatch(
            version=snapshot.version,
            steps=int(live.sum()),
            queries=self._expert.queries,
            takeovers=int(takeovers.sum()),
            gap_counts=gaps.histogram(rows["gap"][live]),
            labels=labels,
            episodes=episodes,
            seconds={"environment": environment, "student": student, "expert": expert, "gate": decision - expert},
            sums=self._gate.take_sums(),
            every_step=self._every_step(rows, live, episodes) if self._method.trainer.needs_every_step else {},
            position=self.position,
        )

    def _executed(self, rows: Rows) -> np.ndarray:
        return np.where(rows["takeover"][self._over_action], rows["action"], rows["student_action"])

    def _every_step(self, rows: Rows, live: np.ndarray, episodes: list[Episode]) -> Rows:
        failed = (rows["terminated"] | rows["truncated"]) & live
        failed[failed] = [episode.failed for episode in episodes]
        names = (*self.envs.columns, *as_next(self.envs.columns), "takeover", "terminated")
        return select_rows(
            {name: rows[name] for name in names} | {"action": self._executed(rows), "failed": failed}, live
        )


def _rows_of(records: list[_Record]) -> Rows:
    """The columns of the label files, for every step."""
    return {
        "episode": _join([each.episodes for each in records], np.int64),
        "step": _join([each.step.elapsed for each in records], np.int64),
        **join_rows([each.columns for each in records]),
        "student_action": _join([each.step.student_actions for each in records]),
        "action": _join([each.decision.expert_actions for each in records]),
        "gap": _join([each.decision.gaps for each in records], np.float64),
        "takeover": _join([each.decision.takeovers for each in records], bool),
        **as_next(join_rows([each.outcome.next_columns for each in records])),
        "reward": _join([each.outcome.rewards for each in records], np.float64),
        "terminated": _join([each.outcome.terminated for each in records], bool),
        "truncated": _join([each.outcome.truncated for each in records], bool),
    }


def _join(values: Sequence[Any], dtype: Any = None) -> np.ndarray:
    if isinstance(values[0], tuple):
        return np.fromiter(chain.from_iterable(values), dtype)
    return np.concatenate(values, dtype=dtype)
