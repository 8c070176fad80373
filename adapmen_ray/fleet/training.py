"""A Training is one run, from starting its actors to its summary. The command, RLlib and Tune all drive it."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from adapmen_ray.budget.ledger import Budget
from adapmen_ray.checks.labels import LabelWatch
from adapmen_ray.core.messages import TRAINING_COST, Episode, PolicySnapshot, Rows
from adapmen_ray.envs.evaluation import Scores
from adapmen_ray.envs.tasks import Split
from adapmen_ray.findings import Finding, Findings
from adapmen_ray.fleet import actors
from adapmen_ray.fleet.evaluation.evaluator import Evaluator
from adapmen_ray.fleet.evaluation.validation import Validation
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.journal_place import JournalPlace
from adapmen_ray.fleet.learner_actor import LearnerActor, RoundResult
from adapmen_ray.fleet.learner_client import LearnerClient, despite_losses
from adapmen_ray.fleet.metrics import TOTALS, RunMetrics
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.fleet.placement import ActorNeeds, Placement, place, this_node
from adapmen_ray.fleet.planning import service_for
from adapmen_ray.fleet.recovery import Recovery, unused_episode
from adapmen_ray.fleet.run_record import RunRecord
from adapmen_ray.fleet.schedule import Schedule
from adapmen_ray.fleet.warm_start import batch_of_recording
from adapmen_ray.fleet.worker_group import Progress, WorkerGroup
from adapmen_ray.fleet.workers.rollout import RolloutWorker
from adapmen_ray.methods.lookup import method_for
from adapmen_ray.recipe import make_recipe
from adapmen_ray.rollout.stopping import deferring_interrupts
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.label_log import LabelLog
from adapmen_ray.runs.queries_file import read_spent, write_spent
from adapmen_ray.runs.trackers import Tracker
from adapmen_ray.runs.warnings_file import read_warnings
from adapmen_ray.runs.worst_outcomes import WorstSeen
from adapmen_ray.settings.secrets import scrubbed
from adapmen_ray.spaces.description import check_fit
from adapmen_ray.students.architecture import StudentModel
from adapmen_ray.students.familiar import Familiar
from adapmen_ray.students.graph import Weights
from adapmen_ray.verdict.advice import Evidence
from adapmen_ray.verdict.assessment import assess

logger = logging.getLogger(__name__)

T = TypeVar("T")


class Training:
    """Call `run_round` until `done`, then `finish`, and always `close`."""

    def __init__(
        self,
        job: Job,
        out: Path | None = None,
        needs: ActorNeeds | None = None,
        resume: bool = False,
        replay_expert: bool = False,
    ) -> None:
        self.findings = Findings(job.settings.checks, job.findings, partial(scrubbed, values=job.settings.own_settings))
        self.findings.stop_if_asked()
        with self.findings.collecting():
            self._start(job, out, needs, resume, replay_expert)

    def _start(self, job: Job, out: Path | None, needs: ActorNeeds | None, resume: bool, replay_expert: bool) -> None:
        self._job, self._actors = job, list[actors.Actor[Any]]()
        self._record = record = RunRecord(out, resume, self.findings, job.settings.checks != "off")
        self._writer, self._journal, folder = record.writer, record.journal, record.folder
        self._has_begun = self._last_round_failed = self.stopped_early = False
        self._familiar: Familiar | None = None  # As the learner last fitted it.
        try:
            self.keep_findings(read_warnings(folder) if folder else ())
            self.worst = WorstSeen(folder)
            self._start_actors(place(job.settings, needs or ActorNeeds.of(job.settings)))
            self._settle_recipe()
            self._evaluator = Evaluator(self._job, self._workers, self.findings, self.worst, folder, replay_expert)
            self.budget = self._open_budget(folder)
            recovery = Recovery(self._journal, self.budget)
            self._schedule = Schedule(
                self.settings,
                self._workers,
                self._learner.actor,
                self.budget,
                recovery,
                self.recipe.copies,
                self._service.cadence,
            )
            if self.settings.track:
                record.tracker = Tracker(self.settings, folder, len(self.validation.points))
            self._set_up_learner()
            self._recover()
            if self.recipe.changes_gate:
                self._learner.actor.call(LearnerActor.restart_threshold).result()
                self._schedule.restart()
            if resume and folder and not folder.summary.exists():
                self._schedule.make_up_for_lost_states()
            if not self.done:
                self._service.show_progress(self.metrics, self.validation.points)
                self._service.open(self._workers, self.settings)
        except BaseException:
            self.close()
            raise

    def keep_findings(self, earlier: Iterable[Finding]) -> None:
        """Take on those findings of an earlier part of the run that are about its labels, and so still hold."""
        for finding in earlier:
            if finding.lasting:
                self.findings.add(finding)

    def _start_actors(self, placement: Placement) -> None:
        job, writer = self._job, self._writer
        if not job.settings.learns_from_data_alone:  # Only the learner needs the rows of a warm start.
            job = job.changed(recording=None)
        if self._journal:
            job = job.changed(journal=JournalPlace(self._journal, this_node() if job.settings.actors else None))
        self._service = service_for(job.settings)(job, placement)
        self._actors += self._service.actors
        job = self._service.workers_job
        first_episode = LabelLog(writer.folder.labels).unused_episode() if writer else 0
        first_episode = max(first_episode, unused_episode(self._journal) if self._journal else 0)
        self._workers = WorkerGroup(job, placement, self._service.make_worker, first_episode)
        self._actors += self._workers.actors
        self._learner = LearnerClient(job, placement.learner, self._workers.shared_code)
        self._actors.append(self._learner.actor)
        self._workers.wait_until_ready()
        # It starts last, while the others wait for the learner's network and leave cores free.
        points = writer.points if writer else []
        self.validation = Validation(job, self._workers, placement.evaluator, points, self.worst)
        self._actors += self.validation.actors

    def _settle_recipe(self) -> None:
        """Make the recipe from what an actor has seen of the environment and the expert, and hand it to all."""
        self._survey = survey = self._workers.ask(RolloutWorker.survey)
        job, self._method = self._job, self._job.method or method_for(self._job.settings)
        self.recipe = make_recipe(job.request, survey, self._method, self._service.stand_in_gate(job.settings))
        self.settings, self.architecture = self.recipe.settings, self.recipe.architecture
        self._job = job.changed(request=replace(job.request, settings=self.settings))
        for notice in (self.recipe.headline, *self.recipe.notices):
            logger.info("%s", notice)
        if earlier := self._job.first_student:
            seen = self.architecture.observation_space, self.architecture.action_space
            check_fit("student.init", earlier.architecture, *seen)
        self._workers.brief(RolloutWorker.follow_recipe, self.recipe)
        self.pacing = self._service.pacing_for(self.settings)
        self.validation.follow(self.recipe, self.pacing)

    def _open_budget(self, folder: RunFolder | None) -> Budget:
        at_once = (ask_rule := self._method.ask_rule_in_use) is not None and ask_rule.spends_budget_at_once
        if folder is None:
            return Budget(self.settings, at_once, self.recipe.copies)
        stored = read_spent(folder.queries) if self.settings.most_queries and folder.queries.exists() else (0, 0)
        return Budget(self.settings, at_once, self.recipe.copies, stored, partial(write_spent, folder.queries))

    def _set_up_learner(self, state: Rows | None = None) -> None:
        self.device = self._learner.build(self.recipe, self._service.pacing_for(self.settings))
        if state is not None:
            self._learner.actor.call(LearnerActor.restore, state).result()
        if self._writer:
            if self._job.first_student:
                self._writer.save_first_student(self._job.first_student)
            self._writer.begin(self.recipe)
            for result in self._learner.catch_up(self._writer.folder):
                if result.metrics["round"] > self.metrics["round"]:
                    self._take_round(result)
        self._schedule.restart(keep_samples=True)

    def _warm_start(self) -> None:
        recording = self._job.recording
        if recording and not (self.settings.learns_from_data_alone or self.metrics["round"]):
            starts = self._workers.ask(RolloutWorker.first_observations)
            batch = batch_of_recording(recording, self.recipe, self._survey.has_shortfalls, starts)
            if self.settings.checks != "off":
                LabelWatch(self.architecture).check(batch.labels)
            for result in self._schedule.start_from(batch):
                self._take_round(result)

    def _recover(self) -> None:
        """Learn the answers that only the journal has, as after a kill, and work out what the budget has left."""
        for result in self._schedule.recover():
            self._take_round(result)
        if self._journal:
            self.budget.reconcile(self.metrics["expert_queries"])

    def _restart_learner(self) -> None:
        self._learner.replace()
        self._set_up_learner()

    def _move_learner(self) -> None:
        self._save_everything_so_far()
        state = None if self._writer else self._learner.parked_state()
        self._learner.replace(was_lost=False)
        self._set_up_learner(state)

    def _despite_faults(self, work: Callable[[], T]) -> T:
        with self.findings.collecting():
            return despite_losses(work, self._restart_learner if self._writer else None)

    @property
    def history(self) -> RunMetrics:
        return self._record.history

    @property
    def metrics(self) -> dict[str, Any]:
        """Return the newest row of metrics.parquet."""
        return self.history.latest

    @property
    def done(self) -> bool:
        is_over = self._schedule.has_ended or self.pacing.is_done(self.metrics)
        return self.stopped_early or (is_over and not self._schedule.awaits_answers)

    @property
    def test_episodes(self) -> int:
        return self._job.test_episodes

    @property
    def is_cut_short(self) -> bool:
        """Say whether the requirements or the expert have ended training before its steps were done."""
        return self.stopped_early or self._schedule.has_ended

    @property
    def steps_used(self) -> int:
        return self.settings.steps if self.done and not self.is_cut_short else self.pacing.steps_used(self.metrics)

    def run_round(self) -> dict[str, Any]:
        self.findings.stop_if_asked()
        wanted = self.metrics["round"] + 1

        def advance() -> None:
            if self._learner.could_move_to_gpu():
                self._move_learner()
            self._warm_start()
            if not self.stopped_early:
                self._stop_if_good_enough()
            # A learner that restarts may find the round on disk.
            if self.metrics["round"] < wanted and not self.stopped_early and (result := self._schedule.next_round()):
                self._take_round(result)

        if self._last_round_failed:  # A script has caught the error, and goes on.
            self._despite_faults(self._schedule.restart)
        self._has_begun = self._last_round_failed = True
        try:
            with deferring_interrupts(), self.findings.collecting(lasting=True):
                self._despite_faults(advance)
                self._evaluator.checks.after_round(self.metrics, self.validation.points)
                self._record.save_findings()
            self.findings.stop_if_asked()
        except BaseException:
            self.keep_answers()
            raise
        self._last_round_failed = False
        return self.metrics

    def _stop_if_good_enough(self) -> None:
        metrics, size = self.metrics, self.budget.size
        spent = metrics["expert_queries"] / size if size else self.pacing.progress(metrics)
        if (episodes := self._evaluator.episodes_that_pass(self._schedule.snapshot, spent)) is None:
            return
        validated = self._schedule.snapshot.open().weights
        for result in self._schedule.wind_up():
            self._take_round(result, validates=False)
        if self.metrics is not metrics:  # The answers that were on their way are kept, and so is the passing student.
            self.set_weights(validated)
        self.stopped_early = True
        self.validation.end_with(self.metrics, episodes)
        logger.info(
            "Training stops after %s queries, since %d validation episodes show the requirements met.",
            *(f"{self.metrics['expert_queries']:,}", len(episodes)),
        )

    def keep_answers(self) -> None:
        """Store what the actors have paid for, when a run is cut off. Whatever cut it off matters more than this."""
        try:
            with self.findings.collecting(lasting=True):
                for result in self._schedule.wind_up():
                    self._take_round(result, validates=False)
        except Exception as error:
            logger.warning("The last answers could not be stored as labels. %s", error)

    def _take_round(self, result: RoundResult, validates: bool = True) -> None:
        before = self.metrics
        self._record.add_round(result, partial(self._model_of, result.snapshot))
        self.worst.add(result.episodes)
        if validates:
            self.validation.after_round(before, self.metrics, result.snapshot, is_last=self.done)
        self._record.track_round(self.validation.points)
        self._service.show_progress(self.metrics, self.validation.points)
        if result.has_checkpoint:
            self._familiar = result.familiar
            self._record.save_student(self._model_of(result.snapshot), self.validation.points)
            self._learner.start_writing_checkpoint()

    def student(self) -> StudentModel:
        self._despite_faults(self._fit_familiar)
        return self._despite_faults(lambda: self._model_of(self._schedule.snapshot))

    def _fit_familiar(self) -> None:
        self._familiar = self._learner.actor.call(LearnerActor.familiar).result()

    def _model_of(self, handle: ObjectHandle[PolicySnapshot]) -> StudentModel:
        snapshot = handle.open()
        return StudentModel(self.architecture, snapshot.graph, snapshot.weights, self._familiar)

    def set_weights(self, weights: Weights) -> None:
        """Change the student. A run folder gets a checkpoint at once, since its labels no longer lead to this one."""

        def work() -> None:
            if result := self._schedule.round_in_progress():
                self._take_round(result)
            self._learner.actor.call(LearnerActor.set_student_weights, weights).result()
            self._schedule.restart(keep_samples=True)
            self._save_everything()

        self._despite_faults(work)

    def validate_now(self) -> Scores:
        """Score the student alone on the episodes of the learning curve, without adding a point to the curve."""
        return self._despite_faults(lambda: self.validation.score_of(self._schedule.snapshot))

    @property
    def can_evaluate(self) -> bool:
        """Say whether `evaluate`, which may end the training episodes, would hide no part of the task from training."""
        return self._workers.can_play_held_out()

    def evaluate(self, split: Split, episodes: int) -> dict[str, Scores]:
        return self._despite_faults(lambda: self._evaluator.scores(self._schedule.snapshot, split, episodes))

    def finish(self, progress: Progress | None = None, experts_episodes: list[Episode] | None = None) -> dict[str, Any]:
        """Test the student, and the expert unless it has episodes, complete the run folder, and return the summary."""
        summary = self.test(progress, experts_episodes)
        self.save_clip(summary)
        self.save_report()
        self.findings.stop_if_asked()
        return summary

    def test(self, progress: Progress | None = None, experts_episodes: list[Episode] | None = None) -> dict[str, Any]:
        self._service.finish(self._writer.folder.report if self._writer else None)
        with self.findings.collecting(lasting=True):
            self._despite_faults(self._store_last_rounds)
        with self.findings.collecting():
            if self._method.avoids_costs and self.metrics.get(TRAINING_COST) and not self.stopped_early:
                self._prefer_a_student_without_costs()
            return self._test(progress, experts_episodes)

    def _prefer_a_student_without_costs(self) -> None:
        self.validation.wait()
        better = self._evaluator.with_fewer_costs(self._schedule.snapshot, self.validation.last_without_costs)
        if better:
            self.set_weights(better.weights)
            self.history.kept_round = better.version

    def _test(self, progress: Progress | None, experts_episodes: list[Episode] | None) -> dict[str, Any]:
        about: dict[str, Any] = {key: getattr(self.recipe.gate, key) for key in ("gate", "gate_name", "gate_class")}
        about |= {"device": self.device, "training_seconds": self.history.wall_seconds, "profile": self.recipe.profile}
        about["stopped_early"], evaluator = self.stopped_early, self._evaluator
        evaluator.begin_test(self._schedule.snapshot, self._writer.rounds if self._writer else None)
        self.played = played = self._despite_faults(
            lambda: evaluator.play_test(self._schedule.snapshot, progress, experts_episodes)
        )
        evaluator.store_test()
        self.validation.wait()
        trials, points = evaluator.trials_of(played, self.history.recent_episodes), self.validation.points
        summary = self._service.amend(self.history.summary(played, **about))
        summary["expert_test_queries"], first_seed = evaluator.expert_test.queries, self._job.task.first_test_seed
        if self.budget.size:
            summary["lost_queries"] = self.budget.spent - summary["expert_queries"]
            if self.done and not self.stopped_early:
                self.budget.tell_of_leftovers()
        evidence = Evidence(self.findings.codes, points, bool(self.budget.size), self.stopped_early)
        summary |= assess(trials, self.settings, first_seed, evidence)
        self._record.save_test(summary, points, played, first_seed)
        return summary

    def save_clip(self, summary: dict[str, Any]) -> None:
        """Save the clip after `test`, and add its queries to the summary."""
        if self._writer:
            with self.findings.collecting():
                clip = self._evaluator.finish_clip()
            summary["expert_test_queries"] = self._evaluator.expert_test.queries
            self._record.save_summary(summary)
            self._writer.save_clip(clip)

    def save_report(self) -> None:
        """Write the report. It reads only the run folder, so it may follow `close`."""
        if self._writer:
            self._writer.save_report()

    def _store_last_rounds(self) -> None:
        if result := self._schedule.round_in_progress():
            self._take_round(result)
        for result in self._schedule.last_rounds():
            self._take_round(result)
        if not (self._schedule.is_sampling or self._schedule.awaits_answers):
            self._recover()
        if self.metrics["round"]:
            self._save_everything()

    @property
    def folder(self) -> Path | None:
        return self._writer.folder.path if self._writer else None

    def state(self) -> Rows:
        """Return the learner's state. The run folder catches up first, so that a restored run can take it over."""
        if self._writer and self.metrics["round"]:
            self._despite_faults(self._save_everything_so_far)
        return self._despite_faults(lambda: self._learner.actor.call(LearnerActor.state).result())

    def restore(self, state: Rows, metrics: dict[str, Any], queries_spent: int = 0, source: Path | None = None) -> None:
        """Go on from another run's state. `source` is that run's folder."""
        if self._writer:
            self._writer.inherit(source, int(state["counts/round"]))
            self.validation.points = list(self._writer.points)
        self._learner.actor.call(LearnerActor.restore, state).result()
        self._schedule.restart()
        steps = int(state["counts/env_steps"])
        actors.gather([actor.call(RolloutWorker.skip_to_episode, steps) for actor in self._workers.ready])
        self._record.history = RunMetrics(metrics | {name: int(state[f"counts/{name}"]) for name in (*TOTALS, "round")})
        self.budget.reconcile(self.metrics["expert_queries"], queries_spent)
        self._save_everything()

    def _save_everything_so_far(self) -> None:
        if result := self._schedule.round_in_progress():
            self._take_round(result)
        self._save_everything()

    def _save_everything(self) -> None:
        if self._writer:
            self._fit_familiar()
            self._record.save_student(self._model_of(self._schedule.snapshot), self.validation.points)
            self._learner.checkpoint_now()
            self.budget.save()

    def close(self) -> None:
        """Stop the actors, with no checkpoint as the learner may be in mid-round. The label log has every round."""
        try:
            if self._writer and self._has_begun and self.budget.size and not self.done:
                self.keep_answers()
            self._record.save_newest_student(lambda: self.validation.points)
        finally:
            self._has_begun = False
            actors.stop(self._actors)
            self._actors = []
            self._record.close(lambda: self.done)
