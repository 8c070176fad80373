"""A service says where a run's answers come from: from each rollout actor's own expert, or from a pool."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from adapmen_ray.core.gate import Gate
from adapmen_ray.core.pacing import LaterPacing, Pacing
from adapmen_ray.envs.tasks import Task
from adapmen_ray.experts.lookup import find_expert
from adapmen_ray.fleet.actors import Actor
from adapmen_ray.fleet.cadence import Backlogs, Cadence
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.placement import Placement, on_node, place_experts, this_node
from adapmen_ray.fleet.pool.client import PoolSource
from adapmen_ray.fleet.pool.dispatcher import Dispatcher
from adapmen_ray.fleet.worker_group import WorkerGroup
from adapmen_ray.fleet.workers.rollout import RolloutWorker
from adapmen_ray.recipe import Request
from adapmen_ray.settings.schema import Settings

_THREADS_PER_ACTOR = 3  # Two for a backlog, and one for test episodes.


class ExpertService:
    """Each rollout actor holds its own copy of the expert. A subclass serves answers from somewhere else."""

    needs_attendance: ClassVar[bool] = False  # It cannot run unattended, as `compare` and `expert check` do.

    @classmethod
    def plan(cls, request: Request, task: Task, expert: Any) -> Job:
        """Make the job. `expert` is an object that stands in for the one named in the settings."""
        return Job(request, task, find_expert(request.settings, expert))

    @classmethod
    def stand_in_gate(cls, settings: Settings) -> type[Gate] | None:
        """Return the gate that this kind of expert uses in place of the method's, if there is one."""
        return None

    @classmethod
    def pacing_for(cls, settings: Settings) -> Pacing:
        return LaterPacing(settings) if settings.ask == "later" else Pacing(settings)

    def __init__(self, job: Job, placement: Placement) -> None:
        self.actors: list[Actor[Any]] = []  # Its own. They are stopped with the run.
        self.workers_job, is_later = job, job.settings.ask == "later"
        self.make_worker: Callable[[Job, int, int], RolloutWorker] = RolloutWorker
        self.cadence: type[Cadence] = Backlogs if is_later else Cadence

    def open(self, workers: WorkerGroup, settings: Settings) -> None:
        """Get ready, as sampling is about to begin."""

    def show_progress(self, metrics: dict[str, Any], points: list[dict[str, Any]]) -> None:
        """Show the run's progress, before the first round and after each."""

    def finish(self, report: Path | None) -> None:
        """Let the expert go, as no more answers are needed. `report` is where the run's report will be."""

    def amend(self, summary: dict[str, Any]) -> dict[str, Any]:
        return summary


class PoolService(ExpertService):
    """Only the pool's members load the expert. The dispatcher shares the driver's node, and so its fate."""

    def __init__(self, job: Job, placement: Placement) -> None:
        from ray import cloudpickle

        super().__init__(job, placement)
        settings, member_options = job.settings, place_experts(job.settings)
        options = on_node(this_node()) | {"max_concurrency": _THREADS_PER_ACTOR * (settings.actors + 2)}
        pool = Actor[Dispatcher]("The expert pool", "PoolActor", options)
        # A hung member is given up well before the rollout actor that waits for it.
        timeout = settings.actor_timeout / 2
        pool.create(
            Dispatcher, cloudpickle.dumps(job), job.code, settings.expert_actors, member_options, timeout
        ).result()
        self.actors = [pool]
        self.workers_job = replace(job, expert=PoolSource(pool, members=settings.expert_actors))
