"""Compare methods taught by the scripted operator, through the console's protocol. A finished run is not repeated."""

import contextlib
import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import ray

from adapmen_ray.envs import evaluation
from adapmen_ray.envs.lookup import find_task
from benchmarks.common import local_ray, show
from benchmarks.console import waiting_for_a_person
from benchmarks.scripted_operator import ScriptedOperator

OUT = Path("runs/teaching")
SEEDS, EPISODES, FRAMES_PER_MINUTE = 3, 30, 600
SHARED = f"metadrive expert=human label_budget=null eval.points=0 eval.episodes={EPISODES}"
ONE_ACTOR = "actors=0 steps=6000"
BUILT_IN = {name: f"method={name}" for name in ("adapmen", "hg-dagger", "bc", "dagger")}
BUILT_IN["adapmen-takeovers"] = "method=adapmen store=takeovers"
FLEET = "method=thrifty-dagger actors=4 steps=20000"


def taught(name: str, words: str, seed: int) -> dict[str, Any]:
    out = OUT / f"{name}-{seed}"
    if not (out / "operator.json").exists():
        with waiting_for_a_person("train", *f"{SHARED} {words} seed={seed}".split(), "--out", out) as (process, link):
            seen = ScriptedOperator(seed).teach(link)
            process.communicate()
        (out / "operator.json").write_text(json.dumps(seen))
    summary, seen = (json.loads((out / file).read_text()) for file in ("summary.json", "operator.json"))
    return summary | summary["student"] | seen | {"minutes": sum(seen["frames"].values()) / FRAMES_PER_MINUTE}


def operators_own_score() -> evaluation.Scores:
    task, operator, episodes = find_task("AdapMen/MetaDrive-v0", {}), ScriptedOperator(0), []
    with contextlib.closing(task.make()) as env:
        for index in range(EPISODES):
            operator.look_afresh()
            start = env.reset(**task.held_out_episode("test", index))
            episodes.append(evaluation.play(env, start, lambda batch, _: np.array([operator.react(batch[0])]), 1000))
    return evaluation.score(episodes)


def report(name: str, runs: list[dict[str, Any]]) -> None:
    for key in ("return", "success", "labels", "training_off_road", "minutes"):
        values = [run[key] for run in runs]
        show(f"{name}: {key}, mean {np.mean(values):.2f}", values)


if __name__ == "__main__":
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        runs = {
            name: [pool.submit(taught, name, f"{words} {ONE_ACTOR}", seed) for seed in range(SEEDS)]
            for name, words in BUILT_IN.items()
        }
        for name, futures in runs.items():
            report(name, [future.result() for future in futures])
    print("The operator alone:", operators_own_score())
    # Four actors need four CPUs, which a smaller machine only pretends to have.
    with local_ray(4):
        os.environ["RAY_ADDRESS"] = ray.get_runtime_context().gcs_address
        fleet = taught("fleet", FLEET, 0)
    report("one operator, four actors", [fleet])
    print({key: fleet[key] for key in ("frames", "calls", "mean_queue")})
