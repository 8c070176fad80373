"""Measure steps per second from 1 to 16 actors, on logical CPUs and a CartPole that sleeps 5 ms a step."""

import multiprocessing
import time
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.classic_control import CartPoleEnv

from benchmarks.common import local_ray, show, training_of

ACTORS, REPEATS, SECONDS = (1, 2, 4, 8, 16), 3, 4
SLEEPY = "cartpole env=SleepyCartPole-v0 round_steps=200"  # By default, rounds would grow with the fleet.


class SleepyCartPole(CartPoleEnv):
    def step(self, action: Any) -> Any:
        time.sleep(0.005)
        return super().step(action)


gymnasium.register("SleepyCartPole-v0", "benchmarks.scaling:SleepyCartPole", max_episode_steps=500)


def steps_per_second(actors: int, words: str) -> np.ndarray:
    with training_of(f"{SLEEPY} steps=1000000 actors={actors} {words}") as training:
        marks = [[training.run_round() for _ in range(2)][-1]]
        while len(marks) <= REPEATS:
            metrics = training.run_round()
            if metrics["wall_seconds"] - marks[-1]["wall_seconds"] > SECONDS:
                marks.append(metrics)
    return np.diff([mark["env_steps"] for mark in marks]) / np.diff([mark["wall_seconds"] for mark in marks])


def bare_steps_per_second(_: int = 0) -> float:
    env, steps, started = SleepyCartPole(), 0, time.perf_counter()
    while time.perf_counter() - started < SECONDS:
        env.reset()
        env.step(0)
        steps += 1
    return steps / (time.perf_counter() - started)


def bare_share_of_linear() -> float:
    """Return the machine's own limit on scaling, from processes that only step the environment."""
    with multiprocessing.Pool(max(ACTORS)) as pool:
        return np.mean(pool.map(bare_steps_per_second, range(max(ACTORS)), 1)) / bare_steps_per_second()


if __name__ == "__main__":
    show(f"{max(ACTORS)} bare processes, share of linear", [bare_share_of_linear() for _ in range(REPEATS)])
    with local_ray(max(ACTORS)):
        alone = steps_per_second(1, "")
        show("1 actor", alone, ",.0f", " /s")
        runs = [(actors, "") for actors in ACTORS[1:]] + [(max(ACTORS), "learner.updates=100")]
        for actors, words in runs:
            rates = steps_per_second(actors, words)
            show(f"{actors} actors {words}", rates, ",.0f", " /s")
            show("  share of linear", rates / actors / np.median(alone))
