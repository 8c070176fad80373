"""What an evaluation actor holds: an environment, and the expert if it is asked for."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from adapmen_ray.core.defaults import architecture_for
from adapmen_ray.core.gate import Gate, GateContext, Step
from adapmen_ray.core.messages import Episode, PolicySnapshot
from adapmen_ray.core.method import Method
from adapmen_ray.envs import evaluation
from adapmen_ray.envs.tasks import Env, Split, draw_without_a_screen, time_limit
from adapmen_ray.experts.counted import CountedExpert
from adapmen_ray.experts.q_check import Probe, probe_episode
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.methods.lookup import method_for
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.inference import forward_pass


class EvaluationWorker:
    """Plays held-out episodes. The expert and the method are loaded only when something needs them."""

    def __init__(self, job: Job) -> None:
        self._job, self._settings = job, job.settings
        self._opened: list[Any] = []
        self._env = self._make_env()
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

    def architecture(self) -> Architecture:
        return self._architecture

    def has_q(self) -> bool:
        return self._expert.has_q

    def evaluate(
        self, student: ObjectHandle[PolicySnapshot] | None, with_expert: bool, split: Split, indices: Sequence[int]
    ) -> dict[str, list[Episode]]:
        """Play the same held-out episodes with the student alone and with the expert alone."""
        policies = {"student": self._policy_of(student.open())} if student else {}
        policies |= {"expert": self._expert.act} if with_expert else {}
        played: dict[str, list[Episode]] = {name: [] for name in policies}
        for index in indices:
            for name, policy in policies.items():
                observation = self._start_held_out(self._env, split, index, with_expert=name == "expert")
                played[name].append(evaluation.play(self._env, observation, policy, self._settings.eval.max_steps))
        return played

    def _policy_of(self, snapshot: PolicySnapshot) -> evaluation.Policy:
        forward, architecture = forward_pass(snapshot.graph, snapshot.weights), self._architecture
        return lambda observations: architecture.head.decode(forward(architecture.input_layout.encode(observations)))

    def probe_q(self, count: int, indices: Sequence[int]) -> list[Probe]:
        probes = []
        for index in indices:
            start = partial(self._start_held_out, self._env, "validation", index, with_expert=True)
            probes += probe_episode(self._env, self._expert, start, (self._settings.seed, index), count)
        return probes

    def record_clip(self, handle: ObjectHandle[PolicySnapshot], p: float, rate: float) -> tuple[bytes | None, int]:
        """One validation episode with the gate on, if the environment can draw itself, and the queries that it took."""
        if "rgb_array" not in self._env.metadata.get("render_modes", ()):
            return None, 0
        from adapmen_ray.fleet.workers import clip

        draw_without_a_screen()
        snapshot, env, gate = handle.open(), self._make_env(render_mode="rgb_array"), self._make_gate()
        student = gate.receive(snapshot, forward_pass(snapshot.graph, snapshot.weights))
        film, queries_before = clip.Clip(env.metadata.get("render_fps") or 20), self._expert.queries

        def gated(observations: Any) -> np.ndarray:
            inputs = self._architecture.input_layout.encode(observations)
            outputs = student(inputs)
            proposed = self._architecture.head.decode(outputs)
            decision = gate.decide(Step(observations, inputs, outputs, proposed, np.array([len(film)]), p, rate=rate))
            film.add(np.asarray(env.render()), bool(decision.takeovers[0]))
            return decision.expert_actions if decision.takeovers[0] else proposed

        evaluation.play(env, self._start_held_out(env, "validation", 0, with_expert=True), gated, clip.MAX_STEPS)
        return film.webp(), self._expert.queries - queries_before

    def close(self) -> None:
        for env in self._opened:
            env.close()

    def _start_held_out(self, env: Env, split: Split, index: int, with_expert: bool) -> Any:
        observation, _ = env.reset(**self._job.task.held_out_episode(split, index))
        if with_expert:
            self._expert.start_episode(0, env)
        return observation

    def _make_env(self, **extra: Any) -> Env:
        self._opened.append(self._job.task.make(**extra))
        return self._opened[-1]
