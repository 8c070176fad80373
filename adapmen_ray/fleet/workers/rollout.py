"""A rollout actor holds environment copies, a student, an expert and a gate."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property, partial
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from adapmen_ray.checks.episodes import Traces
from adapmen_ray.checks.labels import LabelWatch
from adapmen_ray.checks.probes import keeping_global_generators
from adapmen_ray.checks.texts import TextWatch
from adapmen_ray.core.gated_policy import GatedPolicy
from adapmen_ray.core.messages import Grant, PolicySnapshot, Rows, SampleBatch, join_rows
from adapmen_ray.core.method import Method
from adapmen_ray.datasets.far_values import WANTED_STARTS
from adapmen_ray.envs import evaluation, stepping
from adapmen_ray.envs.batch import EnvBatch, NativeBatch, SerialBatch, batch_of
from adapmen_ray.envs.episodes import EpisodeRules
from adapmen_ray.envs.simulators import Simulator
from adapmen_ray.envs.tasks import Env, Split, draw_without_a_screen, time_limit
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.journal_writer import JournalWriter
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.fleet.workers.device.choice import runner_on_device
from adapmen_ray.fleet.workers.evaluation import EvaluationWorker
from adapmen_ray.fleet.workers.runner import Runner
from adapmen_ray.recipe import Recipe, Survey
from adapmen_ray.run_size import WIDE
from adapmen_ray.settings.sources import with_values
from adapmen_ray.spaces.layout import Inputs

if TYPE_CHECKING:
    from adapmen_ray.fleet.workers.device.runner import DeviceRunner

logger = logging.getLogger(__name__)

_RESETTING_SECONDS = 1
_TRIFLING_SECONDS = 0.25  # Of the expert's time.


@dataclass(frozen=True)
class SampleResult:
    """This is what the driver gets for a request. The batch stays in the object store until the learner opens it."""

    batch: ObjectHandle[SampleBatch]
    version: int
    steps: int
    busy_seconds: float
    next_episode: int
    queries_spent: int  # Of its grant.
    queries: int  # Those in the batch.
    journal: str | None
    is_empty: bool  # It has no step, query or label, so the learner need not see it.


class HandOver(NamedTuple):
    """This is what an actor still held when its run stopped."""

    batches: list[ObjectHandle[SampleBatch]]
    queries_spent: int  # Of its open grant. It is negative if credit from earlier grants comes back.


class RolloutWorker(EvaluationWorker):
    """This samples gated steps on request. After training it also plays test episodes and records the clip."""

    checks_labels = True

    def __init__(self, job: Job, index: int = 0, first_episode: int = 0) -> None:
        super().__init__(job)
        self._index, self._next_episode = index, first_episode
        self._generator = np.random.default_rng(job.settings.seed)
        self._snapshot_key: int | None = None
        self._last_result: SampleResult | None = None
        self._is_cut_off = self._mid_episode = False
        self._trains_in_own_env = False  # The one that was made first, to learn the spaces.
        self._last_sample_end: float | None = None
        self._label_watch: LabelWatch | None = None

    def survey(self) -> Survey:
        """Load the expert, and tell the driver what it needs for the recipe."""
        expert = self._expert
        abilities = expert.has_q, expert.is_stateful, expert.is_stateful and expert.sees_every_step
        survey = Survey(*self.spaces(), *abilities, time_limit(self._env), expert.has_shortfalls)
        if not isinstance(simulator := self._env, Simulator):
            return survey
        if simulator.num_envs >= WIDE and simulator.device is None:  # Its first observations show the device.
            simulator.reset(**self._starts(0))
        return survey._replace(batch=simulator.num_envs, device=simulator.device and simulator.device.type)

    def follow_recipe(self, recipe: Recipe) -> None:
        self._recipe, self._settings = recipe, recipe.settings
        self.expect_student(recipe.architecture)
        self._text_watch = TextWatch(recipe.architecture)
        if self.checks_labels and self._settings.checks != "off":
            self._label_watch = LabelWatch(recipe.architecture)

    def _check_steps(self, observations: list[Any], rows: Rows, given: np.ndarray) -> None:
        """Show the checks the steps of a request, with every answer and not only those that become labels."""
        if self._precision_watch:
            episodes = np.count_nonzero(rows["terminated"] | rows["truncated"])
            self._precision_watch.add(observations, int(episodes))
        # Answers may differ with the masks, which the labels lack, or with digits that are known to be lost.
        if self._sampler.envs.masks is not None or (self._precision_watch and self._precision_watch.has_found):
            self._label_watch = None
        if self._label_watch and self._settings.ask == "now":
            self._label_watch.add(rows, given)

    def conclude_checks(self) -> Traces:
        if self._label_watch:
            self._label_watch.judge()
        return super().conclude_checks()

    def first_observations(self) -> Inputs:
        """Return the starts of some training episodes, with which a recording is compared. No step is taken."""
        if self._settings.checks == "off":
            return {}
        self._mid_episode, layout = False, self._architecture.label_layout
        start = partial(self._job.task.training_episode, self._settings.seed, 0, 1)
        with keeping_global_generators():
            if isinstance(self._env, Simulator):
                return layout.encode(self._env.reset(**start(0))[0])
            deadline, starts = perf_counter() + _RESETTING_SECONDS, list[Inputs]()
            while len(starts) < WANTED_STARTS and perf_counter() < deadline:
                starts.append(layout.encode(layout.stack([stepping.reset(self._env, **start(len(starts)))[0]])))
            return join_rows(starts)

    def _gated_policy(self, method: Method) -> GatedPolicy:
        return GatedPolicy(method, self._architecture, self._expert, time_limit(self._env), self._generator)

    @cached_property
    def _runner(self) -> Runner:
        return Runner(self._make_batch(), self._gated_policy(self._recipe.method()), self._index, self._open_journal())

    @cached_property
    def _sampler(self) -> "Runner | DeviceRunner":
        """Return the runner that takes the training steps, which is on the simulator's device where that can be."""
        if isinstance(self._env, Simulator):
            self._trains_in_own_env = True
            parts = self._env, self._starts, self._expert, self._recipe, self._index, self._generator
            if runner := runner_on_device(*parts):
                return runner
        return self._runner

    @property
    def _training_rules(self) -> EpisodeRules:
        """Return how training episodes are recorded. Reading all of `info` takes time, and `cost` is always read."""
        return EpisodeRules(self._settings.terminated_means, bool(self._settings.require.info.keys() - {"cost"}))

    def _starts(self, episode: int) -> dict[str, Any]:
        settings = self._settings
        return self._job.task.training_episode(settings.seed, self._index, max(settings.actors, 1), episode)

    def _open_journal(self) -> JournalWriter | None:
        place, has_budget = self._job.journal, bool(self._settings.most_queries)
        return JournalWriter(place, self._index, has_budget, self.episodes_at_once()) if place else None

    def skip_to_episode(self, episode: int) -> None:
        """Go on from this episode after a restore, so that no episode is played twice."""
        self._next_episode, self._mid_episode = episode, False

    def can_play_held_out(self) -> bool:
        """Say whether held-out episodes could be played now, at no cost to what training sees of the task."""
        has_its_own = not self._job.task.one_per_process and (not self._trains_in_own_env or self._validation_env)
        return bool(not self._mid_episode or has_its_own or self._sampler.envs.can_restart)

    def sample(self, snapshot: ObjectHandle[PolicySnapshot], steps: int, grant: Grant | None = None) -> SampleResult:
        """Take the steps of one request. Each names its snapshot, so none can be missed, and a new one is fetched."""
        started, self._last_result = perf_counter(), None
        if snapshot.key != self._snapshot_key:
            self._receive(snapshot.open())
            self._snapshot_key, self._handle = snapshot.key, snapshot
        batch = self._roll_out(steps, grant)
        self._text_watch.add(batch.labels)
        if self._label_watch and (self._settings.ask == "later" or self._settings.learns_from_data_alone):
            self._label_watch.add(batch.labels)  # These answers come with no step of this request.
        batch.seconds["transport"] = perf_counter() - started - sum(batch.seconds.values())
        batch.seconds["waiting"] = started - (self._last_sample_end or started)
        self._last_result = self._result_of(batch, started)
        return self._last_result

    def _result_of(self, batch: SampleBatch, started: float) -> SampleResult:
        handle = self._handle.reply(batch)
        self._last_sample_end = perf_counter()
        return SampleResult(
            batch=handle,
            version=batch.version,
            steps=batch.steps,
            busy_seconds=self._last_sample_end - started,
            next_episode=self._next_episode,
            queries_spent=batch.queries,
            queries=batch.queries,
            journal=batch.journal,
            is_empty=not (batch.steps or batch.queries or len(batch.labels.get("action", ()))),
        )

    def hand_over(self, last_seen: ObjectHandle[SampleBatch] | None) -> HandOver:
        """Give up every answer that the driver has not had, once a run stops. `last_seen` is its last batch."""
        result, self._last_result = self._last_result, None
        if result and not (last_seen and last_seen.key == result.batch.key):
            return HandOver([] if result.is_empty else [result.batch], result.queries_spent)
        if not self._is_cut_off:
            return HandOver([], 0)
        self._is_cut_off = self._mid_episode = False
        self._next_episode = self._sampler.envs.next_episode
        batch = self._sampler.salvage(self._snapshot)
        kept = [self._handle.reply(batch)] if batch and self._is_worth_keeping(batch) else []
        return HandOver(kept, self._sampler.queries_spent)

    def _is_worth_keeping(self, batch: SampleBatch) -> bool:
        """Let a run that fails at once, having paid next to nothing, leave no folder in the way of the next try."""
        was_costly = bool(self._settings.most_queries or batch.journal) or self._expert.seconds > _TRIFLING_SECONDS
        return batch.version > 0 or (was_costly and len(batch.labels["step"]) > 0)

    def _receive(self, snapshot: PolicySnapshot) -> None:
        self._snapshot = snapshot
        # Seeding by version leaves no random state to checkpoint.
        self._generator.bit_generator.state = np.random.PCG64(
            [self._settings.seed, self._index, snapshot.version]
        ).state
        self._sampler.receive(snapshot)

    def _roll_out(self, steps: int, grant: Grant | None) -> SampleBatch:
        started, envs = perf_counter(), self._sampler.envs
        self._sampler.on_steps = self._check_steps
        self._sampler.begin_request()
        self._is_cut_off = True
        if not self._mid_episode:
            envs.next_episode, envs.rules = self._next_episode, self._training_rules
            envs.restart()
            self._mid_episode = True
        restarting = perf_counter() - started
        batch = self._sampler.sample(self._snapshot, steps, grant)
        batch.seconds["environment"] += restarting
        self._next_episode, self._is_cut_off = envs.next_episode, False
        return batch

    def record_clip(self, handle: ObjectHandle[PolicySnapshot], p: float, rate: float) -> tuple[bytes | None, int]:
        """Film one gated validation episode, if the environment can draw itself. Return it and its queries."""
        if isinstance(self._env, Simulator) or "rgb_array" not in self._env.metadata.get("render_modes", ()):
            return None, 0
        from adapmen_ray.fleet.workers import clip

        draw_without_a_screen()
        method = self._recipe.method()
        method.settings = with_values(method.settings, {"learner.soft_labels": False})  # Nothing is stored.
        env, gated = self._make_env(render_mode="rgb_array"), self._gated_policy(method)
        gated.receive(replace(handle.open(), p=p, label_probability=1))
        film, queries_before = clip.Clip(env.metadata.get("render_fps") or 20), self._expert.queries

        def act(observations: Any, masks: np.ndarray | None) -> np.ndarray:
            inputs = self._architecture.input_layout.encode(observations)
            step = gated.act(observations, inputs, np.array([len(film)]), masks, rate=rate)
            film.add(np.asarray(env.render()), bool(step.takeovers[0]))
            return step.actions

        start = self._start_held_out(env, "validation", 0, with_expert=True)
        evaluation.play(env, start, act, clip.CLIP_STEPS, self._expert)
        return film.webp(), self._expert.queries - queries_before

    def _held_out_env(self, split: Split) -> Any:
        """Reuse the one environment that a robot may allow. Only validation, in mid-episode, tries to make a second."""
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
        if self._job.task.one_per_process or (with_expert and self._expert.follows_episodes):
            self._mid_episode = False
        return super()._start_held_out(env, split, index, with_expert)

    def _make_batch(self, **extra: Any) -> EnvBatch:
        envs = self._make_copies(**extra)
        envs.next_episode = self._next_episode
        if isinstance(envs, SerialBatch):
            envs.cuts_episodes = bool(self._settings.cut_episodes)
        return envs

    def _make_copies(self, **extra: Any) -> EnvBatch:
        settings, task, count = self._settings, self._job.task, self._settings.envs_per_actor
        layout, head, starts = self._architecture.label_layout, self._architecture.head, self._starts
        # Under ask=later, the expert answers in the background about states that have passed.
        follower = self._expert if self._expert.follows_episodes and settings.ask == "now" else None
        if isinstance(self._env, Simulator):
            self._trains_in_own_env = True
            return batch_of(self._env, layout, head, starts, follower)
        # A native batch has no single copy that could be handed to the expert or cut, or that has an `info`.
        needs_copies = self._expert.is_stateful or self._expert.takes_info or self._training_rules.keeps_info
        vector = task.make_native_batch(count) if count > 1 and not (needs_copies or settings.cut_episodes) else None
        if vector is not None:
            self._opened.append(vector)
            if NativeBatch.fits(vector, self._env, head, starts(self._next_episode)):
                return NativeBatch(vector, layout, head, starts, follower)
        self._trains_in_own_env = not extra
        copies = [self._env] if self._trains_in_own_env else []
        copies += [self._make_env(**extra) for _ in range(count - len(copies))]
        return SerialBatch(copies, layout, head, starts, follower)
