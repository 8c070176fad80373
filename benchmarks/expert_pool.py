"""Compare a pool of 4 experts with 1 under `ask=later`, on Pendulum. The expert sleeps 50 ms for each answer."""

import time
from time import perf_counter

import numpy as np

from benchmarks.common import local_ray, show, training_of

SEEDS, ANSWERS, EPISODES = range(5), 1000, 100
WORDS = (
    f"env=Pendulum-v1 expert=benchmarks.expert_pool:slowly ask=later query_budget={ANSWERS} actors=1 eval.expert=false"
)


def swing_up(observation: np.ndarray) -> np.ndarray:
    """Pump energy in until the pendulum is near the top, and balance it there."""
    cosine, sine, speed = observation
    if cosine > 0.85:
        return np.clip([-10 * np.arctan2(sine, cosine) - 2 * speed], -2, 2)
    missing_energy = 15 * (1 - cosine) - speed**2 / 2
    return np.clip([missing_energy * speed], -2, 2)


def slowly(observation: np.ndarray) -> np.ndarray:
    time.sleep(0.05)
    return swing_up(observation)


def rate_and_return(members: int, seed: int) -> tuple[float, float]:
    """Return the pool's answers per second and the student's return. Start-up is off the clock."""
    with training_of(f"{WORDS} expert_actors={members} seed={seed}") as training:
        started = perf_counter()
        while not training.done:
            training.run_round()
        rate = training.metrics["labels"] / (perf_counter() - started)
        return rate, training.evaluate("test", EPISODES)["student"]["return"]


if __name__ == "__main__":
    with training_of("env=Pendulum-v1 expert=benchmarks.expert_pool:swing_up") as quick:
        experts_return = quick.evaluate("test", EPISODES)["expert"]["return"]
    with local_ray(2):
        lone_rate, _ = rate_and_return(1, 0)
        rates, returns = np.transpose([rate_and_return(4, seed) for seed in SEEDS])
    show("the expert's return", [experts_return], ".1f")
    show("a pool of 1, answers a second", [lone_rate], ".1f")
    show("a pool of 4, answers a second", rates, ".1f")
    show("4 against 1", rates / lone_rate, unit="×")
    show("a pool of 4, the student's return", returns, ".1f")
