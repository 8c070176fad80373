"""What a rollout or evaluation actor holds: environment copies, a student, an expert and a gate."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from time import perf_counter
from typing import Any

import numpy as np

from adapmen_ray.core.defaults import default_hidden
from adapmen_ray.core.gates import DivergenceGate, Gate, GateParts, QGapGate
from adapmen_ray.core.messages import Bookmark, Broadcast, Chunk, Episode
from adapmen_ray.core.methods import METHODS
from adapmen_ray.core.spaces import Observations, actions_of, check_fit
from adapmen_ray.core.student import Architecture, Student, forward_pass
from adapmen_ray.envs import evaluation
from adapmen_ray.envs.batch import EnvBatch, NativeBatch, SerialBatch
from adapmen_ray.envs.tasks import Env, Split, draw_without_a_screen, time_limit
from adapmen_ray.experts.q_check import Probe, probe_episode
from adapmen_ray.experts.teacher import Teacher
from adapmen_ray.fleet import bookmarks
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.parcel import Parcel
from adapmen_ray.fleet.replay import replay
from adapmen_ray.fleet.rollout import Rollout


@dataclass(frozen=True)
class Receipt:
    """What the driver gets for a request: the chunk stays in the object store until the learner opens it."""

    chunk: Parcel[Chunk]
    version: int
    steps: int
    busy_seconds: float
    next_episode: int


class Worker:
    def __init__(self, job: Job, index: int, first_episode: int = 0) -> None:
        self._job, self._settings, self._index, self._first_episode = job, job.settings, index, first_episode
        self._opened: list[Any] = []
        self._env = self._make_env()
        observation_space, action_space = self._env.observation_space, self._env.action_space
        self._observations, self._actions = Observations(observation_space), actions_of(action_space)
        hidden = self._settings.student.hidden
        hidden = default_hidden(observation_space) if hidden is None else hidden
        self._architecture = Architecture(observation_space, action_space, hidden)
        self._version, self._mid_episode = -1, False
        self._last_sample_end: float | None = None
        self._generator = np.random.default_rng(self._settings.seed)

    @cached_property
    def _teacher(self) -> Teacher:
        assert self._job.expert is not None
        return self._job.expert.teacher(self._env.observation_space, self._env.action_space)

    @cached_property
    def _parts(self) -> GateParts:
        return GateParts(self._teacher, self._architecture, self._settings, time_limit(self._env), self._generator)

    def _make_gate(self) -> Gate:
        return METHODS[self._settings.method].gate(self._parts)

    @cached_property
    def _gate(self) -> Gate:
        return self._make_gate()

    @cached_property
    def _rollout(self) -> Rollout:
        return Rollout(self._make_batch(), self._parts, self._teacher, self._gate, self._index)

    def architecture(self) -> Architecture:
        return self._architecture

    def has_q(self) -> bool:
        return self._teacher.has_q

    def gate_name(self) -> str | None:
        """None for a baseline."""
        if self._job.recording is not None:
            check_fit("recording", self._job.recording, self._env.observation_space, self._env.action_space)
            return None
        if isinstance(self._gate, QGapGate):
            return "q"
        return "surrogate" if isinstance(self._gate, DivergenceGate) else None

    def skip_to_episode(self, episode: int) -> None:
        """After a restore, so that episodes are not played twice and cached weights are not trusted."""
        if self._job.recording is None:
            self._rollout.envs.next_episode = episode
        self._version, self._mid_episode = -1, False

    def return_to(self, bookmark: Bookmark) -> None:
        if self._rollout.keeps_place and bookmarks.return_to(bookmark, self._rollout.envs):
            self._rollout.bookmark, self._mid_episode = bookmark, True

    def sample(self, parcel: Parcel[Broadcast], version: int, steps: int) -> Receipt:
        """Every request names its broadcast, so none can be missed. It is fetched only when it is new."""
        started = perf_counter()
        if self._job.recording is not None:
            chunk = replay(self._job.recording.rows, version, steps, first=version == self._index == 0 > self._version)
            self._version, next_episode = version, 0
        else:
            if version != self._version:
                self._receive(parcel.open())
            chunk, next_episode = self._roll_out(steps), self._rollout.envs.next_episode
        seconds = chunk.seconds
        seconds["transport"] = perf_counter() - started - sum(seconds.values())
        seconds["waiting"] = started - (self._last_sample_end or started)
        packed = parcel.reply(chunk)
        self._last_sample_end = perf_counter()
        return Receipt(packed, version, chunk.steps, self._last_sample_end - started, next_episode)

    def _receive(self, broadcast: Broadcast) -> None:
        self._broadcast, self._version = broadcast, broadcast.version
        # Seeding by version leaves no random state to checkpoint.
        self._generator.bit_generator.state = np.random.PCG64([self._settings.seed, self._index, self._version]).state
        self._student = self._gate.receive(broadcast, forward_pass(self._architecture, broadcast.weights))

    def _roll_out(self, steps: int) -> Chunk:
        started = perf_counter()
        if not self._mid_episode:
            self._rollout.envs.restart()
            self._mid_episode = True
        restarting = perf_counter() - started
        chunk = self._rollout.sample(self._student, self._broadcast, steps)
        chunk.seconds["environment"] += restarting
        return chunk

    def evaluate(
        self, parcel: Parcel[Broadcast] | None, with_expert: bool, split: Split, indices: Sequence[int]
    ) -> dict[str, list[Episode]]:
        """Play the same held-out episodes with the student alone and with the expert alone."""
        policies = {"student": Student(self._architecture, parcel.open().weights).act} if parcel else {}
        policies |= {"expert": self._teacher.act} if with_expert else {}
        played: dict[str, list[Episode]] = {name: [] for name in policies}
        for index in indices:
            for name, policy in policies.items():
                observation = self._start_held_out(self._env, split, index, with_expert=name == "expert")
                played[name].append(evaluation.play(self._env, observation, policy, self._settings.eval.max_steps))
        return played

    def probe_q(self, count: int, indices: Sequence[int]) -> list[Probe]:
        probes = []
        for index in indices:
            start = partial(self._start_held_out, self._env, "validation", index, with_expert=True)
            probes += probe_episode(self._env, self._teacher, start, (self._settings.seed, index), count)
        return probes

    def record_clip(self, parcel: Parcel[Broadcast], p: float) -> bytes | None:
        """One validation episode with the gate on, or None if the environment cannot draw itself."""
        if "rgb_array" not in self._env.metadata.get("render_modes", ()):
            return None
        from adapmen_ray.fleet import clip

        draw_without_a_screen()
        broadcast, env, gate = parcel.open(), self._make_env(render_mode="rgb_array"), self._make_gate()
        student = gate.receive(broadcast, forward_pass(self._architecture, broadcast.weights))
        film, elapsed = clip.Clip(env.metadata.get("render_fps") or 20), np.zeros(1, np.int64)

        def gated(observations: Any) -> np.ndarray:
            outputs = student(self._observations.encode(observations))
            proposed = self._actions.decode(outputs)
            decision = gate.decide(observations, outputs, proposed, elapsed, p)
            elapsed[0] += 1
            film.add(np.asarray(env.render()), bool(decision.takeovers[0]))
            return decision.expert_actions if decision.takeovers[0] else proposed

        evaluation.play(env, self._start_held_out(env, "validation", 0, with_expert=True), gated, clip.MAX_STEPS)
        return film.webp()

    def close(self) -> None:
        for env in self._opened:
            env.close()

    def _start_held_out(self, env: Env, split: Split, index: int, with_expert: bool) -> Any:
        # Training episodes cannot go on once their simulator, or their expert's memory, has been used for another.
        if self._job.task.one_per_process or (with_expert and self._teacher.is_stateful):
            self._mid_episode = False
        observation, _ = env.reset(**self._job.task.held_out_episode(split, index))
        if with_expert:
            self._teacher.start_episode(0, env)
        return observation

    def _make_env(self, **extra: Any) -> Env:
        self._opened.append(self._job.task.make(**extra))
        return self._opened[-1]

    def _make_batch(self, **extra: Any) -> EnvBatch:
        envs = self._make_copies(**extra)
        envs.next_episode = self._first_episode
        return envs

    def _make_copies(self, **extra: Any) -> EnvBatch:
        settings, task = self._settings, self._job.task
        starts = partial(task.training_episode, settings.seed, self._index, max(settings.actors, 1))
        count = settings.envs_per_actor
        # A stateful expert is handed each copy, and a native batch has none to hand over.
        vector = task.make_native_batch(count) if count > 1 and not self._teacher.is_stateful else None
        if vector is not None:
            self._opened.append(vector)
            if NativeBatch.fits(vector, self._env):
                return NativeBatch(vector, self._observations, starts)
        copies = [self._make_env(**extra) for _ in range(count)]
        return SerialBatch(copies, self._observations, starts, self._teacher.start_episode)
