"""One run, from starting its actors to its summary. The command, RLlib and Tune all drive this class."""

import contextlib
import logging
import math
import statistics
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from adapmen_ray.core import budget
from adapmen_ray.core.defaults import resolve
from adapmen_ray.core.messages import Broadcast, Episode, Rows
from adapmen_ray.core.student import Architecture, Weights
from adapmen_ray.envs.evaluation import Scores, score
from adapmen_ray.envs.tasks import Split
from adapmen_ray.errors import AdapMenError, account_of
from adapmen_ray.fleet import hosts, recovery
from adapmen_ray.fleet.crew import Crew, Progress, start_worker
from adapmen_ray.fleet.hosts import Host
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.learner_post import LearnerPost, Round
from adapmen_ray.fleet.parcel import Parcel
from adapmen_ray.fleet.placement import ActorNeeds, place
from adapmen_ray.fleet.schedule import Schedule
from adapmen_ray.fleet.validation import Validation
from adapmen_ray.runs import checkpoints
from adapmen_ray.runs.journal import Journal
from adapmen_ray.runs.writer import RunWriter

if TYPE_CHECKING:
    from adapmen_ray.human.session import Session

logger = logging.getLogger(__name__)

T = TypeVar("T")
_TOTALS = ("env_steps", "expert_queries", "takeovers", "labels")


class Training:
    def __init__(
        self, job: Job, out: Path | None = None, needs: ActorNeeds | None = None, resume: bool = False
    ) -> None:
        self._started = time.monotonic()
        self._hosts: list[Host] = []
        self.figures: dict[str, Any] = dict.fromkeys((*_TOTALS, "round", "episodes"), 0) | {"off_road": None}
        self.recent_episodes: deque[Episode] = deque(maxlen=100)
        self._writer = RunWriter(out, resume) if out else None
        self._journal = Journal(self._writer.folder.labels) if self._writer else None
        self._unsaved: Parcel[Broadcast] | None = None  # The newest student, until it is on disk.
        self._session: Session | None = None
        if self._writer and self._writer.rounds:
            self.figures = self._writer.rounds[-1]
            self._started -= self.figures["wall_seconds"]
        try:
            self._start(job, needs or ActorNeeds())
        except BaseException:
            self.close()
            raise

    def _start(self, job: Job, needs: ActorNeeds) -> None:
        self._placement = placement = place(job.settings, needs)
        schedule = Schedule
        if job.settings.has_person:
            from adapmen_ray.human.schedule import PersonSchedule
            from adapmen_ray.human.session import Session

            self._session = Session(job.settings.human.port, job.settings.actors, placement.driver_node)
            self._hosts.append(self._session.desk)
            job, schedule = self._session.staff(job), PersonSchedule
        self._crew = Crew(job, placement, self._journal.unused_episode() if self._journal else 0)
        self._learner = Host("The learner", "LearnerActor", placement.learner)
        self._hosts += [*self._crew.hosts, self._learner]
        evaluator = self._crew.hosts[0]
        if job.settings.actors and job.settings.eval.points:
            evaluator = Host("The evaluation actor", "EvaluationActor", placement.evaluator)
            self._hosts.append(evaluator)
            start_worker(evaluator, job)
        self.validation = Validation(job, evaluator, self._writer.points if self._writer else [])
        learner_start = self._learner.create(LearnerPost, job.settings, job.settings.actors > 0)
        self._crew.wait_until_ready()
        self.gate: str | None = self._crew.ask("gate_name")
        if job.settings.method == "adapmen" and self.gate != "q":
            logger.warning("The expert has no Q, so the gate uses the policy-divergence surrogate.")
        self.architecture: Architecture = self._crew.ask("architecture")
        self.settings = resolve(job.settings, self.architecture.observation_space, self.gate == "surrogate")
        self._schedule = schedule(self.settings, self._crew, self._learner)
        self._set_up_learner(learner_start)
        logger.info("The learner runs on the %s.", self.device)
        rounds = self.figures["round"]
        if self._journal and rounds and not self.settings.actors and (bookmark := self._journal.read(rounds).bookmark):
            self._crew.ask("return_to", bookmark)
        if self._session and not self.done:
            self._session.show_progress(self.figures, self.validation.points)
            about = {"env", "method", "steps", "label_budget"}
            self._session.open(self._crew.ask("controls"), self.settings.model_dump(include=about))

    def _set_up_learner(self, start: hosts.Call) -> None:
        if not hosts.finished([start], self.settings.actor_timeout):
            raise AdapMenError("The learner cannot be placed. Check `ray status`, or set learner.device=cpu.")
        start.result()
        labels = self._writer.folder.labels if self._writer else None
        build = self._learner.call("build", self.settings, self.architecture, labels, self._placement.driver_node)
        self.device: str = build.result()
        if self._writer:
            self._writer.begin(self.settings)
            for result in recovery.catch_up(self._learner, self._writer.folder):
                if result.figures["round"] > self.figures["round"]:
                    self._record(result)
        version, steps = self._learner.call("progress").result()
        self._schedule.restart(version, steps, keep_samples=True)

    def _restart_learner(self) -> None:
        self._learner.replace()
        self._set_up_learner(self._learner.create(LearnerPost, self.settings, True))

    def _despite_faults(self, work: Callable[[], T]) -> T:
        return recovery.despite_losses(work, self._restart_learner if self._writer else None)

    @property
    def done(self) -> bool:
        return budget.steps_used(self.settings, self.figures) >= self.settings.steps

    def run_round(self) -> dict[str, Any]:
        """Returns the row of metrics.parquet."""
        wanted = self.figures["round"] + 1

        def advance() -> None:
            if self.figures["round"] < wanted:  # A learner that restarts may find the round on disk.
                self._record(self._schedule.next_round())

        self._despite_faults(advance)
        return self.figures

    def _record(self, result: Round) -> None:
        before = self.figures
        self.recent_episodes += result.episodes
        off_road = [episode.off_road for episode in result.episodes if episode.off_road is not None]
        self.figures = result.figures | {
            "episodes": before["episodes"] + len(result.episodes),
            "off_road": (before["off_road"] or 0) + sum(off_road) if off_road else before["off_road"],
            "gated_return": score(result.episodes)["return"],
            "wall_seconds": time.monotonic() - self._started,
        }
        if self._session:
            self.figures["human_minutes"] = before.get("human_minutes", 0) + result.person_seconds / 60
        self._unsaved = result.broadcast
        if self._writer:
            self._writer.add_round(self.figures, result.gap_counts)
        self.validation.after_round(before, self.figures, result.broadcast)
        if self._session:
            self._session.show_progress(self.figures, self.validation.points)
        if result.checkpoint:
            self._save(result.broadcast, result.checkpoint.open())

    def _store_last_rounds(self) -> None:
        for result in self._schedule.last_rounds():
            self._record(result)

    def weights(self) -> Weights:
        return self._despite_faults(lambda: self._schedule.broadcast.open().weights)

    def evaluate(
        self, split: Split, episodes: int, progress: Progress | None = None, with_expert: bool = True
    ) -> dict[str, Scores]:
        return self._despite_faults(
            lambda: self._crew.evaluate(self._schedule.broadcast, split, episodes, progress, with_expert)
        )

    def finish(self, progress: Progress | None = None, expert_scores: Scores | None = None) -> dict[str, Any]:
        """Test the student, and the expert unless it has scores, and complete the run folder. Returns the summary."""
        if self._session:
            self._session.finish()
        self._despite_faults(self._store_last_rounds)
        if self._writer and self.figures["round"]:
            state = self.state()
            self._save(self._schedule.broadcast, state)
        training_seconds = time.monotonic() - self._started
        scores = self.evaluate("test", self.settings.eval.episodes, progress, with_expert=expert_scores is None)
        scores["expert"] = expert_scores or scores["expert"]
        self.validation.wait()
        summary = {name: self.figures[name] for name in _TOTALS} | scores
        summary |= {
            "training_episodes": self.figures["episodes"],
            "training_off_road": self.figures["off_road"],
            "gate": self.gate,
            "device": self.device,
            "training_seconds": training_seconds,
            "wall_seconds": time.monotonic() - self._started,
        }
        if self._session:
            summary["human_minutes"] = self.figures.get("human_minutes", 0)
        if self.settings.data:  # There `steps` only measured out the training.
            summary["env_steps"] = 0
        if self._writer:
            self._writer.save_curves(self.validation.points)
            self._writer.save_summary(summary)
            self._writer.save_report(self._record_clip(self._writer.rounds))
        return summary

    def _record_clip(self, rounds: list[dict[str, Any]]) -> bytes | None:
        # The very last p lets everything pass once a label budget is spent.
        thresholds = [figures["p"] for figures in rounds[-10:] if math.isfinite(figures["p"])]
        if self._session or not (self.settings.eval.clip and thresholds):
            return None
        try:
            return self._crew.ask("record_clip", self._schedule.broadcast, statistics.median(thresholds))
        except Exception as error:
            logger.warning("The report has no clip, because rendering failed. %s", account_of(error))
            return None

    def state(self) -> Rows:
        return self._despite_faults(lambda: self._learner.call("state").result())

    def restore(self, state: Rows, figures: dict[str, Any]) -> None:
        if self._writer:
            raise AdapMenError(
                "A run folder holds one history, so a checkpoint cannot be restored into it. Drop run_folder."
            )
        steps = int(state["counts/env_steps"])
        self._learner.call("restore", state).result()
        self._schedule.restart(int(state["counts/round"]), steps)
        hosts.gather([host.call("skip_to_episode", steps) for host in self._crew.ready])
        self.figures = figures | {name: int(state[f"counts/{name}"]) for name in (*_TOTALS, "round")}

    def _save(self, student: Parcel[Broadcast], state: Rows | None) -> None:
        assert self._writer is not None
        self._writer.save_curves(self.validation.points)
        self._writer.save_student(self.architecture, student.open().weights)
        if state:
            checkpoints.write(self._writer.folder, state)
        self._unsaved = None

    def close(self) -> None:
        """The learner may be in mid-round, so no checkpoint is taken. The journal has every round since the last."""
        try:
            if self._writer and self._unsaved:
                with contextlib.suppress(AdapMenError):  # Whatever ended the run matters more.
                    self._save(self._unsaved, None)
        finally:
            self._unsaved = None
            hosts.stop(self._hosts)
            self._hosts = []
            if self._writer:
                self._writer.close()
