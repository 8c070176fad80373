"""Train with the default settings on many copies in EnvPool, which works in NumPy, on one thread.

`make bench ARGS=envpool_tasks` runs Pendulum. Given a teacher for Walker2d as its argument, this runs that too.
"""

import sys
import warnings
from time import perf_counter

import envpool
import numpy as np
import torch

from adapmen_ray.students.student import Student
from benchmarks.common import job_of, show, training_of

SEEDS, EPISODES, TEST_SEED = range(3), 32, 100_000


def make(num_envs: int, task: str, seed: int):
    return envpool.make_gymnasium(task, num_envs=num_envs, num_threads=1, seed=seed)


def return_of(task: str, policy) -> float:
    envs = make(EPISODES, task, TEST_SEED)
    observations, totals, playing = envs.reset()[0], np.zeros(EPISODES), np.ones(EPISODES, bool)
    while playing.any():
        observations, rewards, terminated, truncated, _ = envs.step(policy(observations))
        totals, playing = totals + rewards * playing, playing & ~(terminated | truncated)
    return totals.mean()


def measure(task: str, expert: str, copies: int) -> None:
    words = f"env=benchmarks.envpool_tasks:make env_kwargs.task={task} expert={expert} envs_per_actor={copies}"
    job = job_of(f"{words} env_kwargs.seed=0")
    teacher, results = job.expert.load(job.task, job.task.open(1)).act, []
    least, most = return_of(task, lambda observations: 0 * teacher(observations)), return_of(task, teacher)
    for seed in SEEDS:  # Copy i takes the seed + i.
        with training_of(f"{words} seed={seed} env_kwargs.seed={seed * copies}") as training:
            started = perf_counter()
            while not training.done:
                training.run_round()
            seconds, student = perf_counter() - started, Student(training.student())
            results.append((seconds, (return_of(task, student.act) - least) / (most - least)))
    seconds, shares = np.transpose(results)
    show(f"{task}, {copies:,} copies, {training.metrics['env_steps']:,} steps", seconds, ".1f", " s")
    show(f"  share of the way from {least:.0f} to {most:.0f}", shares)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "EnvPool seeds are fixed")
    measure("Pendulum-v1", "examples.envpool_pendulum:SwingUp", 4096)
    for teacher_file in sys.argv[1:]:
        measure("Walker2d-v4", teacher_file, 256)
