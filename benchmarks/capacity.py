"""Find how many actors one learner can feed: measure each cost once, predict other fleets, and check the result."""

import time
from typing import NamedTuple

from adapmen_ray.fleet.round_length import steps_per_round
from adapmen_ray.methods.lookup import RunSettings
from benchmarks.common import job_of, local_ray, training_of
from benchmarks.scaling import SLEEPY

ROUNDS, MOST_ACTORS = 12, 16
LONG_RUN = "steps=10000000"


class Costs(NamedTuple):
    """Costs holds the seconds that each part of the work takes."""

    step: float  # An actor: environment, student, expert and gate.
    request: float  # An actor: fetching weights, and waiting for the driver's next request.
    update: float  # The learner: one gradient step, with its share of the round's other work.
    batch: float  # The learner: opening one actor's batch, with its share of writing labels and broadcasting.
    dispatch: float  # The driver: one request and its result.

    def limits(self, settings: RunSettings) -> dict[str, float]:
        """Return the steps per second that each part allows. The fleet runs at the least of them."""
        requests = min(settings.actors / steps_per_round(settings), 1)  # For each step, as are the updates.
        updates = settings.learner.updates / settings.round_steps
        return {
            "actors": settings.actors / (self.step + requests * self.request),
            "learner": 1 / (updates * self.update + requests * self.batch),
            "driver": 1 / (requests * self.dispatch),
        }


def measure(words: str) -> tuple[Costs, float]:
    """Run a job, and return its costs and the fleet's steps per second."""
    with training_of(f"{words} {LONG_RUN}") as training:
        first = [training.run_round() for _ in range(3)][-1]
        driver_seconds = time.process_time()
        rounds = [training.run_round() for _ in range(ROUNDS)]
        driver_seconds, requests = time.process_time() - driver_seconds, ROUNDS * training.settings.actors

    def spent(*names: str) -> float:
        return sum(metrics[f"seconds_{name}"] for metrics in rounds for name in names)

    steps, updates, seconds = (rounds[-1][key] - first[key] for key in ("env_steps", "updates", "wall_seconds"))
    step = spent("environment", "student", "expert", "gate") / steps
    each_request = (spent("transport", "waiting"), spent("learner_transport"), driver_seconds)
    request, batch, dispatch = (total / requests for total in each_request)
    return Costs(step, request, spent("learning") / updates, batch, dispatch), steps / seconds


def predict(costs: Costs, job: str, fleet: str) -> str:
    limits = costs.limits(job_of(f"{job} {fleet} {LONG_RUN}").settings)
    limit, rate = min(limits.items(), key=lambda entry: entry[1])
    return f"  {fleet:<50} {rate:8,.0f} /s ({limit})"


def show_costs(title: str, costs: Costs) -> None:
    print(f"{title}, ms: {', '.join(f'{name} {1000 * value:.2f}' for name, value in costs._asdict().items())}")


if __name__ == "__main__":
    with local_ray(MOST_ACTORS):
        sleepy = measure(f"{SLEEPY} actors=4")[0]
        show_costs("Sleepy CartPole on 4 actors", sleepy)
        for fleet in (
            "actors=2",
            "actors=16",
            "actors=8 learner.updates=400",
            "actors=16 round_steps=4 learner.updates=1",
        ):
            print(f"{predict(sleepy, SLEEPY, fleet)}, measured {measure(f'{SLEEPY} {fleet}')[1]:,.0f} /s", flush=True)
        # One actor, so that it and the learner have a core each.
        driving, rate = measure("metadrive actors=1")
    show_costs("MetaDrive on 1 actor", driving)
    print(f"{predict(driving, 'metadrive', 'actors=1')}, measured {rate:,.0f} /s")
    driving = driving._replace(batch=sleepy.batch, dispatch=sleepy.dispatch)  # One actor bears a whole round's share.
    for fleet in ("actors=100", "actors=100 learner.updates=1", "actors=1000 round_steps=2000 learner.updates=1"):
        print(f"{predict(driving, 'metadrive round_steps=200', fleet)}, modelled only")
