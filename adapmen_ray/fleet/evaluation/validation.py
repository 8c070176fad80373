"""The learning curve comes from the student playing validation episodes alone, beside training."""

import contextlib
import logging
from typing import Any

from adapmen_ray import findings
from adapmen_ray.core.messages import UNEXPLAINED, Episode, PolicySnapshot
from adapmen_ray.core.pacing import Pacing
from adapmen_ray.envs.evaluation import Scores, score
from adapmen_ray.fleet.actors import Actor, ActorLostError, Future, finished
from adapmen_ray.fleet.evaluation.requirement_checks import tell_of_unmeasured
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle, ObjectLostError
from adapmen_ray.fleet.worker_group import WorkerGroup
from adapmen_ray.fleet.workers.evaluation import EvaluationWorker
from adapmen_ray.recipe import Recipe
from adapmen_ray.runs.worst_outcomes import WorstSeen
from adapmen_ray.verdict.costs import has_cost

logger = logging.getLogger(__name__)

Played = Future[dict[str, list[Episode]]]


def _place_of(metrics: dict[str, Any]) -> dict[str, Any]:
    return {
        name: metrics.get(name) for name in ("round", "env_steps", "labels", "expert_queries", "crashes", UNEXPLAINED)
    }


class Validation:
    """A fault here costs a point of the curve, and never the run."""

    def __init__(
        self,
        job: Job,
        workers: WorkerGroup,
        options: dict[str, Any] | None,
        points: list[dict[str, Any]],
        worst: WorstSeen,
    ) -> None:
        """Start an evaluation actor with these Ray options. With None, a rollout actor plays the episodes."""
        self._workers, self.points, self._worst, self._is_due = workers, list(points), worst, False
        self.actors: list[Actor[EvaluationWorker]] = []
        if options:
            self.actors = [Actor("The evaluation actor", "EvaluationActor", options, workers.shared_code)]
            self.actors[0].create(EvaluationWorker, workers.shared_job)
        self._running: dict[Played, tuple[dict[str, Any], ObjectHandle[PolicySnapshot]]] = {}
        self.last_without_costs: ObjectHandle[PolicySnapshot] | None = None  # From the second half of the run.

    def follow(self, recipe: Recipe, pacing: Pacing) -> None:
        self._settings, self._architecture, self._pacing = recipe.settings, recipe.architecture, pacing
        self._brief_actor()

    def _brief_actor(self) -> None:
        for actor in self.actors:
            actor.call(EvaluationWorker.expect_student, self._architecture)

    def after_round(
        self, before: dict[str, Any], after: dict[str, Any], student: ObjectHandle[PolicySnapshot], is_last: bool
    ) -> None:
        points = self._settings.eval.points
        self._is_due |= max(self._points_due(after), points * is_last) > self._points_due(before)
        if self._is_due and (is_last or self.can_play):
            self._running[self._play(student)], self._is_due = (_place_of(after), student), False
        self._collect(finished(self._running, timeout=0))

    @property
    def can_play(self) -> bool:
        """Say whether a validation may begin. One that ends the training episodes waits until that does no harm."""
        return bool(self.actors) or self._workers.can_play_held_out()

    def end_with(self, metrics: dict[str, Any], episodes: list[Episode]) -> None:
        """Make these episodes, of the student after that round, the curve's last point."""
        self.wait()
        if self._settings.eval.points:
            self.points = [point for point in self.points if point["round"] < metrics["round"]]
            self.points.append(_place_of(metrics) | score(episodes))

    def _play(self, student: ObjectHandle[PolicySnapshot]) -> Played:
        episodes = range(self._settings.eval.point_episodes)
        begin = self.actors[0].call if self.actors else self._workers.begin
        return begin(EvaluationWorker.evaluate, student, 0, "validation", episodes)

    def score_of(self, student: ObjectHandle[PolicySnapshot]) -> Scores:
        """Score a student now. If the actor is lost or hangs the scores are empty, and the next point sees to it."""
        with contextlib.suppress(ActorLostError):
            for played in finished([self._play(student)], self._settings.actor_timeout):
                self._worst.add(episodes := played.result()["student"])
                return score(episodes)
        return score([])

    def _points_due(self, metrics: dict[str, Any]) -> int:
        return self._pacing.steps_used(metrics) * self._settings.eval.points // self._settings.steps

    def wait(self) -> None:
        while self._running:
            if not (done := finished(self._running, self._settings.actor_timeout)):
                findings.warn(
                    "validation-hung",
                    "A validation gave no answer, so the curve lacks its last points. Raise actor_timeout, or lower "
                    "eval.max_steps.",
                )
                self._running = {}
            self._collect(done)

    def _collect(self, done: list[Played]) -> None:
        for played in done:
            place, student = self._running.pop(played)
            try:
                self.points.append(place | score(episodes := played.result()["student"]))
                self._worst.add(episodes)
                is_late = 0.5 <= self._pacing.progress(place) < 1
                if is_late and not any(map(has_cost, episodes)):
                    self.last_without_costs = student
                if len(self.points) == 1:
                    tell_of_unmeasured(self._settings.require.limits, episodes)
            except ObjectLostError:
                pass
            except ActorLostError as loss:
                if self.actors and not played.outdated:
                    logger.warning("%s Another takes its place.", loss)
                    played.actor.replace()
                    played.actor.create(EvaluationWorker, self._workers.shared_job)
                    self._brief_actor()
