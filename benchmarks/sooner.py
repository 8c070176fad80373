"""Time 16 actors against 1, with default settings and environments that sleep 5 ms a step.

The start-up is left out: each run takes a few rounds, and is then put back to its first state.
Usage: python -m benchmarks.sooner [TASK ...]
"""

import sys
import time
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.classic_control import PendulumEnv

from adapmen_ray.students.architecture import StudentModel
from adapmen_ray.students.student import Student
from benchmarks.common import job_of, local_ray, show, training_of

ACTORS, SEEDS, SHARE = 16, range(3), 0.95
EPISODES, TEST_SEED = 20, 100_000
# Each has the environment that sleeps, the same one without the sleep, and the expert.
TASKS = {
    "CartPole": ("benchmarks.scaling:SleepyCartPole-v0", "CartPole-v1", "cartpole"),
    "Pendulum": ("benchmarks.sooner:SleepyPendulum-v0", "Pendulum-v1", "examples.envpool_pendulum:SwingUp"),
}


class SleepyPendulum(PendulumEnv):
    def step(self, action: Any) -> Any:
        time.sleep(0.005)
        return super().step(action)


if "SleepyPendulum-v0" not in gymnasium.registry:
    gymnasium.register("SleepyPendulum-v0", "benchmarks.sooner:SleepyPendulum", max_episode_steps=200)


def return_of(env: str, policy: Any) -> float:
    envs = gymnasium.make_vec(env, EPISODES)
    observations, totals, playing = envs.reset(seed=TEST_SEED)[0], np.zeros(EPISODES), np.ones(EPISODES, bool)
    while playing.any():
        observations, rewards, terminated, truncated, _ = envs.step(policy(observations))
        totals, playing = totals + rewards * playing, playing & ~(terminated | truncated)
    return totals.mean()


def target_for(env: str, expert: str) -> float:
    """Return the score at SHARE of the way from doing nothing to the expert."""
    job = job_of(f"env={env} expert={expert}")
    act = job.expert.load(job.task, job.task.make()).act
    least = return_of(env, lambda observations: 0 * act(observations))
    return least + SHARE * (return_of(env, act) - least)


def measure(words: str, env: str, target: float) -> tuple[float, float, float]:
    """Return a whole run's seconds and its student's return, and the seconds until one first reached the target."""
    with training_of(words) as training:
        first_state, first_metrics, rounds = training.state(), training.metrics, []
        for _ in range(2):
            training.run_round()
        training.keep_answers()  # This waits until the actors are idle.
        training.restore(first_state, first_metrics)
        started = time.perf_counter()
        while not training.done:
            training.run_round()
            rounds.append((time.perf_counter() - started, training._schedule.snapshot))

        def score(handle: Any) -> float:
            return return_of(
                env, Student(StudentModel(training.architecture, handle.open().graph, handle.open().weights)).act
            )

        first = next((seconds for seconds, handle in rounds if score(handle) >= target), np.inf)
        return rounds[-1][0], score(rounds[-1][1]), first


if __name__ == "__main__":
    with local_ray(ACTORS):
        for name in sys.argv[1:] or TASKS:
            sleepy, env, expert = TASKS[name]
            target, words = target_for(env, expert), f"env={sleepy} expert={expert}"
            alone, fleet = (
                np.transpose([measure(f"{words} actors={actors} seed={seed}", env, target) for seed in SEEDS])
                for actors in (1, ACTORS)
            )
            for title, (seconds, returns, first) in ((f"{name}, 1 actor", alone), (f"{name}, {ACTORS} actors", fleet)):
                show(title, seconds, unit=" s")
                show("  the student's return", returns, ".0f")
                show(f"  first at {target:.0f} after", first, unit=" s")
            show("The run ends sooner by", alone[0] / fleet[0], ".1f", "×")
            show("The target is first reached sooner by", alone[2] / fleet[2], ".1f", "×")
