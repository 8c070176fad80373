"""What a rollout actor holds: environment copies, a student, an expert and a gate."""

import logging
from dataclasses import dataclass
from functools import cached_property, partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray.core.gate import Gate
from adapmen_ray.core.messages import EpisodePosition, Grant, PolicySnapshot, SampleBatch
from adapmen_ray.envs.batch import EnvBatch, NativeBatch, SerialBatch, batch_of
from adapmen_ray.envs.simulators import Simulator
from adapmen_ray.envs.tasks import Env, Split
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.fleet.workers import positions
from adapmen_ray.fleet.workers.evaluation import EvaluationWorker
from adapmen_ray.fleet.workers.runner import Runner

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class SampleResult:
    """What the driver gets for a request: the batch stays in the object store until the learner opens it."""

    batch: ObjectHandle[SampleBatch]
    version: int
    steps: int
    busy_seconds: float
    next_episode: int
    queries_spent: int  # Of its grant.
    is_empty: bool  # It has no step, query or label, so the learner need not see it.


class GateDescription(NamedTuple):
    """What the driver reports of the gate that the actors have built."""

    name: str | None
    notice: str | None


class RolloutWorker(EvaluationWorker):
    """Samples gated steps on request. After training it also plays test episodes."""

    def __init__(self, job: Job, index: int = 0, first_episode: int = 0) -> None:
        super().__init__(job)
        self._index, self._next_episode = index, first_episode
        self._snapshot_key: int | None = None
        self._mid_episode = False
        self._trains_in_own_env = False  # The one that was made first, to learn the spaces.
        self._last_sample_end: float | None = None

    @cached_property
    def _gate(self) -> Gate:
        return self._make_gate()

    @cached_property
    def _runner(self) -> Runner:
        return Runner(self._make_batch(), self._method, self._context, self._expert, self._gate, self._index)

    def describe_gate(self) -> GateDescription:
        if self._settings.ask == "later" and self._expert.is_stateful:
            raise AdapMenError(
                "The expert has start_episode, and the simulator has moved on by the time of a later answer. "
                "Drop ask=later."
            )
        if self._settings.query_budget and self._expert.sees_every_step:
            raise AdapMenError(
                "The expert has start_episode, so it must see every step, and cannot keep to query_budget. If it only "
                "reads the simulator, give its methods a `copies` argument: see docs/experts.md. "
                "Otherwise drop the budget."
            )
        return GateDescription(self._gate.name, self._gate.notice)

    def skip_to_episode(self, episode: int) -> None:
        """After a restore, so that episodes are not played twice."""
        self._next_episode, self._mid_episode = episode, False

    def return_to(self, position: EpisodePosition) -> None:
        runner = self._runner
        if runner.tracks_position and positions.return_to(position, runner.envs):
            runner.position, self._mid_episode = position, True
            if runner.memory and position.memory:
                runner.memory.keep(np.array([position.memory], np.float32))
        self._next_episode = runner.envs.next_episode

    def sample(self, snapshot: ObjectHandle[PolicySnapshot], steps: int, grant: Grant | None = None) -> SampleResult:
        """Every request names its snapshot, so none can be missed. It is fetched only when it is new."""
        started = perf_counter()
        if snapshot.key != self._snapshot_key:
            self._receive(snapshot.open())
            self._snapshot_key = snapshot.key
        batch = self._roll_out(steps, grant)
        batch.seconds["transport"] = perf_counter() - started - sum(batch.seconds.values())
        batch.seconds["waiting"] = started - (self._last_sample_end or started)
        handle = snapshot.reply(batch)
        self._last_sample_end = perf_counter()
        return SampleResult(
            batch=handle,
            version=batch.version,
            steps=batch.steps,
            busy_seconds=self._last_sample_end - started,
            next_episode=self._next_episode,
            queries_spent=batch.queries,
            is_empty=not (batch.steps or batch.queries or len(batch.labels.get("action", ()))),
        )

    def _receive(self, snapshot: PolicySnapshot) -> None:
        self._snapshot = snapshot
        # Seeding by version leaves no random state to checkpoint.
        self._generator.bit_generator.state = np.random.PCG64(
            [self._settings.seed, self._index, snapshot.version]
        ).state
        self._student = self._student_behind(self._gate, snapshot)

    def _roll_out(self, steps: int, grant: Grant | None) -> SampleBatch:
        started, envs = perf_counter(), self._runner.envs
        if not self._mid_episode:
            envs.next_episode = self._next_episode
            envs.restart()
            self._mid_episode = True
        restarting = perf_counter() - started
        batch = self._runner.sample(self._student, self._snapshot, steps, grant)
        batch.seconds["environment"] += restarting
        self._next_episode = envs.next_episode
        return batch

    def _held_out_env(self, split: Split) -> Any:
        """A robot or a licence may allow one instance. Only validation, which comes in mid-episode, tries a second."""
        if self._trains_in_own_env and split == "validation" and self._validation_env:
            return self._validation_env
        self._mid_episode &= not self._trains_in_own_env
        return self._env

    @cached_property
    def _validation_env(self) -> Env | None:
        if isinstance(self._env, Simulator):
            return None
        try:
            return self._make_env()
        except AdapMenError as error:
            logger.warning("Each validation ends the training episode, since there is no second environment. %s", error)
            return None

    def _start_held_out(self, env: Env, split: Split, index: int, with_expert: bool) -> Any:
        # Training episodes cannot go on once their simulator, or their expert's memory, has been used for another.
        if self._job.task.one_per_process or (with_expert and self._expert.is_stateful):
            self._mid_episode = False
        return super()._start_held_out(env, split, index, with_expert)

    def _make_batch(self, **extra: Any) -> EnvBatch:
        envs = self._make_copies(**extra)
        envs.next_episode = self._next_episode
        return envs

    def _make_copies(self, **extra: Any) -> EnvBatch:
        settings, task, count = self._settings, self._job.task, self._settings.envs_per_actor
        layout, head = self._architecture.label_layout, self._architecture.head
        starts = partial(task.training_episode, settings.seed, self._index, max(settings.actors, 1))
        if isinstance(self._env, Simulator):
            self._trains_in_own_env = True
            return batch_of(
                self._env, layout, head, starts, self._expert.start_episode if self._expert.is_stateful else None
            )
        # A stateful expert is handed each copy, and a native batch has none to hand over.
        vector = task.make_native_batch(count) if count > 1 and not self._expert.is_stateful else None
        if vector is not None:
            self._opened.append(vector)
            if NativeBatch.fits(vector, self._env):
                return NativeBatch(vector, layout, head, starts)
        self._trains_in_own_env = not extra
        copies = [self._env] if self._trains_in_own_env else []
        copies += [self._make_env(**extra) for _ in range(count - len(copies))]
        return SerialBatch(copies, layout, head, starts, self._expert.start_episode)
