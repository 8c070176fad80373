"""A rollout actor holds environment copies, a student, an expert and a gate."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray.budget.spending import UNLIMITED, Grant
from adapmen_ray.checks.episodes import Traces
from adapmen_ray.checks.labels import LabelWatch
from adapmen_ray.checks.probes import keeping_global_generators
from adapmen_ray.checks.texts import TextWatch
from adapmen_ray.core.messages import PolicySnapshot, Rows, SampleBatch, join_rows
from adapmen_ray.core.method import Method
from adapmen_ray.datasets.far_values import WANTED_STARTS
from adapmen_ray.envs import stepping
from adapmen_ray.envs.batch import EnvBatch, NativeBatch, SerialBatch, batch_of
from adapmen_ray.envs.episodes import EpisodeRules
from adapmen_ray.envs.simulators import Simulator
from adapmen_ray.envs.tasks import Env, Split, draw_without_a_screen, time_limit
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.fleet.workers.evaluation import EvaluationWorker
from adapmen_ray.recipe import Recipe, Survey
from adapmen_ray.rollout.batches import Batches
from adapmen_ray.rollout.device import place_rollout
from adapmen_ray.rollout.journal import JournalWriter
from adapmen_ray.rollout.later import LaterSampler
from adapmen_ray.rollout.loop import Rollout
from adapmen_ray.rollout.sampler import DirectSampler, Sampler
from adapmen_ray.settings.sources import with_values
from adapmen_ray.spaces.layout import Inputs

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
    is_empty: bool  # It has no step, query, label or sum, so the learner need not see it.
    status: Any = None  # The sampler's.


class HandOver(NamedTuple):
    """This is what an actor still held when its run stopped."""

    batches: list[ObjectHandle[SampleBatch]]
    queries_spent: int  # Of its open grant. It is negative if credit from earlier grants comes back.


class RolloutWorker(EvaluationWorker):
    """This samples gated steps on request. After training it also plays test episodes and records the clip."""

    def __init__(
        self,
        job: Job,
        index: int = 0,
        first_episode: int = 0,
        make_sampler: Callable[["RolloutWorker"], Sampler] | None = None,
    ) -> None:
        super().__init__(job)
        self.index, self._next_episode, self._make_sampler = index, first_episode, make_sampler
        self._generator = np.random.default_rng(job.settings.seed)
        self._handle: ObjectHandle[PolicySnapshot] | None = None
        self._last_result: SampleResult | None = None
        self._envs: EnvBatch | None = None  # Those of training, once it has begun.
        self._is_cut_off = False
        self._trains_in_own_env = False  # The one that was made first, to learn the spaces.
        self._last_sample_end: float | None = None
        self.label_watch: LabelWatch | None = None

    def survey(self) -> Survey:
        """Load the expert, and tell the driver what it needs for the recipe."""
        if self._settings.learns_from_data_alone:  # An expert that is named beside the data only plays the test.
            return Survey(*self.spaces())
        expert = self.expert
        abilities = expert.has_q, expert.is_stateful, expert.is_stateful and expert.sees_every_step
        survey = Survey(*self.spaces(), *abilities, time_limit(self._env), expert.has_shortfalls)
        return survey._replace(batch=self._env.num_envs) if isinstance(self._env, Simulator) else survey

    def follow_recipe(self, recipe: Recipe) -> None:
        self.recipe, self._settings = recipe, recipe.settings
        self.expect_student(recipe.architecture)
        self._text_watch = TextWatch(recipe.architecture)
        if self._settings.checks != "off":
            self.label_watch = LabelWatch(recipe.architecture)

    def _check_steps(self, observations: list[Any], episodes: int, answers: Rows) -> None:
        """Show the checks the steps of a request, with more answers than those that become labels."""
        if self._precision_watch:
            self._precision_watch.add(observations, episodes)
        # Answers may differ with the masks, which the labels lack, or with digits that are known to be lost.
        if (self._envs and self._envs.masks is not None) or (self._precision_watch and self._precision_watch.has_found):
            self.label_watch = None
        if self.label_watch:
            self.label_watch.add(answers)

    def conclude_checks(self) -> Traces:
        if self.label_watch:
            self.label_watch.judge()
        return super().conclude_checks()

    def first_observations(self) -> Inputs:
        """Return the starts of some training episodes, with which a recording is compared. No step is taken."""
        if self._settings.checks == "off":
            return {}
        self._end_training_episodes()
        layout = self._architecture.label_layout
        start = partial(self._job.task.training_episode, self._settings.seed, 0, 1)
        with keeping_global_generators():
            if isinstance(self._env, Simulator):
                return layout.encode(self._env.reset(**start(0))[0])
            deadline, starts = perf_counter() + _RESETTING_SECONDS, list[Inputs]()
            while len(starts) < WANTED_STARTS and perf_counter() < deadline:
                starts.append(layout.encode(layout.stack([stepping.reset(self._env, **start(len(starts)))[0]])))
            return join_rows(starts)

    def open_rollout(self, method: Method, **env_kwargs: Any) -> Batches:
        """Make the training environments and the loop over them, for a sampler to wrap."""
        architecture, device, teacher = self._architecture, None, None
        if isinstance(self._env, Simulator):
            device, teacher = place_rollout(self._env, self._starts, self.expert, method, architecture, self.index)
        self._envs = envs = self._make_copies(device, **env_kwargs)
        envs.next_episode, envs.rules = self._next_episode, self._training_rules
        rollout = Rollout(envs, method, architecture, self.expert, time_limit(self._env), self._generator, teacher)
        return Batches(rollout, self.index, self._check_steps)

    @cached_property
    def _sampler(self) -> Sampler:
        if self._make_sampler:
            return self._make_sampler(self)
        parts = self.open_rollout(self.recipe.method()), self.open_journal()
        if self._settings.ask == "now":
            return DirectSampler(*parts)
        self._opened.append(sampler := LaterSampler(*parts))
        return sampler

    @property
    def _training_rules(self) -> EpisodeRules:
        """Return how training episodes are recorded. Reading all of `info` takes time, and `cost` is always read."""
        return EpisodeRules(self._settings.terminated_means, bool(self._settings.require.info.keys() - {"cost"}))

    def _starts(self, episode: int) -> dict[str, Any]:
        settings = self._settings
        return self._job.task.training_episode(settings.seed, self.index, max(settings.actors, 1), episode)

    def open_journal(self) -> JournalWriter | None:
        place, has_budget = self._job.journal, bool(self._settings.most_queries)
        return JournalWriter(place.caller(), self.index, has_budget, self.episodes_at_once()) if place else None

    def _end_training_episodes(self) -> None:
        if self._envs:
            self._envs.is_under_way = False

    def skip_to_episode(self, episode: int) -> None:
        """Go on from this episode after a restore, so that no episode is played twice."""
        self._next_episode = episode
        if self._envs:
            self._envs.next_episode, self._envs.is_under_way = episode, False

    def can_play_held_out(self) -> bool:
        """Say whether held-out episodes could be played now, at no cost to what training sees of the task."""
        has_its_own = not self._job.task.one_per_process and (not self._trains_in_own_env or self._validation_env)
        return bool(not (self._envs and self._envs.is_under_way) or has_its_own or self._envs.can_restart)

    def sample(self, snapshot: ObjectHandle[PolicySnapshot], steps: int, grant: Grant = UNLIMITED) -> SampleResult:
        """Take the steps of one request. Each names its snapshot, so none can be missed, and a new one is fetched."""
        started, self._last_result, sampler = perf_counter(), None, self._sampler
        if self._handle is None or snapshot.key != self._handle.key:
            # Seeding by version leaves no random state to checkpoint.
            seed = [self._settings.seed, self.index, (opened := snapshot.open()).version]
            self._generator.bit_generator.state = np.random.PCG64(seed).state
            sampler.receive(opened)
            self._handle = snapshot
        self._is_cut_off = True
        batch, self._is_cut_off = sampler.sample(steps, grant), False
        self._text_watch.add(batch.labels)
        if self.label_watch and (self._settings.ask == "later" or self._settings.learns_from_data_alone):
            self.label_watch.add(batch.labels)  # These answers come with no step of this request.
        batch.seconds["transport"] = perf_counter() - started - sum(batch.seconds.values())
        batch.seconds["waiting"] = started - (self._last_sample_end or started)
        handle, self._last_sample_end = self._handle.reply(batch), perf_counter()
        self._last_result = SampleResult(
            batch=handle,
            version=batch.version,
            steps=batch.steps,
            busy_seconds=self._last_sample_end - started,
            next_episode=self._envs.next_episode if self._envs else self._next_episode,
            queries_spent=sampler.queries_spent,
            queries=batch.queries,
            journal=batch.journal,
            is_empty=not (batch.steps or batch.queries or batch.sums or len(batch.labels.get("action", ()))),
            status=sampler.status,
        )
        return self._last_result

    def hand_over(self, last_seen: ObjectHandle[SampleBatch] | None) -> HandOver:
        """Give up every answer that the driver has not had, once a run stops. `last_seen` is its last batch."""
        if self._handle is None:  # It has not begun.
            return HandOver([], 0)
        result, self._last_result, batches, spent = self._last_result, None, [], 0
        if result and not (last_seen and last_seen.key == result.batch.key):
            batches, spent = [] if result.is_empty else [result.batch], result.queries_spent
        elif self._is_cut_off:
            self._end_training_episodes()
            batch, self._is_cut_off, spent = self._sampler.salvage(), False, self._sampler.queries_spent
            batches = [self._handle.reply(batch)] if batch and self._is_worth_keeping(batch) else []
        held, unused = self._sampler.wind_up()
        return HandOver([*batches, *([self._handle.reply(held)] if held else [])], spent - unused)

    def _is_worth_keeping(self, batch: SampleBatch) -> bool:
        """Let a run that fails at once, having paid next to nothing, leave no folder in the way of the next try."""
        was_costly = bool(self._settings.most_queries or batch.journal) or self.expert.seconds > _TRIFLING_SECONDS
        return batch.version > 0 or (was_costly and len(batch.labels["step"]) > 0)

    def record_clip(self, handle: ObjectHandle[PolicySnapshot], p: float, rate: float) -> tuple[bytes | None, int]:
        """Film one gated validation episode, if the environment can draw itself. Return it and its queries."""
        if isinstance(self._env, Simulator) or "rgb_array" not in self._env.metadata.get("render_modes", ()):
            return None, 0
        from adapmen_ray.fleet.workers import clip

        draw_without_a_screen()
        method, env, architecture = self.recipe.method(), self._make_env(render_mode="rgb_array"), self._architecture
        unstored = {"learner.soft_labels": False, "label_share": 1.0, "idle_share": 1.0}
        method.settings, expert = with_values(method.settings, unstored), self.expert
        self._make_way(with_expert=True)
        start = self._job.task.held_out_episode("validation", 0)
        envs = SerialBatch([env], architecture.label_layout, architecture.head, lambda _: start, expert)
        rollout = Rollout(envs, method, architecture, expert, time_limit(env), self._generator)
        rollout.receive(replace(handle.open(), p=p, label_probability=1))
        film, queries_before = clip.Clip(env.metadata.get("render_fps") or 20), expert.queries
        rollout.begin_episodes()
        while not envs.finished and len(film) < clip.CLIP_STEPS:
            pixels = np.asarray(env.render())
            rollout.take_steps(1, Grant(rate))
            film.add(pixels, bool(rollout.records.pop().decided.takeovers[0]))
        return film.webp(), expert.queries - queries_before

    def _held_out_env(self, split: Split) -> Any:
        """Reuse the one environment that a robot may allow. Only validation, in mid-episode, tries to make a second."""
        if self._trains_in_own_env and split == "validation" and self._validation_env:
            return self._validation_env
        if self._trains_in_own_env:
            self._end_training_episodes()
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

    def _make_way(self, with_expert: bool) -> None:
        # Training episodes cannot go on once their simulator, or their expert's memory, has been used for another.
        if self._job.task.one_per_process or (with_expert and self.expert.follows_episodes):
            self._end_training_episodes()

    def _start_held_out(self, env: Env, split: Split, index: int, with_expert: bool) -> Any:
        self._make_way(with_expert)
        return super()._start_held_out(env, split, index, with_expert)

    def _make_copies(self, device: Any, **extra: Any) -> EnvBatch:
        settings, task, count = self._settings, self._job.task, self._settings.envs_per_actor
        layout, head, starts = self._architecture.label_layout, self._architecture.head, self._starts
        # Under ask=later, the expert answers in the background about states that have passed.
        follower = self.expert if self.expert.follows_episodes and settings.ask == "now" else None
        if isinstance(self._env, Simulator):
            self._trains_in_own_env = True
            return batch_of(self._env, layout, head, starts, follower, device)
        # A native batch has no single copy that could be handed to the expert or cut, or that has an `info`.
        needs_copies = self.expert.is_stateful or self.expert.takes_info or self._training_rules.keeps_info
        vector = task.make_native_batch(count) if count > 1 and not (needs_copies or settings.cut_episodes) else None
        if vector is not None:
            self._opened.append(vector)
            if NativeBatch.fits(vector, self._env, head, starts(self._next_episode)):
                return NativeBatch(vector, layout, head, starts, follower)
        self._trains_in_own_env = not extra
        copies = [self._env] if self._trains_in_own_env else []
        copies += [self._make_env(**extra) for _ in range(count - len(copies))]
        envs = SerialBatch(copies, layout, head, starts, follower)
        envs.cuts_episodes = bool(settings.cut_episodes)
        return envs
