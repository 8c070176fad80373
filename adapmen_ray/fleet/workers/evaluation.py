"""What an evaluation actor holds: an environment, and the expert if it is asked for."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from adapmen_ray.core.defaults import architecture_for
from adapmen_ray.core.gate import Gate, GateContext, Step
from adapmen_ray.core.messages import Episode, PolicySnapshot
from adapmen_ray.core.method import Method
from adapmen_ray.envs import evaluation, stepping
from adapmen_ray.envs.batch import batch_of
from adapmen_ray.envs.simulators import Simulator
from adapmen_ray.envs.tasks import Env, Split, draw_without_a_screen, time_limit
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.counted import CountedExpert, length_of
from adapmen_ray.experts.q_check import Probe, probe_episode
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.methods.lookup import method_for
from adapmen_ray.spaces.layout import NEXT_STATE
from adapmen_ray.spaces.masks import masked
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.inference import Forward, forward_pass
from adapmen_ray.students.memory import Memory


class EvaluationWorker:
    """Plays held-out episodes. The expert and the method are loaded only when something needs them."""

    def __init__(self, job: Job) -> None:
        self._job, self._settings = job, job.settings
        self._opened: list[Any] = []
        self._env: Any = job.task.open(job.settings.envs_per_actor)
        self._opened.append(self._env)
        self._architecture = architecture_for(job.settings, self._env.observation_space, self._env.action_space)
        self._generator = np.random.default_rng(job.settings.seed)

    @cached_property
    def _expert(self) -> CountedExpert:
        assert self._job.expert is not None
        return self._job.expert.load(self._job.task, self._env)

    @cached_property
    def _method(self) -> Method:
        return method_for(self._settings)

    @cached_property
    def _context(self) -> GateContext:
        return GateContext(
            expert=self._expert,
            architecture=self._architecture,
            settings=self._settings,
            options=self._method.options,
            time_limit=time_limit(self._env),
            generator=self._generator,
            stores_queries=self._method.labels_every_query,
        )

    def _make_gate(self) -> Gate:
        return self._method.make_gate(self._context)

    def _student_behind(self, gate: Gate, snapshot: PolicySnapshot) -> Forward:
        self._architecture.measure_as(snapshot.weights)
        return gate.receive(snapshot, forward_pass(snapshot.graph, snapshot.weights))

    def architecture(self) -> Architecture:
        return self._architecture

    def episodes_at_once(self) -> int:
        return self._env.num_envs if isinstance(self._env, Simulator) else 1

    def has_q(self) -> bool:
        return self._expert.has_q

    def evaluate(
        self, student: ObjectHandle[PolicySnapshot] | None, with_expert: bool, split: Split, indices: Sequence[int]
    ) -> dict[str, list[Episode]]:
        """Play the same held-out episodes with the student alone and with the expert alone."""
        snapshot = student.open() if student else None
        forward = forward_pass(snapshot.graph, snapshot.weights) if snapshot else None
        players = ({"student": forward} if forward else {}) | ({"expert": None} if with_expert else {})
        play = self._play_together if isinstance(self._env, Simulator) else self._play_singly
        played: dict[str, list[Episode]] = {name: [] for name in players}
        for first in range(0, len(indices), size := self.episodes_at_once()):
            for name, player in players.items():
                played[name] += play(player, split, indices[first : first + size])
        return played

    def _play_singly(self, student: Forward | None, split: Split, indices: Sequence[int]) -> list[Episode]:
        """With no student, the expert plays."""
        env = self._held_out_env(split)
        start = self._start_held_out(env, split, indices[0], with_expert=student is None)
        policy = self._new_policy(student) if student else lambda observations, _: self._expert.act(observations)
        return [evaluation.play(env, start, policy, self._settings.eval.max_steps)]

    def _play_together(self, student: Forward | None, split: Split, indices: Sequence[int]) -> list[Episode]:
        architecture, max_steps = self._architecture, self._settings.eval.max_steps
        envs = batch_of(
            self._held_out_env(split),
            architecture.label_layout,
            architecture.head,
            lambda _: self._job.task.held_out_episode(split, indices[0]),
            None if student else self._expert.start_episode,
        )
        if student:
            policy = self._new_policy(student)
            return evaluation.play_together(envs, lambda seen, _: policy(seen, None), len(indices), max_steps)
        resting = architecture.head.decode(np.zeros((envs.count, architecture.head.size), np.float32))
        before, act = self._expert.queries, partial(self._expert.act_where, otherwise=resting)
        first, *rest = played = evaluation.play_together(envs, act, len(indices), max_steps)
        idle = self._expert.queries - before - sum(episode.length for episode in played)
        return [replace(first, idle_queries=idle), *rest]

    def _new_policy(self, forward: Forward) -> evaluation.Policy:
        """For one episode in each row."""
        layout, head, memory = self._architecture.input_layout, self._architecture.head, Memory.of(self._architecture)

        def policy(observations: Any, masks: np.ndarray | None) -> np.ndarray:
            inputs = layout.encode(observations)
            outputs = memory.run(forward, inputs, np.zeros(length_of(inputs), bool)) if memory else forward(inputs)
            return head.decode(masked(outputs, masks))

        return policy

    def _held_out_env(self, split: Split) -> Any:
        return self._env

    def probe_q(self, count: int, indices: Sequence[int]) -> list[Probe]:
        if isinstance(self._env, Simulator):
            raise AdapMenError("A Q is probed by replaying single episodes, which a batch cannot do. Set probes=0.")
        probes, env = [], self._held_out_env("validation")
        for index in indices:
            start = partial(self._start_held_out, env, "validation", index, with_expert=True)
            probes += probe_episode(env, self._expert, start, (self._settings.seed, index), count)
        return probes

    def record_clip(self, handle: ObjectHandle[PolicySnapshot], p: float, rate: float) -> tuple[bytes | None, int]:
        """One validation episode with the gate on, if the environment can draw itself, and the queries that it took."""
        if isinstance(self._env, Simulator) or "rgb_array" not in self._env.metadata.get("render_modes", ()):
            return None, 0
        from adapmen_ray.fleet.workers import clip

        draw_without_a_screen()
        snapshot, env, gate = handle.open(), self._make_env(render_mode="rgb_array"), self._make_gate()
        student = self._student_behind(gate, snapshot)
        film, queries_before = clip.Clip(env.metadata.get("render_fps") or 20), self._expert.queries
        memory = Memory.of(self._architecture)

        def gated(observations: Any, masks: np.ndarray | None) -> np.ndarray:
            inputs = self._architecture.input_layout.encode(observations)
            inputs = memory.recall(inputs, np.zeros(1, bool)) if memory else inputs
            outputs = masked(student(inputs), masks)
            if memory:
                memory.keep(inputs[NEXT_STATE].copy())
            proposed = self._architecture.head.decode(outputs)
            decision = gate.decide(Step(observations, inputs, outputs, proposed, np.array([len(film)]), p, rate=rate))
            if memory:
                memory.overrule(decision.takeovers, decision.expert_actions)
            film.add(np.asarray(env.render()), bool(decision.takeovers[0]))
            return decision.expert_actions if decision.takeovers[0] else proposed

        evaluation.play(env, self._start_held_out(env, "validation", 0, with_expert=True), gated, clip.MAX_STEPS)
        return film.webp(), self._expert.queries - queries_before

    def close(self) -> None:
        for env in self._opened:
            self._job.task.release(env)

    def _start_held_out(self, env: Env, split: Split, index: int, with_expert: bool) -> evaluation.Start:
        start = stepping.reset(env, **self._job.task.held_out_episode(split, index))
        if with_expert:
            self._expert.start_episode(0, env)
        return start

    def _make_env(self, **extra: Any) -> Env:
        self._opened.append(self._job.task.make(**extra))
        return self._opened[-1]
