"""An evaluation actor holds an environment, and the expert if it is asked for."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.core.expert import Expert, Query
from adapmen_ray.core.messages import Episode, PolicySnapshot, rows_of
from adapmen_ray.envs import evaluation, stepping
from adapmen_ray.envs.batch import batch_of
from adapmen_ray.envs.simulators import Simulator
from adapmen_ray.envs.tasks import Env, Split
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.q_check import Probe, probe_episode
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.layout import Layout
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.policy import Policy


class EvaluationWorker:
    """This plays held-out episodes. The expert is loaded only when something needs it."""

    def __init__(self, job: Job) -> None:
        self._job, self._settings = job, job.settings
        self._opened: list[Any] = []
        self._env: Any = job.task.open(job.settings.envs_per_actor)
        self._opened.append(self._env)
        self._head = head_for(self._env.action_space)
        self._test_queries = 0

    @cached_property
    def _expert(self) -> Expert:
        assert self._job.expert is not None
        expert = self._job.expert.load(self._job.task, self._env)
        expert.tolerated_failures = self._settings.expert_failures
        return expert

    def spaces(self) -> tuple[spaces.Space[Any], spaces.Space[Any]]:
        return self._env.observation_space, self._env.action_space

    def expect_student(self, architecture: Architecture) -> None:
        """Take the architecture of the students whose snapshots will follow."""
        self._architecture = architecture

    def episodes_at_once(self) -> int:
        return self._env.num_envs if isinstance(self._env, Simulator) else 1

    def evaluate(
        self, student: ObjectHandle[PolicySnapshot] | None, with_expert: bool, split: Split, indices: Sequence[int]
    ) -> dict[str, list[Episode]]:
        """Play the same held-out episodes with the student alone and with the expert alone."""
        players: dict[str, Policy | None] = {}
        if student:
            snapshot = student.open()
            players["student"] = Policy(self._architecture).load(snapshot.graph, snapshot.weights)
        if with_expert:
            players["expert"] = None
        play = self._play_together if isinstance(self._env, Simulator) else self._play_singly
        played: dict[str, list[Episode]] = {name: [] for name in players}
        for first in range(0, len(indices), size := self.episodes_at_once()):
            for name, policy in players.items():
                if policy:
                    policy.reset()
                before = 0 if policy else self._expert.queries
                try:
                    played[name] += play(policy, split, indices[first : first + size])
                finally:
                    self._test_queries += 0 if policy else self._expert.queries - before
        return played

    def take_test_queries(self) -> int:
        """Return the queries of the expert's episodes since the last call, even of those that failed."""
        queries, self._test_queries = self._test_queries, 0
        return queries

    def _play_singly(self, student: Policy | None, split: Split, indices: Sequence[int]) -> list[Episode]:
        """Play one episode with the student, or with the expert if there is no student."""
        env = self._held_out_env(split)
        start = self._start_held_out(env, split, indices[0], with_expert=student is None)
        follower = None if student else self._expert
        return [evaluation.play(env, start, (student or self._expert).act, self._settings.eval.max_steps, follower)]

    def _play_together(self, student: Policy | None, split: Split, indices: Sequence[int]) -> list[Episode]:
        """Play one episode in each copy of a batched simulator, with the student or else with the expert."""
        envs = batch_of(
            self._held_out_env(split),
            Layout(self._env.observation_space),
            self._head,
            lambda _: self._job.task.held_out_episode(split, indices[0]),
            None if student else self._expert,
        )
        play = partial(evaluation.play_together, envs, count=len(indices), max_steps=self._settings.eval.max_steps)
        if student:
            return play(lambda observations, masks, _: student.act(observations, masks))
        before = self._expert.queries
        first, *rest = played = play(self._experts_actions)
        idle = self._expert.queries - before - sum(episode.length for episode in played)
        return [replace(first, idle_queries=idle), *rest]

    def _experts_actions(self, observations: Any, masks: np.ndarray | None, playing: np.ndarray) -> np.ndarray:
        """Ask only about the copies that are still playing, if the expert allows that. The others rest."""
        if self._expert.sees_every_step or playing.all():
            return self._expert.act(observations, masks)
        scores = np.zeros((len(playing), self._head.size)) if masks is None else masks
        actions = self._head.decode(scores.astype(np.float32))
        actions[playing] = self._expert.ask(
            rows_of(Query(observations, np.arange(len(playing)), masks), playing)
        ).actions
        return actions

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
