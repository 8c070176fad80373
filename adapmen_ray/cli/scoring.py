"""Play test episodes for a command that does not train."""

import contextlib
from collections.abc import Iterator

from adapmen_ray import display
from adapmen_ray.core.messages import PolicySnapshot
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet import actors
from adapmen_ray.fleet.evaluation.evaluator import Evaluator
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.fleet.placement import ActorNeeds, place
from adapmen_ray.fleet.services import ExpertService, PoolService
from adapmen_ray.fleet.worker_group import WorkerGroup
from adapmen_ray.local_ray import ray_for
from adapmen_ray.students.architecture import StudentModel
from adapmen_ray.verdict.requirements import Trials


@contextlib.contextmanager
def workers_for(job: Job) -> Iterator[WorkerGroup]:
    if job.settings.eval.episodes == 0:
        raise AdapMenError("eval.episodes=0 leaves nothing to play. Set it to 1 or more.")
    with ray_for(job.settings.needs_ray), contextlib.ExitStack() as stack:
        placement = place(job.settings, ActorNeeds.of(job.settings))
        service = (PoolService if job.expert and job.settings.expert_actors else ExpertService)(job, placement)
        stack.callback(actors.stop, service.actors)
        workers = WorkerGroup(service.workers_job, placement)
        stack.callback(actors.stop, workers.actors)
        workers.wait_until_ready()
        yield workers


def play_test(job: Job, evaluator: Evaluator, model: StudentModel | None) -> Trials:
    snapshot = model and PolicySnapshot(0, 0.0, model.graph, model.weights)
    student = ObjectHandle(snapshot, job.settings.actors > 0) if snapshot else None
    with display.progress_bar("Testing", job.test_episodes if student else evaluator.expert_test.episodes) as update:
        return evaluator.trials_of(evaluator.play_test(student, update))
