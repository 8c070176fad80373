"""An evaluation actor holds an environment, and the expert if it is asked for."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.checks import probes, statistics
from adapmen_ray.checks.episodes import MOST_COMPARED, EpisodeWatch, Traces, recording
from adapmen_ray.checks.precision import PrecisionWatch
from adapmen_ray.core.expert import Expert, Query
from adapmen_ray.core.messages import Episode, PolicySnapshot, rows_of
from adapmen_ray.envs import evaluation, stepping
from adapmen_ray.envs.batch import batch_of
from adapmen_ray.envs.simulators import Simulator
from adapmen_ray.envs.tasks import Env, Split, time_limit
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.q_check import Probe, probe_episode
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.layout import Layout
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.policy import Policy

Watched = Callable[[Any], Any]  # It wraps a policy, so that the checks see its observations.


class EvaluationWorker:
    """This plays held-out episodes. The expert is loaded only when something needs it."""

    def __init__(self, job: Job) -> None:
        self._job, self._settings = job, job.settings
        self._opened: list[Any] = []
        self._env: Any = job.task.open(job.settings.envs_per_actor)
        self._opened.append(self._env)
        self._head = head_for(self._env.action_space)
        self._test_queries = 0
        self._episode_watch = EpisodeWatch(self._env.observation_space)
        self._precision_watch: PrecisionWatch | None = None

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
        if self._settings.checks != "off":
            self._precision_watch = PrecisionWatch(architecture.observation_space)

    def probe(self) -> tuple[probes.Probed, bool]:
        """Check the environment before its first use. Also return whether its episodes are known to end."""
        if self._job.task.is_trusted:
            return probes.Probed(is_simulation=True), True
        is_batch, has_limit = isinstance(self._env, Simulator), time_limit(self._env) is not None
        if statistics.check_wrappers(self._env):
            return probes.Probed(repeats=False, is_simulation=is_batch), has_limit
        if is_batch:  # A reset of all its copies is costly, so its seeding is judged from the test episodes.
            return probes.Probed(is_simulation=True), has_limit
        with probes.keeping_global_generators():
            return probes.probe_resets(self._env, partial(self._job.task.held_out_episode, "validation")), has_limit

    def repeats_its_steps(self) -> bool:
        """Check a simulation's steps. This comes after training, which they might otherwise change."""
        if self._job.task.is_trusted or isinstance(self._env, Simulator):
            return True
        try:
            return probes.probe_steps(self._held_out_env("test"), partial(self._job.task.held_out_episode, "test"))
        except Exception:  # It refuses random actions, which is no reason to lose the test.
            return True

    def clips_by_itself(self) -> bool:
        """Say whether a simulation is known to clip its actions. A new copy is tried, so no episode is disturbed."""
        task = self._job.task
        if task.is_trusted or isinstance(self._env, Simulator):
            return task.is_trusted or self._env.clips_actions
        try:
            with probes.keeping_global_generators():
                return probes.clips_by_itself(self._make_env(), partial(task.held_out_episode, "validation"))
        except Exception:  # It allows no second copy, or it refuses such actions.
            return False

    def conclude_checks(self) -> Traces:
        """Judge the rows that are still waiting for that, and return what the held-out episodes have shown."""
        if self._precision_watch:
            self._precision_watch.judge()
        return self._episode_watch.take()

    def play_untrained(self, indices: range, max_steps: int) -> list[Episode]:
        """Play these test episodes as an untrained student would. A batch may play more, and a failure fewer."""
        generator, size, played = np.random.default_rng(indices.start), self.episodes_at_once(), []

        def act(observations: Any, masks: np.ndarray | None) -> np.ndarray:
            return probes.untrained_actions(self._head, size, masks, generator)

        with contextlib.suppress(Exception):  # An environment may refuse such actions.
            for first in indices[::size]:
                played += self._play(act, "test", range(first, first + min(size, MOST_COMPARED)), max_steps)[0]
        return played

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
        played: dict[str, list[Episode]] = {name: [] for name in players}
        max_steps = self._settings.eval.max_steps
        for first in range(0, len(indices), size := self.episodes_at_once()):
            for name, policy in players.items():
                if policy:
                    policy.reset()
                before = 0 if policy else self._expert.queries
                try:
                    block = indices[first : first + size]
                    episodes, seen = self._play(policy.act if policy else None, split, block, max_steps)
                finally:
                    self._test_queries += 0 if policy else self._expert.queries - before
                played[name] += episodes
                if self._settings.checks != "off":
                    self._episode_watch.add(name, split, block, seen, [episode.length for episode in episodes])
                if self._precision_watch and split == "test":
                    self._precision_watch.add(seen, len(episodes))
        return played

    def _play(
        self, student: evaluation.Player | None, split: Split, indices: Sequence[int], max_steps: int
    ) -> tuple[list[Episode], list[Any]]:
        """Play with the student, or with the expert if there is none. Also return the first steps' observations."""
        seen, is_batch = list[Any](), isinstance(self._env, Simulator)
        play = self._play_together if is_batch else self._play_singly
        return play(student, split, indices, max_steps, partial(recording, seen=seen, is_wide=is_batch)), seen

    def take_test_queries(self) -> int:
        """Return the queries of the expert's episodes since the last call, even of those that failed."""
        queries, self._test_queries = self._test_queries, 0
        return queries

    def _play_singly(
        self, student: evaluation.Player | None, split: Split, indices: Sequence[int], max_steps: int, watched: Watched
    ) -> list[Episode]:
        """Play one episode with the student, or with the expert if there is no student."""
        env = self._held_out_env(split)
        start = self._start_held_out(env, split, indices[0], with_expert=student is None)
        follower = None if student else self._expert
        return [evaluation.play(env, start, watched(student or self._expert.act), max_steps, follower)]

    def _play_together(
        self, student: evaluation.Player | None, split: Split, indices: Sequence[int], max_steps: int, watched: Watched
    ) -> list[Episode]:
        """Play one episode in each copy of a batched simulator, with the student or else with the expert."""
        envs = batch_of(
            self._held_out_env(split),
            Layout(self._env.observation_space),
            self._head,
            lambda _: self._job.task.held_out_episode(split, indices[0]),
            None if student else self._expert,
        )
        play = partial(evaluation.play_together, envs, count=len(indices), max_steps=max_steps)
        with self._env.reading_whole_info():
            if student:
                return play(watched(partial(self._students_actions, student, slice(len(indices)))))
            before = self._expert.queries
            first, *rest = played = play(watched(self._experts_actions))
        idle = self._expert.queries - before - sum(episode.length for episode in played)
        return [replace(first, idle_queries=idle), *rest]

    def _students_actions(
        self,
        student: evaluation.Player,
        copies: slice,
        observations: Any,
        masks: np.ndarray | None,
        playing: np.ndarray,
    ) -> np.ndarray:
        """Run the student only on the copies whose episodes count. The others, which may be thousands, rest."""
        actions = self._resting_actions(len(playing), masks)
        actions[copies] = student(*rows_of((observations, masks), copies))
        return actions

    def _resting_actions(self, count: int, masks: np.ndarray | None) -> np.ndarray:
        if masks is not None:
            return self._head.decode(masks.astype(np.float32))
        return self._head.decode(np.zeros((1, self._head.size), np.float32)).repeat(count, 0)

    def _experts_actions(self, observations: Any, masks: np.ndarray | None, playing: np.ndarray) -> np.ndarray:
        """Ask only about the copies that are still playing, if the expert allows that. The others rest."""
        if self._expert.sees_every_step or playing.all():
            return self._expert.act(observations, masks)
        actions = self._resting_actions(len(playing), masks)
        actions[playing] = self._expert.ask(
            rows_of(Query(observations, np.arange(len(playing)), masks), playing)
        ).actions
        return actions

    def _held_out_env(self, split: Split) -> Any:
        return self._env

    def probe_q(self, count: int, indices: Sequence[int]) -> list[Probe]:
        if isinstance(self._env, Simulator):
            raise AdapMenError("A Q is probed by replaying single episodes, which a batch cannot do. Set probes=0.")
        found, env = [], self._held_out_env("validation")
        for index in indices:
            start = partial(self._start_held_out, env, "validation", index, with_expert=True)
            found += probe_episode(env, self._expert, start, (self._settings.seed, index), count)
        return found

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
