"""One run, from starting its actors to its summary. The command, RLlib and Tune all drive this class."""

import logging
import math
import time
from collections import deque
from pathlib import Path
from typing import Any

from adapmen_ray.core.defaults import resolve
from adapmen_ray.core.messages import Episode, Rows
from adapmen_ray.core.student import Architecture, Weights
from adapmen_ray.envs.evaluation import Scores, score
from adapmen_ray.envs.tasks import Split
from adapmen_ray.errors import AdapMenError, account_of
from adapmen_ray.fleet import hosts
from adapmen_ray.fleet.crew import Crew, Progress
from adapmen_ray.fleet.hosts import Host
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.learner_post import LearnerPost
from adapmen_ray.fleet.placement import ActorNeeds, place
from adapmen_ray.fleet.schedule import Schedule
from adapmen_ray.fleet.validation import Validation
from adapmen_ray.fleet.worker import Worker
from adapmen_ray.runs.writer import RunWriter

logger = logging.getLogger(__name__)

SAVE_SECONDS = 15
_TOTALS = ("env_steps", "expert_queries", "takeovers", "labels")


class Training:
    def __init__(self, job: Job, out: Path | None = None, needs: ActorNeeds | None = None) -> None:
        self._started = self._saved = time.monotonic()
        self._hosts: list[Host] = []
        self.figures: dict[str, Any] = dict.fromkeys((*_TOTALS, "round", "episodes"), 0) | {"off_road": None}
        self.recent_episodes: deque[Episode] = deque(maxlen=100)
        self._writer = RunWriter(out) if out else None
        try:
            self._start(job, needs or ActorNeeds())
        except BaseException:
            self.close()
            raise

    def _start(self, job: Job, needs: ActorNeeds) -> None:
        placement = place(job.settings, needs)
        self._crew = Crew(job, placement)
        self._learner = Host("The learner", "LearnerActor", placement.learner)
        self._hosts += [*self._crew.hosts, self._learner]
        evaluator = first = self._crew.hosts[0]
        starting = []
        if job.settings.actors and job.settings.eval.points:
            evaluator = Host("The evaluation actor", "EvaluationActor", placement.evaluator)
            self._hosts.append(evaluator)
            starting.append(evaluator.create(Worker, job, 0))
        gates = [host.call("gate_name") for host in self._crew.hosts]
        starting.append(self._learner.create(LearnerPost, job.settings, job.settings.actors > 0))
        self._crew.wait_until_ready()
        self.gate: str | None = hosts.gather(gates + starting)[0]
        if job.settings.method == "adapmen" and self.gate != "q":
            logger.warning("The expert has no Q, so the gate uses the policy-divergence surrogate.")
        self.architecture: Architecture = first.call("architecture").result()
        self.settings = resolve(job.settings, self.architecture.observation_space, self.gate == "surrogate")
        labels = self._writer.begin(self.settings) if self._writer else None
        build = self._learner.call("build", self.settings, self.architecture, labels, placement.driver_node)
        self.device: str = build.result()
        logger.info("The learner runs on the %s.", self.device)
        self._schedule = Schedule(self.settings, self._crew.hosts, self._learner, self.settings.steps)
        self.validation = Validation(self.settings, evaluator)

    @property
    def done(self) -> bool:
        return bool(self.figures["env_steps"] >= self.settings.steps)

    def run_round(self) -> dict[str, Any]:
        """Returns the row of metrics.parquet."""
        before, result = self.figures, self._schedule.next_round()
        self.recent_episodes += result.episodes
        off_road = [episode.off_road for episode in result.episodes if episode.off_road is not None]
        self.figures = result.figures | {
            "episodes": before["episodes"] + len(result.episodes),
            "off_road": (before["off_road"] or 0) + sum(off_road) if off_road else before["off_road"],
            "gated_return": score(result.episodes)["return"],
            "wall_seconds": time.monotonic() - self._started,
        }
        if self._writer:
            self._writer.add_round(self.figures, result.gap_counts)
        self.validation.after_round(before["env_steps"], self.figures, result.broadcast)
        if before["round"] == 0 or time.monotonic() - self._saved > SAVE_SECONDS:
            self._save()
        return self.figures

    def weights(self) -> Weights:
        return self._schedule.broadcast.open().weights

    def evaluate(
        self, split: Split, episodes: int, progress: Progress | None = None, with_expert: bool = True
    ) -> dict[str, Scores]:
        return self._crew.evaluate(self._schedule.broadcast, split, episodes, progress, with_expert)

    def finish(self, progress: Progress | None = None, expert_scores: Scores | None = None) -> dict[str, Any]:
        """Test the student, and the expert unless it has scores, and complete the run folder. Returns the summary."""
        self._save()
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
        if self.settings.data:  # There `steps` only measured out the training.
            summary["env_steps"] = 0
        if self._writer:
            self._writer.save_curves(self.validation.points)
            self._writer.save_summary(summary)
            self._writer.save_report(self._record_clip())
        return summary

    def _record_clip(self) -> bytes | None:
        try:
            wanted = self.settings.eval.clip and math.isfinite(self.figures.get("p", math.nan))
            return self._crew.hosts[0].call("record_clip", self._schedule.broadcast).result() if wanted else None
        except Exception as error:
            logger.warning("The report has no clip, because rendering failed. %s", account_of(error))
            return None

    def state(self) -> Rows:
        return self._learner.call("state").result()

    def restore(self, state: Rows, figures: dict[str, Any]) -> None:
        if self._writer:
            raise AdapMenError(
                "A run folder holds one history, so a checkpoint cannot be restored into it. Drop run_folder."
            )
        steps = int(state["counts/env_steps"])
        self._learner.call("restore", state).result()
        self._schedule.restart(int(state["counts/round"]), steps)
        hosts.gather([host.call("skip_to_episode", steps) for host in self._crew.hosts])
        self.figures = figures | {name: int(state[f"counts/{name}"]) for name in (*_TOTALS, "round")}

    def _save(self) -> None:
        if self._writer and self.figures["round"]:
            self._writer.save_curves(self.validation.points)
            self._writer.save_student(self.architecture, self.weights())
            self._writer.save_checkpoint(self.state())
        self._saved = time.monotonic()

    def close(self) -> None:
        hosts.stop(self._hosts)
        self._hosts = []
        if self._writer:
            self._writer.close()
