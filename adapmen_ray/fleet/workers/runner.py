"""The sampling half of Algorithm 1: the student proposes, the gate decides, takeovers become labels."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from adapmen_ray.core import gaps
from adapmen_ray.core.defaults import wants_soft_labels
from adapmen_ray.core.first_stage import unasked
from adapmen_ray.core.gate import Decision, Gate, GateContext, Step
from adapmen_ray.core.messages import (
    Episode,
    EpisodePosition,
    Grant,
    PolicySnapshot,
    Rows,
    SampleBatch,
    join_rows,
    select_rows,
)
from adapmen_ray.core.method import Method
from adapmen_ray.core.timeline import steps_of
from adapmen_ray.envs.batch import EnvBatch
from adapmen_ray.envs.episodes import check_finite
from adapmen_ray.experts.cost_notice import CostNotice
from adapmen_ray.experts.counted import AnswerLostError, CountedExpert
from adapmen_ray.fleet.workers import positions
from adapmen_ray.fleet.workers.hindsight import Hindsight
from adapmen_ray.fleet.workers.records import Record, as_rows, join_masks
from adapmen_ray.spaces.layout import NEXT_STATE, as_next
from adapmen_ray.spaces.masks import masked
from adapmen_ray.students.inference import Forward
from adapmen_ray.students.memory import Memory

TIMED_PARTS = ("environment", "student", "expert", "gate")
IDLE_STEPS = "idle_steps"  # Steps that were not taken, and only let the learner go on through its `steps`.


class Runner:
    """Steps a batch of environments under a gate, and sums the steps up as a sample batch."""

    def __init__(
        self, envs: EnvBatch, method: Method, context: GateContext, expert: CountedExpert, gate: Gate, actor: int
    ) -> None:
        self.envs, self._method, self._expert, self._gate, self._actor = envs, method, expert, gate, actor
        self._architecture, self._generator = context.architecture, context.generator
        self._over_action = (slice(None), *[None] * len(context.architecture.head.shape))
        # Elsewhere, a resumed run could not be exact anyway.
        self.tracks_position = context.settings.actors == 0 and envs.count == 1 and not expert.is_stateful
        has_more_to_say = expert.has_q or expert.has_distribution
        expert.gives_soft_labels = has_more_to_say and wants_soft_labels(context.settings, context.architecture)
        self.position: EpisodePosition | None = None
        self.memory = Memory.of(context.architecture)
        self._idle_batch: SampleBatch | None = None
        self._notice = CostNotice(context.settings, context.time_limit, is_due=actor == 0)
        steps_back = method.first_stage.hindsight if method.first_stage and context.settings.query_budget else ()
        # The simulator has moved on, so an expert that reads it cannot answer.
        looks_back = steps_back and context.settings.ask == "now" and not expert.is_stateful
        self._hindsight = Hindsight(steps_back) if looks_back else None

    def sample(self, student: Forward, snapshot: PolicySnapshot, steps: int, grant: Grant | None = None) -> SampleBatch:
        self._expert.queries, self._expert.seconds = 0, 0.0
        self._expert.allowance = grant.allowance if grant else None
        try:
            if grant and self._method.demonstrates and grant.allowance < steps:
                return self._finish_demonstrating(student, snapshot, steps, grant.allowance)
            return self._summarise(*self._take_steps(student, snapshot, steps, grant), snapshot)
        finally:
            self._expert.allowance = None

    def _finish_demonstrating(self, student: Forward, snapshot: PolicySnapshot, steps: int, left: int) -> SampleBatch:
        if left or self._idle_batch is None:  # Even an idle batch needs the shapes of the columns.
            batch = self._summarise(*self._take_steps(student, snapshot, max(left, 1), None), snapshot)
            self._idle_batch = emptied(batch)
        else:
            batch = replace(emptied(self._idle_batch), version=snapshot.version)
        idle = max(steps - batch.steps, 0)
        return replace(batch, steps=batch.steps + idle, sums=batch.sums | {IDLE_STEPS: idle})

    def _take_steps(
        self, student: Forward, snapshot: PolicySnapshot, steps: int, grant: Grant | None
    ) -> tuple[list[Record], list[float]]:
        """With the times between the parts of each step."""
        envs, architecture, memory = self.envs, self._architecture, self.memory
        records, clock = [], [perf_counter()]
        steps_left, asked, sees_columns = steps, 0, architecture.input_layout is architecture.label_layout
        while steps_left > 0:
            rate = grant.rate(steps, steps_left, asked) if grant else 1
            steps_left -= envs.live_count
            live, episodes, columns = envs.live, envs.episodes, envs.columns

            inputs = columns if sees_columns else architecture.inputs_of(columns)
            if memory:
                inputs = memory.recall(inputs, envs.elapsed == 0)
            outputs = masked(student(inputs), envs.masks)
            next_state = inputs.get(NEXT_STATE)
            proposed = architecture.head.decode(outputs)
            clock.append(perf_counter())

            storable = self._storable(snapshot.label_probability)
            step = Step(envs.observations, inputs, outputs, proposed, envs.elapsed, snapshot.p, storable, rate)
            with self._expert.noting_shortfalls(envs.count) as shortfalls:
                decision = self._decide(step)
            if grant and decision.asked is not None:
                asked += int(np.count_nonzero(decision.asked))
            actions = np.where(decision.takeovers[self._over_action], decision.expert_actions, proposed)
            if memory and next_state is not None:
                memory.keep(next_state)
                memory.overrule(decision.takeovers, actions)
            clock.append(perf_counter())

            records.append(Record(live, episodes, columns, step, decision, envs.step(actions), shortfalls))
            clock.append(perf_counter())
        return records, clock

    def _storable(self, label_probability: float) -> np.ndarray | None:
        """It is drawn before the gate decides, so that no answer need be computed only to be dropped."""
        envs = self.envs
        if label_probability < 1:
            return envs.live & (self._generator.random(envs.count) < label_probability)
        return None if envs.live_count == envs.count else envs.live

    def _decide(self, step: Step) -> Decision:
        queries, seconds = self._expert.queries, self._expert.seconds
        try:
            decision = self._gate.decide(step)
        except AnswerLostError:
            return unasked(step)
        if self._notice.is_due:
            self._notice.add(self._expert.queries - queries, self._expert.seconds - seconds)
        return decision

    def _labels(self, records: list[Record], rows: Rows, stored: np.ndarray, version: int) -> Rows:
        labels = {name: values.take(stored, 0) for name, values in rows.items()}
        labels = join_rows([labels, *self._answers_in_hindsight(records)])
        return labels | {
            "actor": np.full(len(labels["step"]), self._actor),
            "version": np.full(len(labels["step"]), version),
        }

    def _answers_in_hindsight(self, records: list[Record]) -> list[Rows]:
        expert = self._expert
        room = None if expert.allowance is None else expert.allowance - expert.queries
        missed = self._hindsight and self._hindsight.before_crashes(records, self.envs.finished, room)
        try:
            return [missed.rows | expert.label(missed.observations)] if missed else []
        except AnswerLostError:
            return []

    def _summarise(self, records: list[Record], clock: list[float], snapshot: PolicySnapshot) -> SampleBatch:
        rows, live = as_rows(records), np.concatenate([record.live for record in records])
        check_finite(rows["reward"][live])
        takeovers = rows["takeover"] & live
        asked = join_masks([each.decision.asked for each in records], self.envs.count)
        is_thinned = snapshot.label_probability < 1
        storable = join_masks([each.step.storable for each in records], self.envs.count) if is_thinned else live
        (stored,) = ((asked if self._method.labels_every_query else takeovers) & storable).nonzero()
        expert_in_steps = self._expert.seconds
        labels = self._labels(records, rows, stored, snapshot.version)
        if self.tracks_position:
            self.position = positions.advance(self.position, self.envs, rows, self._executed(rows))
            if self.position and self.memory and self.memory.state is not None:
                self.position = replace(self.position, memory=self.memory.state[0].tolist())
        episodes, self.envs.finished = self.envs.finished, []
        student, decision, environment = np.diff(clock).reshape(-1, 3).sum(0).tolist()
        expert, gate = self._expert.seconds, decision - expert_in_steps
        return SampleBatch(
            version=snapshot.version,
            steps=int(live.sum()),
            queries=self._expert.queries,
            takeovers=int(takeovers.sum()),
            gap_counts=gaps.histogram(rows["gap"][live]),
            labels=labels,
            episodes=episodes,
            seconds={"environment": environment, "student": student, "expert": expert, "gate": gate},
            sums=self._gate.take_sums() | self.envs.step_counts.take(),
            every_step=self._every_step(rows, live, episodes) if self._method.trainer.needs_every_step else {},
            position=self.position,
            history=self._history(rows, live) if self.memory else {},
        )

    def _history(self, rows: Rows, live: np.ndarray) -> Rows:
        steps = steps_of(rows, self._executed(rows), self._architecture)
        return select_rows({"actor": np.full(len(live), self._actor)} | steps, live)

    def _executed(self, rows: Rows) -> np.ndarray:
        return np.where(rows["takeover"][self._over_action], rows["action"], rows["student_action"])

    def _every_step(self, rows: Rows, live: np.ndarray, episodes: list[Episode]) -> Rows:
        failed = (rows["terminated"] | rows["truncated"]) & live
        failed[failed] = [episode.failed for episode in episodes]
        names = (*self.envs.columns, *as_next(self.envs.columns), "takeover", "terminated")
        return select_rows(
            {name: rows[name] for name in names} | {"action": self._executed(rows), "failed": failed}, live
        )


def emptied(batch: SampleBatch) -> SampleBatch:
    """A batch with the same columns, in which nothing happened."""
    labels, seconds = select_rows(batch.labels, slice(0)), dict.fromkeys(TIMED_PARTS, 0.0)
    return SampleBatch(batch.version, 0, 0, 0, np.zeros_like(batch.gap_counts), labels, [], seconds)
