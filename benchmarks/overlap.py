"""Compare overlapped with synchronous training on MetaDrive. Start-up is off the clock."""

from time import perf_counter

import numpy as np

from benchmarks.common import local_ray, show, training_of

SEEDS, ACTORS = range(3), 2


def seconds_and_return(seed: int, max_lag: int) -> tuple[float, float]:
    with training_of(f"metadrive actors={ACTORS} seed={seed} max_lag={max_lag} eval.expert=false") as training:
        training.run_round()
        started = perf_counter()
        while not training.done:
            training.run_round()
        return perf_counter() - started, training.evaluate("validation", 30)["student"]["return"]


if __name__ == "__main__":
    with local_ray(ACTORS):
        seconds, returns = np.transpose([[seconds_and_return(seed, lag) for lag in (0, 1)] for seed in SEEDS])
    for index, name in enumerate(("synchronous", "overlapped")):
        show(f"{name}, training time", seconds[index], ".1f", " s")
        show(f"{name}, return on 30 validation scenarios", returns[index], ".0f")
    show("overlapped against synchronous", seconds[0] / seconds[1], unit="×")
