"""A pool of expert actors as the run's expert."""

from dataclasses import replace

from adapmen_ray.fleet.actors import Actor
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.learner_placement import on_node, this_node
from adapmen_ray.fleet.placement import Placement, place_experts
from adapmen_ray.fleet.pool.client import PoolSource
from adapmen_ray.fleet.pool.dispatcher import Dispatcher
from adapmen_ray.fleet.services.base import ExpertService

_THREADS_PER_ACTOR = 3  # Two for a backlog, and one for test episodes.


class PoolService(ExpertService):
    """Only the members load the expert. The dispatcher shares the driver's node, and so its fate."""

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
