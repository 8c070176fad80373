"""How many actors one learner can feed: measure each cost once, predict other fleets, and check the predictions."""

import time
from typing import NamedTuple

from benchmarks.common import job_of, local_ray, training_of
from benchmarks.scaling import SLEEPY

ROUNDS, MOST_ACTORS = 30, 16


class Costs(NamedTuple):
    """In seconds."""

    step: float  # An actor: environment, student, expert and gate.
    request: float  # An actor: fetching weights, and waiting for the driver's next request.
    update: float  # The learner: one gradient step, with its share of the round's other work.
    chunk: float  # The learner: opening one actor's chunk, with its share of writing labels and broadcasting.
    dispatch: float  # The driver: one request and its receipt.

    def limits(self, actors: int, round_steps: int, updates: int) -> dict[str, float]:
        """The steps per second that each part allows. The fleet runs at the least of them."""
        requests = min(actors, round_steps)
        return {
            "actors": actors / (self.step + self.request * requests / round_steps),
            "learner": round_steps / (updates * self.update + requests * self.chunk),
            "driver": round_steps / (requests * self.dispatch),
        }


def measure(words: str) -> tuple[Costs, float]:
    """The costs, and the fleet's steps per second."""
    with training_of(f"{words} steps=1000000") as training:
        first = [training.run_round() for _ in range(5)][-1]
        driver_seconds = time.process_time()
        rounds = [training.run_round() for _ in range(ROUNDS)]
        driver_seconds, requests = time.process_time() - driver_seconds, ROUNDS * training.settings.actors

    def spent(*names: str) -> float:
        return sum(figures[f"seconds_{name}"] for figures in rounds for name in names)

    steps, updates, seconds = (rounds[-1][key] - first[key] for key in ("env_steps", "updates", "wall_seconds"))
    step = spent("environment", "student", "expert", "gate") / steps
    each_request = (spent("transport", "waiting"), spent("learner_transport"), driver_seconds)
    request, chunk, dispatch = (total / requests for total in each_request)
    return Costs(step, request, spent("learning") / updates, chunk, dispatch), steps / seconds


def predict(costs: Costs, actors: int, round_steps: int, updates: int) -> str:
    limit, rate = min(costs.limits(actors, round_steps, updates).items(), key=lambda entry: entry[1])
    return f"actors={actors:<5} round_steps={round_steps:<6} updates={updates:<5} {rate:7,.0f} /s ({limit})"


def show_costs(title: str, costs: Costs) -> None:
    print(f"{title}, ms: {', '.join(f'{name} {1000 * value:.2f}' for name, value in costs._asdict().items())}")


if __name__ == "__main__":
    with local_ray(MOST_ACTORS):
        sleepy = measure(f"{SLEEPY} actors=8 learner.updates=50")[0]
        show_costs("Sleepy CartPole on 8 actors", sleepy)
        for actors, round_steps, updates in ((2, 200, 50), (16, 200, 50), (16, 200, 800), (16, 32, 8)):
            rate = measure(f"{SLEEPY} actors={actors} round_steps={round_steps} learner.updates={updates}")[1]
            print(f"  {predict(sleepy, actors, round_steps, updates)}, measured {rate:,.0f} /s", flush=True)
        # One actor, so that it and the learner have a core each.
        driving, rate = measure("metadrive actors=1")
    show_costs("MetaDrive on 1 actor", driving)
    settings = job_of("metadrive").settings
    usual = settings.round_steps, settings.learner.updates
    print(f"  {predict(driving, 1, *usual)}, measured {rate:,.0f} /s")
    driving = driving._replace(chunk=sleepy.chunk, dispatch=sleepy.dispatch)  # One actor bears a whole round's share.
    for fleet in ((4, *usual), (100, *usual), (100, 5000, usual[1]), (1000, 50_000, usual[1])):
        print(f"  {predict(driving, *fleet)}, modelled only")
