"""Measure what an MPC's whole plan is worth, against its first action alone, at equal solves.

Usage: python -m benchmarks.plans [drone] [crane]
"""

import logging
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import stats

from benchmarks.common import run_of, training_of

SEEDS, EPISODES = range(5), 20
DRONE = "env=AdapMen/SlungLoad-v0 expert=benchmarks.planners:"
CRANE = "env=examples/do_mpc_crane.py:Crane expert="
CONTROLLER = f"{CRANE}examples/do_mpc_crane.py:Controller"
# Each task has the words of its expert, and rows of a run with the run that it is compared with.
TASKS = {
    "drone": (
        f"{DRONE}First",
        [
            (f"{DRONE}Gains query_budget=10", None),
            (f"{DRONE}Actions query_budget=25", None),
            *(
                (f"{DRONE}First query_budget={solves}", f"{DRONE}First query_budget={solves} method=dagger")
                for solves in (25, 100)
            ),
            *(
                (f"{DRONE}{model}{kind} query_budget={solves}", f"{DRONE}{model}First query_budget={solves}")
                for model in ("Heavy", "Light")
                for kind, solves in (("Gains", 10), ("Actions", 25))
            ),
        ],
    ),
    "crane": (
        CONTROLLER,
        [
            *((f"{CRANE}benchmarks.planners:CraneFirst query_budget={solves}", None) for solves in (20, 30, 50)),
            *((f"{CONTROLLER} query_budget={solves}", None) for solves in (2, 3)),
        ],
    ),
}


def student_of(words: str) -> tuple[float, int]:
    """Return the student's mean return on the test episodes, and the crashes in its training."""
    logging.disable(logging.WARNING)
    summary = run_of(f"{words} eval.expert=false eval.episodes={EPISODES}").summary
    return summary["student"]["return"], summary["training_crashes"]


def return_of_expert(words: str) -> float:
    logging.disable(logging.WARNING)
    with training_of(words) as training:
        return training.evaluate("test", EPISODES)["expert"]["return"]


def measure(expert: str, rows: list[tuple[str, str | None]], pool: ProcessPoolExecutor) -> None:
    full = pool.submit(return_of_expert, expert)
    runs = {
        words: [pool.submit(student_of, f"{words} seed={seed}") for seed in SEEDS]
        for row in rows
        for words in filter(None, row)
    }
    print(f"The expert returns {full.result():.1f}.", flush=True)
    for row in rows:
        returns = []
        for words in filter(None, row):
            scores, crashes = np.transpose([run.result() for run in runs[words]])
            returns.append(scores)
            print(
                f"{words.rpartition(':')[2]:<44}{scores.mean():6.1f} ({scores.min():.1f} to {scores.max():.1f}), "
                f"{scores.mean() / full.result():.3f} of it, {crashes.mean():.1f} crashes (up to {crashes.max():.0f})",
                flush=True,
            )
        if len(returns) == 2:
            low, high = stats.ttest_rel(*returns).confidence_interval()
            print(f"    The paired difference is {np.subtract(*returns).mean():+.1f} [{low:+.1f}, {high:+.1f}].")


if __name__ == "__main__":
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for task in sys.argv[1:] or TASKS:
            measure(*TASKS[task], pool)
