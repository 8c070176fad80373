"""Twenty seeded faults in one run on three nodes. No label may be lost or doubled."""

import contextlib
import json
import os
import random
import secrets
import signal
import time
from pathlib import Path

import psutil
import pyarrow.parquet as pq

from benchmarks.common import show, training_of
from benchmarks.nodes import Node, three_nodes

STEPS = 100_000
JOB = f"cartpole steps={STEPS} eval.episodes=20 eval.points=0 eval.clip=false"
FLEET = "env=benchmarks.scaling:SleepyCartPole-v0 actors=4 actor_timeout=30"
FAULTS = ["actor"] * 8 + ["hung"] * 3 + ["learner"] * 3 + ["driver"] * 3 + ["node"] * 2 + ["partition"]


class Trial:
    def __init__(self, head: Node, *workers: Node) -> None:
        self.head, self.workers, self.random = head, workers, random.Random(0)
        self.folder = head.path("/tmp/home/run")
        self.stored: dict[Path, bytes] = {}  # Each label file, as it was first seen.
        head.run("ray start --head --port=6379 --num-cpus=0 --include-dashboard=false")
        for worker in workers:
            self.reboot(worker)
        self.driver = self.drive(f"train {JOB} {FLEET} --out run")

    def drive(self, words: str) -> psutil.Popen:
        return self.head.start(f"PYTHONPATH={Path(__file__).parents[1]} exec adapmen {words}")

    def reboot(self, worker: Node) -> None:
        for process in worker.processes("ray"):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        worker.set_link("up")
        worker.run(f"ray start --address={self.head.address}:6379 --num-cpus=2")

    def wait_for_rounds(self, count: int) -> None:
        wanted = len(self.stored) + count
        while len(self.stored) < wanted:
            assert self.driver.poll() is None, self.head.path("/tmp/log").read_text()[-3000:]
            time.sleep(0.2)
            files = self.folder.glob("labels/round-*")
            self.stored |= {file: file.read_bytes() for file in files if file not in self.stored}

    def inject(self, fault: str) -> None:
        worker = self.random.choice(self.workers)
        if fault in ("actor", "hung"):
            while not (actors := [each for node in self.workers for each in node.processes("ray::RolloutActor")]):
                time.sleep(0.2)
            with contextlib.suppress(psutil.NoSuchProcess):
                self.random.choice(actors).send_signal(signal.SIGKILL if fault == "actor" else signal.SIGSTOP)
        elif fault == "learner":
            self.head.processes("ray::LearnerActor")[0].kill()
        elif fault == "driver":
            self.driver.children()[0].kill()
            self.driver.wait()
            self.driver = self.drive("resume run")
        elif fault == "node":
            self.reboot(worker)
        else:
            worker.set_link("down")
            time.sleep(20)
            worker.set_link("up")


def clean_return(seed: int) -> float:
    with training_of(f"{JOB} seed={seed} envs_per_actor=4") as training:
        while not training.done:
            training.run_round()
        return training.evaluate("test", 20, with_expert=False)["student"]["return"]


if __name__ == "__main__":
    os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex()
    with three_nodes() as nodes:
        trial = Trial(*nodes)
        for fault in trial.random.sample(FAULTS, len(FAULTS)):
            trial.wait_for_rounds(6)
            print(f"after round {len(trial.stored)}: {fault}", flush=True)
            trial.inject(fault)
        assert trial.driver.wait() == 0, trial.head.path("/tmp/log").read_text()[-3000:]
        summary = json.loads((trial.folder / "summary.json").read_text())
        keys = pq.read_table(trial.folder / "labels", columns=["actor", "episode", "step"]).to_pandas()
        assert all(file.read_bytes() == content for file, content in trial.stored.items()), "A label file changed."
        assert len(keys.drop_duplicates()) == len(keys) == summary["labels"]
        assert summary["env_steps"] == STEPS
    print(f"{STEPS:,} steps and {len(keys):,} labels, each once. Return {summary['student']['return']:.0f}.")
    show("return of clean runs in one process", [clean_return(seed) for seed in range(3)], ".0f")
