"""Race rsl_rl's distillation to 0.9 of the teacher's return on the hidden Walker2d.

Both get one thread, and the same 64 copies, teacher and network. Our other settings are the defaults. Scoring is
off the clock. It needs gymnasium[mujoco].
Usage: python -m benchmarks.distillation TEACHER
"""

import sys
from collections.abc import Callable, Iterator
from time import perf_counter

import numpy as np
import torch
from rsl_rl.models import RNNModel

from adapmen_ray.students.student import Student
from benchmarks import hidden_walker
from benchmarks.common import job_of, training_of
from benchmarks.peers import rsl_rl_distillation as peer

SEEDS, EPISODES, SHARE = range(5), 16, 0.9
TEST_SEED = 100_000  # Our settings were chosen on the episodes from seed 0.
SCORING_SECONDS, MOST_SECONDS = 5, 300
NETWORK = f"student.memory=gru student.memory_size={peer.MEMORY_SIZE} student.hidden={peer.HIDDEN}".replace(", ", ",")
# The peer is credited with whichever is quickest on the first seed. The first has its defaults.
PEER_SETTINGS = [
    {"network": RNNModel, "noise": 0.1, "learning_rate": 1e-3, "num_learning_epochs": 1, "gradient_length": 12},
    {"network": peer.OurNetwork, "noise": 0.1, "learning_rate": 1e-3, "num_learning_epochs": 4, "gradient_length": 12},
    {"network": peer.OurNetwork, "noise": 0.01, "learning_rate": 2e-3, "num_learning_epochs": 2, "gradient_length": 2},
    {"network": peer.OurNetwork, "noise": 0.01, "learning_rate": 3e-3, "num_learning_epochs": 4, "gradient_length": 4},
]


def return_of(policy: Callable) -> float:
    envs = hidden_walker.make(EPISODES)
    observations, totals, playing = envs.reset(seed=TEST_SEED)[0], np.zeros(EPISODES), np.ones(EPISODES, bool)
    while playing.any():
        observations, rewards, fell, truncated, _ = envs.step(policy(observations))
        totals, playing = totals + rewards * playing, playing & ~(fell | truncated)
    return totals.mean()


def our_checkpoints(words: str, seed: int) -> Iterator[tuple]:
    with training_of(f"{words} {NETWORK} seed={seed}") as training:
        while not training.done:
            metrics = training.run_round()
            yield metrics["expert_queries"], metrics["crashes"], training.done, lambda: Student(training.student()).act


def cost_to_reach(target: float, checkpoints: Iterator[tuple], most_seconds: float = MOST_SECONDS) -> tuple[float, ...]:
    """Return the seconds, queries and falls spent to reach the target. The seconds are infinite if it never is."""
    seconds, due, started = 0.0, SCORING_SECONDS, perf_counter()
    for queries, falls, is_last, new_policy in checkpoints:
        seconds += perf_counter() - started
        if seconds >= due or is_last:
            due = seconds + SCORING_SECONDS
            reached = return_of(new_policy())
            print(f"  {seconds:.0f} s, {queries:,} queries, {falls} falls: {reached:.0f}", file=sys.stderr)
            if reached >= target:
                return seconds, queries, falls
            if seconds > most_seconds:
                break
        started = perf_counter()
    return np.inf, queries, falls


def show_costs(name: str, costs: list[tuple[float, ...]]) -> None:
    for measure, values in zip(("seconds", "queries", "falls"), np.transpose(costs), strict=True):
        print(f"{name}, {measure} on each seed:", *(f"{value:,.0f}" for value in values), flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    words = f"env=benchmarks.hidden_walker:make expert={sys.argv[1]} expert_keys=privileged student.keys=policy"
    job = job_of(f"env=Walker2d-v4 expert={sys.argv[1]}")
    teacher = job.expert.load(job.task, job.task.make()).act
    target = SHARE * return_of(lambda observations: teacher(observations["privileged"]))
    print(f"The teacher scores {target / SHARE:,.0f}.")
    show_costs("ours", [cost_to_reach(target, our_checkpoints(words, seed)) for seed in SEEDS])
    first, best = (MOST_SECONDS,), PEER_SETTINGS[-1]
    for settings in reversed(PEER_SETTINGS):
        if (cost := cost_to_reach(target, peer.checkpoints(teacher, SEEDS[0], **settings), first[0]))[0] <= first[0]:
            first, best = cost, settings
    print(f"rsl_rl's best: {best}")
    show_costs(
        "rsl_rl", [first, *(cost_to_reach(target, peer.checkpoints(teacher, seed, **best)) for seed in SEEDS[1:])]
    )
