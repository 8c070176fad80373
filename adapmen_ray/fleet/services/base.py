"""The interface between the loop and the source of its answers."""

from collections.abc import Callable
from typing import Any, ClassVar

from adapmen_ray.core.method import Method
from adapmen_ray.core.pacing import LaterPacing, Pacing
from adapmen_ray.envs.tasks import Task
from adapmen_ray.experts.lookup import find_expert
from adapmen_ray.fleet.actors import Actor
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.later.schedule import LaterSchedule
from adapmen_ray.fleet.later.worker import LaterWorker
from adapmen_ray.fleet.placement import Placement
from adapmen_ray.fleet.schedule import Schedule
from adapmen_ray.fleet.worker_group import WorkerGroup
from adapmen_ray.fleet.workers.rollout import RolloutWorker
from adapmen_ray.settings.schema import Settings


class ExpertService:
    """Each rollout actor holds its own copy of the expert. A subclass serves answers from somewhere else."""

    needs_attendance: ClassVar[bool] = False  # It cannot run unattended, as `compare` and `expert check` do.

    @classmethod
    def plan(cls, method: Method, task: Task, expert: Any) -> Job:
        """`expert` is an object that stands in for the one named in the method's settings."""
        return Job(method.settings, task, find_expert(method.settings, expert))

    @classmethod
    def pacing_for(cls, settings: Settings) -> Pacing:
        return LaterPacing(settings) if settings.ask == "later" else Pacing(settings)

    def __init__(self, job: Job, placement: Placement) -> None:
        self.actors: list[Actor[Any]] = []  # Its own. They are stopped with the run.
        self.workers_job, is_later = job, job.settings.ask == "later"
        self.make_worker: Callable[[Job, int, int], RolloutWorker] = LaterWorker if is_later else RolloutWorker
        self.schedule: type[Schedule] = LaterSchedule if is_later else Schedule

    def open(self, workers: WorkerGroup, settings: Settings) -> None:
        """Sampling is about to begin."""

    def show_progress(self, metrics: dict[str, Any], points: list[dict[str, Any]]) -> None:
        """Called before the first round and after each."""

    def finish(self) -> None:
        """No more answers are needed."""

    def amend(self, summary: dict[str, Any]) -> dict[str, Any]:
        return summary
