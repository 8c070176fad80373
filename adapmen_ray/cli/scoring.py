"""Playing test episodes for a command that does not train."""

import contextlib
from collections.abc import Iterator

from adapmen_ray.cli import display
from adapmen_ray.cli.cluster import ray_for
from adapmen_ray.core.messages import Broadcast
from adapmen_ray.core.student import Weights
from adapmen_ray.envs.evaluation import Scores
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet import hosts
from adapmen_ray.fleet.crew import Crew
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.parcel import Parcel
from adapmen_ray.fleet.placement import ActorNeeds, place
from adapmen_ray.settings.schema import Settings


@contextlib.contextmanager
def crew_for(job: Job) -> Iterator[Crew]:
    if job.settings.eval.episodes == 0:
        raise AdapMenError("eval.episodes=0 leaves nothing to play. Set it to 1 or more.")
    with ray_for(job.settings.actors):
        crew = Crew(job, place(job.settings, ActorNeeds()))
        try:
            crew.wait_until_ready()
            yield crew
        finally:
            hosts.stop(crew.hosts)


def score_on_test(crew: Crew, settings: Settings, weights: Weights | None) -> dict[str, Scores]:
    student = None if weights is None else Parcel(Broadcast(0, 0.0, weights), settings.actors > 0)
    with display.progress_bar("Testing", settings.eval.episodes) as update:
        return crew.evaluate(student, "test", settings.eval.episodes, update)
