"""Playing test episodes for a command that does not train."""

from adapmen_ray.cli import display
from adapmen_ray.cli.cluster import ray_for
from adapmen_ray.core.messages import Broadcast
from adapmen_ray.core.student import Weights
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet import hosts
from adapmen_ray.fleet.crew import Crew
from adapmen_ray.fleet.evaluation import Scores
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.parcel import Parcel
from adapmen_ray.fleet.placement import ActorNeeds, place


def score_on_test(job: Job, weights: Weights | None) -> dict[str, Scores]:
    settings = job.settings
    if settings.eval.episodes == 0:
        raise AdapMenError("eval.episodes=0 leaves nothing to play. Set it to 1 or more.")
    with ray_for(settings.actors):
        crew = Crew(job, place(settings, ActorNeeds()))
        try:
            crew.wait_until_ready()
            student = None if weights is None else Parcel(Broadcast(0, 0.0, weights), settings.actors > 0)
            with display.progress_bar("Testing", settings.eval.episodes) as update:
                return crew.evaluate(student, "test", settings.eval.episodes, update)
        finally:
            hosts.stop(crew.hosts)
