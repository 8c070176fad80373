"""Measure the default settings on 4,096 copies of the chain of joints, on one thread.

Usage: python -m benchmarks.many_copies [overhead] [race] [memory] [budget]
"""

import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial, wraps
from pathlib import Path
from time import perf_counter
from unittest.mock import patch

import numpy as np
import torch

from adapmen_ray.students.student import Student
from benchmarks import chain
from benchmarks.common import show

SEEDS, SHARE = range(5), 0.95
MOST_SECONDS, SCORING_SECONDS = 60, 0.03


def overhead() -> None:
    """Time training, with its run folder, in turns with the bare work."""
    results = []
    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as folder, chain.training_of(f"seed={seed}", Path(folder)) as training:
            seconds, student = chain.training_seconds(training), Student(training.student())
            results.append((seconds, chain.bare_seconds(student), chain.share_of_teacher(chain.policy_of(training))))
    ours, bare, shares = np.transpose(results)
    show(f"Training for {training.metrics['env_steps']:,} steps", ours, unit=" s")
    show("The simulator, the teacher and the forward pass alone", bare, unit=" s")
    show("  ratio", ours / bare, unit="×")
    show("  the student's share of the teacher", shares, ".3f")


def seconds_to_reach_the_share(policies: Iterator[Callable], most_seconds: float = MOST_SECONDS) -> float:
    """Return the time of training, which is infinite if it is over `most_seconds`. Scoring is off the clock."""
    seconds, due, started = 0.0, 0.0, perf_counter()
    for new_policy in policies:
        seconds += perf_counter() - started
        if seconds >= due:
            due = seconds + SCORING_SECONDS
            if chain.share_of_teacher(new_policy()) >= SHARE:
                return seconds
        if seconds > most_seconds:
            break
        started = perf_counter()
    return np.inf


def our_seconds(seed: int) -> float:
    with tempfile.TemporaryDirectory() as folder, chain.training_of(f"seed={seed}", Path(folder)) as training:
        rounds = iter(lambda: training.done or training.run_round(), True)
        return seconds_to_reach_the_share(partial(chain.policy_of, training) for _ in rounds)


def race() -> None:
    """Race rsl_rl. It gets the quickest of a grid of settings, found on a seed of its own."""
    from benchmarks.peers import rsl_rl_on_the_chain as peer

    def theirs(seed: int, settings: dict, most_seconds: float = MOST_SECONDS) -> float:
        return seconds_to_reach_the_share(peer.policies(chain.teacher(), chain.COPIES, seed, **settings), most_seconds)

    our_seconds(len(SEEDS))  # This is for the imports, which the grid takes off rsl_rl's clock.
    times = [at_defaults := theirs(len(SEEDS), peer.DEFAULTS)]
    for settings in peer.GRID:
        times.append(theirs(len(SEEDS), settings, min(times)))
    best = [peer.DEFAULTS, *peer.GRID][np.argmin(times)]
    print(f"rsl_rl takes {at_defaults:.1f} s at its defaults. Its best of {len(times)} settings: {best}")
    ours, rivals = np.transpose([(our_seconds(seed), theirs(seed, best)) for seed in SEEDS])
    show(f"Until {SHARE} of the teacher, ours", ours, unit=" s")
    show("  rsl_rl's", rivals, unit=" s")
    show("  ratio", ours / rivals)


def memory() -> None:
    """Time all that stores a GRU's labels and history: the files, the checkpoints and the learner's own tables."""
    from adapmen_ray.core.learner import Learner
    from adapmen_ray.fleet.learner_actor import LearnerActor

    storing = []

    def timed(method: Callable) -> Callable:
        @wraps(method)
        def call(*arguments):
            started, result = perf_counter(), method(*arguments)
            storing.append(perf_counter() - started)
            return result

        return call

    with (
        patch.object(Learner, "_store", timed(Learner._store)),
        patch.object(LearnerActor, "take_checkpoint", timed(LearnerActor.take_checkpoint)),
        patch.object(LearnerActor, "write_checkpoint", timed(LearnerActor.write_checkpoint)),
        tempfile.TemporaryDirectory() as folder,
        chain.training_of("student.memory=gru", Path(folder)) as training,
    ):
        seconds = chain.training_seconds(training)
        size = sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())
        share = chain.share_of_teacher(chain.policy_of(training))
    print(f"A GRU: {seconds:.1f} s, of which storing {sum(storing):.1f} s. {size / 1e6:.0f} MB. Share {share:.3f}.")


def budget() -> None:
    for queries in (4000, 40_000):
        with chain.training_of(f"query_budget={queries}") as training:
            started, rounds = perf_counter(), list(iter(lambda: training.done or training.run_round(), True))
            seconds, share = perf_counter() - started, chain.share_of_teacher(chain.policy_of(training))
        steps, spent = np.transpose([(each["env_steps"], each["expert_queries"]) for each in rounds])
        quarters = np.interp(steps[-1] * np.arange(1, 5) / 4, steps, spent) / queries
        print(f"query_budget={queries}: spent by each quarter {quarters.round(2)}, {seconds:.1f} s, share {share:.3f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("Doing nothing scores {:.1f}, and the teacher {:.1f}.".format(*chain.returns_of_nothing_and_teacher()))
    measures = {each.__name__: each for each in (overhead, race, memory, budget)}
    for name in sys.argv[1:] or measures:
        measures[name]()
