"""Play test episodes for a command that does not train."""

import contextlib
from collections.abc import Iterator
from functools import partial

from adapmen_ray.cli import display
from adapmen_ray.cli.cluster import ray_for
from adapmen_ray.core.messages import PolicySnapshot
from adapmen_ray.errors import AdapMenError
from adapmen_ray.findings import Findings
from adapmen_ray.fleet import actors
from adapmen_ray.fleet.expert_test import ExpertTest
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.objects import ObjectHandle
from adapmen_ray.fleet.placement import ActorNeeds, place
from adapmen_ray.fleet.run_checks import RunChecks
from adapmen_ray.fleet.services import ExpertService, PoolService
from adapmen_ray.fleet.worker_group import WorkerGroup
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


def play_test(
    job: Job, workers: WorkerGroup, findings: Findings, model: StudentModel | None, stored: ExpertTest | None = None
) -> Trials:
    settings, checks = job.settings, RunChecks(job, workers, findings)
    findings.stop_if_asked()
    student = (
        None if model is None else ObjectHandle(PolicySnapshot(0, 0.0, model.graph, model.weights), settings.actors > 0)
    )
    with display.progress_bar("Testing", settings.eval.episodes) as update:
        play = partial(
            workers.play, student, "test", settings.eval.episodes, update, model is None or settings.eval.expert
        )
        played = stored.play(play) if stored else play()
    return checks.after_test(played)
