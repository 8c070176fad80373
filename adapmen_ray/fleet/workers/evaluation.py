"""An evaluation actor holds an environment, and the expert if it is asked for."""

import contextlib
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from gymnasium import spaces

from adapmen_ray.checks import probes, statistics
from adapmen_ray.checks.episodes import MOST_COMPARED, EpisodeWatch, Traces, recording
from adapmen_ray.checks.precision import PrecisionWatch
from adapmen_ray.core.expert import Expert, Query
from adapmen_ray.core.messages import Episode, PolicySnapshot, length_of, rows_of
from adapmen_ray.envs import evaluation, stepping
from adapmen_ray.envs.batch import batch_of
from adapmen_ray.envs.episodes import EpisodeRules
from adapmen_ray.envs.simulators import Simulator
from adapmen_ray.envs.tasks import Env, Split, time_limit
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.cost_notice import CHECKING_QUERIES
from adapmen_ray.experts.q_check import Probe, probe_episode
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.fleet.workers.traces import TRACED_STEPS, DivergedError, Trace
from adapmen_ray.rollout.device import device_of
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.layout import Layout
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.policy import Policy
from adapmen_ray.transfers import Array, beside, namespace_of, to_host

T = TypeVar("T")
Watched = Callable[[Any], Any]  # It wraps a policy, so that the checks see its observations and actions.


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
    def expert(self) -> Expert:
        assert self._job.expert is not None
        expert = self._job.expert.load(self._job.task, self._env)
        expert.tolerated_failures = self._settings.expert_failures
        return expert

    def spaces(self) -> tuple[spaces.Space[Any], spaces.Space[Any]]:
        return self._env.observation_space, self._env.action_space

    def inspect(self, read: Callable[[Any], T]) -> T:
        """Return what this function finds in the environment."""
        return read(self._env)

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

    def expert_has_the_environment(self) -> bool:
        return "expert" in vars(self) and self.expert.is_stateful

    def time_limit(self) -> int | None:
        return time_limit(self._env)

    def episodes_at_once(self) -> int:
        return self._env.num_envs if isinstance(self._env, Simulator) else 1

    def evaluate(
        self, student: ObjectHandle[PolicySnapshot] | None, expert_plays: int, split: Split, indices: Sequence[int]
    ) -> dict[str, list[Episode]]:
        """Play these held-out episodes with the student alone, and the first `expert_plays` with the expert alone."""
        players: dict[str, Policy | None] = {}
        if student:
            snapshot = student.open()
            players["student"] = Policy(self._architecture, self._students_device).load(
                snapshot.graph, snapshot.weights
            )
        played: dict[str, list[Episode]] = {"student": [], "expert": []}
        max_steps = self._settings.eval.max_steps
        for first in range(0, len(indices), size := self.episodes_at_once()):
            for name, policy in (players | {"expert": None}).items():
                if not (block := (indices if policy else indices[:expert_plays])[first : first + size]):
                    continue
                if policy:
                    policy.reset()
                    episodes, seen = self._play(policy.act, split, block, max_steps, device=self._students_device)
                else:
                    episodes, seen = self._play_the_expert(split, block, max_steps)
                played[name] += episodes
                if self._settings.checks != "off":
                    self._episode_watch.add(name, split, block, seen, [episode.length for episode in episodes])
                if self._precision_watch and split == "test":
                    self._precision_watch.add(seen, len(episodes))
        return played

    @cached_property
    def _students_device(self) -> Any:
        """Return the device on which the student plays, or None. A user's module plays from its graph."""
        if not isinstance(self._env, Simulator) or self._architecture.module is not None or "torch" not in sys.modules:
            return None
        if self._env.device is None:  # Its first observations show the device.
            self._held_out_env("validation").reset(**self._job.task.held_out_episode("validation", 0))
        return device_of(self._env)

    def _play_the_expert(self, split: Split, indices: Sequence[int], max_steps: int) -> tuple[list[Episode], list[Any]]:
        """Play a block of episodes. In each of the first few blocks, the first episode gets a trace."""
        if indices[0] >= CHECKING_QUERIES * self.episodes_at_once():
            return self._play(None, split, indices, max_steps)
        (first, *rest), seen = self._play(None, split, indices, max_steps, (trace := Trace()).recording)
        return [replace(first, trace=str(trace)), *rest], seen

    def expert_repeats(self, split: Split, stored: Sequence[Episode]) -> bool:
        """Say whether the expert and the environment still give these episodes, at the cost of a few queries."""
        traced = [index for index in range(0, len(stored), self.episodes_at_once()) if stored[index].trace]
        if not traced:  # An earlier release stored them.
            return _are_alike(self._play(None, split, [0], self._settings.eval.max_steps)[0][0], stored[0])
        needs_every_step, generator = self.expert.keeps_state or self.expert.sees_every_step, np.random.default_rng(0)
        for index in traced[:1] if needs_every_step else traced:
            episode, steps = stored[index], min(stored[index].length, TRACED_STEPS)
            asked = set(generator.permutation(steps)[: steps if needs_every_step else CHECKING_QUERIES // len(traced)])
            retracing = partial(Trace(str(episode.trace)).retracing, asked=asked, resting=self._resting_actions)
            is_whole = steps == episode.length
            try:
                again = self._play(
                    None, split, [index], self._settings.eval.max_steps if is_whole else steps, retracing
                )
            except DivergedError:
                return False
            if is_whole and not _are_alike(again[0][0], episode):
                return False
        return True

    def _play(
        self,
        student: evaluation.Player | None,
        split: Split,
        indices: Sequence[int],
        max_steps: int,
        wrap: Watched = lambda policy: policy,
        device: Any = None,
    ) -> tuple[list[Episode], list[Any]]:
        """Play with the student, or with the expert if there is none. Also return the first steps' observations."""
        seen, is_batch = list[Any](), isinstance(self._env, Simulator)
        play = partial(self._play_together, device) if is_batch else self._play_singly
        before = 0 if student else self.expert.queries
        try:
            episodes = play(student, split, indices, max_steps, lambda act: recording(wrap(act), seen, is_batch))
            return episodes, seen if device is None else to_host(seen)
        finally:
            self._test_queries += 0 if student else self.expert.queries - before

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
        follower = None if student else self.expert
        return [
            evaluation.play(
                env, start, watched(student or self.expert.act), max_steps, follower, self._settings.terminated_means
            )
        ]

    def _play_together(
        self,
        device: Any,
        student: evaluation.Player | None,
        split: Split,
        indices: Sequence[int],
        max_steps: int,
        watched: Watched,
    ) -> list[Episode]:
        """Play one episode in each copy of a batched simulator, with the student or else with the expert."""
        envs = batch_of(
            self._held_out_env(split),
            Layout(self._env.observation_space),
            self._head,
            lambda _: self._job.task.held_out_episode(split, indices[0]),
            None if student else self.expert,
            device,
        )
        envs.rules = EpisodeRules(self._settings.terminated_means, keeps_info=True)
        play = partial(evaluation.play_together, envs, count=len(indices), max_steps=max_steps)
        if student:
            return play(watched(partial(self._students_actions, student, slice(len(indices)))))
        before = self.expert.queries
        first, *rest = played = play(watched(self._experts_actions))
        idle = self.expert.queries - before - sum(episode.length for episode in played)
        return [replace(first, idle_queries=idle), *rest]

    def _students_actions(
        self,
        student: evaluation.Player,
        copies: slice,
        observations: Any,
        masks: np.ndarray | None,
        playing: np.ndarray,
    ) -> Array:
        """Run the student only on the copies whose episodes count. The others, which may be thousands, rest."""
        own = student(*rows_of((observations, masks), copies))
        if masks is None:
            xp = namespace_of(own)
            actions = self._head.decode(xp.zeros((len(playing), self._head.size), dtype=xp.float32, device=own.device))
        else:
            actions = beside(self._resting_actions(observations, masks), own)
        actions[copies] = own
        return actions

    def _resting_actions(self, observations: Any, masks: np.ndarray | None) -> np.ndarray:
        if masks is not None:
            return self._head.decode(masks.astype(np.float32))
        return self._head.decode(np.zeros((1, self._head.size), np.float32)).repeat(length_of(observations), 0)

    def _experts_actions(self, observations: Any, masks: np.ndarray | None, playing: np.ndarray) -> np.ndarray:
        """Ask only about the copies that are still playing, if the expert allows that. The others rest."""
        self.expert.see(self._env.infos)
        if self.expert.sees_every_step or playing.all():
            return self.expert.act(observations, masks)
        actions = self._resting_actions(observations, masks)
        actions[playing] = self.expert.ask(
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
            found += probe_episode(env, self.expert, start, (self._settings.seed, index), count)
        return found

    def close(self) -> None:
        for env in self._opened:
            self._job.task.release(env)

    def _start_held_out(self, env: Env, split: Split, index: int, with_expert: bool) -> evaluation.Start:
        start = stepping.reset(env, **self._job.task.held_out_episode(split, index))
        if with_expert:
            self.expert.start_episode(0, env)
        return start

    def _make_env(self, **extra: Any) -> Env:
        self._opened.append(self._job.task.make(**extra))
        return self._opened[-1]


def _are_alike(one: Episode, other: Episode) -> bool:
    return one.length == other.length and math.isclose(one.total_reward, other.total_reward, rel_tol=1e-6)
