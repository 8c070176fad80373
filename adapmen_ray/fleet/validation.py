"""The learning curve: the student alone on validation episodes, beside training."""

import logging
from typing import Any

from adapmen_ray.core.budget import steps_used
from adapmen_ray.core.messages import Broadcast
from adapmen_ray.envs.evaluation import score
from adapmen_ray.fleet import hosts
from adapmen_ray.fleet.crew import start_worker
from adapmen_ray.fleet.hosts import Call, Host, HostLostError
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.parcel import Parcel, ParcelLostError

logger = logging.getLogger(__name__)


class Validation:
    """A fault here costs a point of the curve, and never the run."""

    def __init__(self, job: Job, host: Host, points: list[dict[str, Any]]) -> None:
        self._job, self._host, self.points = job, host, list(points)
        self._running: dict[Call, dict[str, int]] = {}

    def after_round(self, before: dict[str, Any], figures: dict[str, Any], student: Parcel[Broadcast]) -> None:
        settings, evaluation = self._job.settings, self._job.settings.eval
        was_due, is_due = (
            steps_used(settings, each) * evaluation.points // settings.steps for each in (before, figures)
        )
        if is_due > was_due:
            call = self._host.call("evaluate", student, False, "validation", range(evaluation.point_episodes))
            self._running[call] = {name: figures[name] for name in ("round", "env_steps", "labels")}
        self._collect(hosts.finished(self._running, timeout=0))

    def wait(self) -> None:
        while self._running:
            if not (calls := hosts.finished(self._running, self._job.settings.actor_timeout)):
                logger.warning("%s gave no answer, so the curve lacks its last points.", self._host.name)
                self._running = {}
            self._collect(calls)

    def _collect(self, calls: list[Call]) -> None:
        for call in calls:
            place = self._running.pop(call)
            try:
                self.points.append(place | score(call.result()["student"]))
            except ParcelLostError:
                pass
            except HostLostError as loss:
                if not call.outdated:
                    logger.warning("%s Another takes its place.", loss)
                    self._host.replace()
                    start_worker(self._host, self._job)
