"""Time the `planner` task with 500 first actions against the same job with a query on every step.

Start-up and the test are off the clock.
"""

from time import perf_counter

import numpy as np

from benchmarks.common import show, training_of

SEEDS, EPISODES = range(5), 10


def seconds_of(words: str) -> tuple[float, float, float]:
    """Return the seconds for training, for one query in it, and for one action of the student."""
    with training_of(f"planner expert=slung-load-mpc eval.expert=false eval.episodes={EPISODES} {words}") as training:
        started = perf_counter()
        while not training.done:
            training.run_round()
        seconds, summary = perf_counter() - started, training.finish()
    print(f"{words}: return {summary['student']['return']:.1f} from {summary['expert_queries']:,} queries", flush=True)
    return seconds, summary["expert_action_seconds"], summary["student_action_seconds"]


if __name__ == "__main__":
    budgeted, query, action = np.transpose([seconds_of(f"seed={seed} query_budget=500") for seed in SEEDS])
    every_step, _, _ = np.transpose([seconds_of(f"seed={seed} query_budget=null") for seed in SEEDS])
    show("500 queries, training time", budgeted, ".1f", " s")
    show("asking on every step, training time", every_step, ".1f", " s")
    show("sooner", every_step / budgeted, ".1f", "×")
    show("a query", 1000 * query, ".1f", " ms")
    show("an action of the student", 1000 * action, ".3f", " ms")
    show("quicker", query / action, ".0f", "×")
