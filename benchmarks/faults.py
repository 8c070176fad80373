"""Inject 200 seeded faults into three runs on four nodes. No label may be lost or doubled, and no budget exceeded.

Where the expert keeps its own count of answers, only those that were in progress may fail to become labels.
"""

import contextlib
import json
import os
import random
import secrets
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import pyarrow.parquet as pq

from benchmarks.nodes import Node, head_and

SHARED = "steps=2000000 actor_timeout=45 eval.episodes=5 eval.points=0 eval.clip=false learner.updates=10"
SLEEPY = "cartpole env=benchmarks.scaling:SleepyCartPole-v0 actors=4"
# Each run's words, its budget, and its faults.
RUNS = {
    "cartpole": (
        SLEEPY,
        ("label_budget", 200_000),
        Counter(actor=62, hung_actor=6, memory=4, learner=8, hung_learner=1, driver=3, node=2, gpu_node=2, partition=1),
    ),
    "pool": (
        f"{SLEEPY} expert=benchmarks.faults:counted_balance expert_actors=2",
        ("query_budget", 100_000),
        Counter(actor=42, member=36, hung_actor=3, learner=5, driver=3, node=1),
    ),
    "metadrive": (
        "metadrive",
        ("label_budget", 200_000),
        Counter(actor=12, hung_actor=1, memory=1, learner=3, driver=2, node=1, gpu_node=1),
    ),
}
SETTLED_SECONDS = 15  # A younger actor is spared: three losses with no work in between end a run, by design.
PARTITION_SECONDS = 90
MEMORY_MARGIN = 6e9
_QUERIES_AT_RISK = {"driver": 4, "node": 4, "learner": 0}  # Any other fault risks one.


def counted_balance(observation: np.ndarray) -> int:
    with open(os.environ["QUERY_LOG"], "a") as log:
        log.write(".")
    return int(observation @ [0.1, 0.5, 3, 1] > 0)


class FaultyRun:
    def __init__(self, words: str, head: Node, gpu: Node, *workers: Node) -> None:
        self.head, self.gpu, self.workers, self.random = head, gpu, workers, random.Random(0)
        self.folder, memory = head.path("/tmp/home/run"), psutil.virtual_memory()
        self.memory_limit = (memory.total - memory.available + MEMORY_MARGIN) / memory.total
        self.stored: dict[Path, bytes] = {}  # Each label file, as it was first seen.
        head.run("ray start --head --port=6379 --num-cpus=0 --include-dashboard=false")
        for node in (gpu, *workers):
            self.boot(node)
        self.driver = head.start(f"exec adapmen train {words} --out run")

    @property
    def log(self) -> str:
        return self.head.path("/tmp/log").read_text()

    def boot(self, node: Node) -> None:
        node.set_link("up")
        start = f"ray start --address={self.head.address}:6379"
        if node is self.gpu:
            node.run(f"{start} --num-cpus=0 --num-gpus=1")
        else:
            node.run(f"RAY_memory_usage_threshold={self.memory_limit:.3f} {start} --num-cpus=2")

    def power_off(self, node: Node) -> None:
        for process in node.processes("ray"):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()

    def kill_driver(self) -> None:
        self.driver.children()[0].kill()
        self.driver.wait()

    def resume(self, words: str = "") -> None:
        self.driver = self.head.start(f"exec adapmen resume run {words}")

    def pause(self) -> None:
        assert self.driver.poll() is None, self.log[-20_000:]
        time.sleep(0.3)

    def wait_for_rounds(self, count: int) -> None:
        self._note_new_files()
        wanted = len(self.stored) + count
        while len(self.stored) < wanted:
            self.pause()
            self._note_new_files()

    def _note_new_files(self) -> None:
        while (file := self.folder / f"labels/round-{len(self.stored) + 1:07d}.parquet").exists():
            self.stored[file] = file.read_bytes()

    def actors(self, role: str, nodes: tuple[Node, ...] = (), age: float = 0) -> list[psutil.Process]:
        """Return the running actors of that role, and wait until there is one."""
        while True:
            with contextlib.suppress(psutil.NoSuchProcess):
                found = [
                    each
                    for node in nodes or (self.head, self.gpu, *self.workers)
                    for each in node.processes(f"ray::{role}")
                ]
                found = [each for each in found if each.status() != psutil.STATUS_STOPPED]
                if found := [each for each in found if time.time() - each.create_time() > age]:
                    return found
            self.pause()

    def signal(self, role: str, number: int, age: float = SETTLED_SECONDS) -> None:
        while True:
            with contextlib.suppress(psutil.NoSuchProcess):
                return self.random.choice(self.actors(role, age=age)).send_signal(number)

    def exhaust_memory(self) -> None:
        victims, ballast = self.actors("RolloutActor", age=SETTLED_SECONDS), []
        while all(each.is_running() for each in victims):
            if psutil.virtual_memory().percent < 100 * self.memory_limit + 5:
                ballast.append(np.ones(200_000_000, np.uint8))
            time.sleep(0.05)

    def inject(self, fault: str) -> None:
        worker = self.random.choice(self.workers)
        match fault:
            case "actor" | "hung_actor":
                self.signal("RolloutActor", signal.SIGKILL if fault == "actor" else signal.SIGSTOP)
            case "learner" | "hung_learner":
                self.signal("LearnerActor", signal.SIGKILL if fault == "learner" else signal.SIGSTOP, age=0)
            case "member":
                self.signal("ExpertActor", signal.SIGKILL, age=4)
            case "memory":
                self.exhaust_memory()
            case "driver":
                self.kill_driver()
                self.resume()
            case "node":
                self.power_off(worker)
                self.boot(worker)
            case "gpu_node":
                self.actors("LearnerActor", (self.gpu,))
                self.wait_for_rounds(2)
                self.power_off(self.gpu)
                self.actors("LearnerActor", (self.head,))
                self.wait_for_rounds(2)
                self.boot(self.gpu)
            case "partition":
                worker.set_link("down")
                time.sleep(PARTITION_SECONDS)
                assert "marked dead" in self.log, "The partition did not outlast Ray's patience."
                self.power_off(worker)
                self.boot(worker)

    def finish(self, budget: str) -> tuple[dict, int]:
        """Finish the run with a nearly spent budget, so that it meets the limit. Return the summary and that limit."""
        self.wait_for_rounds(2)
        self.kill_driver()
        self._note_new_files()
        steps = sum(json.loads(pq.read_schema(file).metadata[b"round"])["steps"] for file in self.stored) + 4000
        ledger = self.folder / "queries.json"  # It counts the open grants too, so the limit is never already passed.
        used = (
            json.loads(ledger.read_text())["spent"]
            if ledger.exists()
            else pq.read_table(self.folder / "labels", columns=["step"]).num_rows
        )
        self.resume(f"steps={steps} {budget}={used + 100} eval.expert=false")
        assert self.driver.wait() == 0, self.log[-3000:]
        summary = json.loads((self.folder / "summary.json").read_text())
        assert summary["env_steps"] == steps
        return summary, used + 100


def survive(name: str) -> None:
    words, (budget, first_limit), faults = RUNS[name]
    # Each node has a /tmp of its own.
    with tempfile.NamedTemporaryFile(dir="/var/tmp") as queries:
        os.environ["QUERY_LOG"] = queries.name
        with head_and("gpu", "worker1", "worker2") as nodes:
            run, started = FaultyRun(f"{words} {SHARED} {budget}={first_limit}", *nodes), time.monotonic()
            for fault in run.random.sample(list(faults.elements()), faults.total()):
                run.wait_for_rounds(2)
                print(f"{time.monotonic() - started:.0f} s, round {len(run.stored)}: {fault}", file=sys.stderr)
                run.inject(fault)
            summary, limit = run.finish(budget)
            keys = pq.read_table(run.folder / "labels", columns=["actor", "episode", "step"]).to_pandas()
            assert all(file.read_bytes() == content for file, content in run.stored.items()), "A label file changed."
            assert len(keys.drop_duplicates()) == len(keys) == summary["labels"] <= limit
            calls = os.path.getsize(queries.name)
            assert calls <= limit
            if calls:
                in_progress = sum(count * _QUERIES_AT_RISK.get(fault, 1) for fault, count in faults.items())
                assert 0 <= calls - len(keys) <= in_progress + _QUERIES_AT_RISK["driver"], (calls, len(keys))
                assert calls <= summary["expert_queries"] + summary["lost_queries"] <= limit
            assert ("low on memory" in run.log) >= ("memory" in faults)
    counted = f", from {calls:,} answers by the expert's own count" if calls else ""
    print(
        f"{name}: {faults.total()} faults in {summary['env_steps']:,} steps. {len(keys):,} labels, each once{counted}, "
        f"within {budget}={limit:,}. Return {summary['student']['return']:.0f}.",
        flush=True,
    )


if __name__ == "__main__":
    os.environ |= {"RAY_AUTH_TOKEN": secrets.token_hex(), "PYTHONPATH": str(Path(__file__).parents[1])}
    for name in sys.argv[1:] or RUNS:
        survive(name)
