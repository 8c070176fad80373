"""Time the driver at scale: its work for a request, among simulated actors and on Ray, and resuming a long run."""

import collections
import concurrent.futures
import contextlib
import itertools
import os
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import ray

from adapmen_ray.budget.ledger import Budget
from adapmen_ray.fleet import actors
from adapmen_ray.fleet.placement import Placement
from adapmen_ray.fleet.recovery import Recovery
from adapmen_ray.fleet.schedule import Schedule
from adapmen_ray.fleet.training import Training
from adapmen_ray.fleet.worker_group import WorkerGroup
from adapmen_ray.fleet.workers.rollout import SampleResult
from adapmen_ray.runs import checkpoints
from adapmen_ray.runs.folder import RunFolder
from benchmarks.common import job_of, local_ray, show, training_of
from benchmarks.scaling import SLEEPY

REPEATS, REQUESTS, REAL_ACTORS, ROUNDS = 5, 20_000, 10, 50_000


class Pace(NamedTuple):
    """A Pace is shared by both sides, because a driver that sleeps between replies pays more for each."""

    seconds: float  # Of a call.
    round_steps: int  # It makes our requests that long.
    rounds: int


PACES = {"calls of 0.5 s": Pace(0.5, 200, 15), "calls of 5 ms": Pace(0.005, 2, 150)}


class SimulatedFleet:
    """This stands in for Ray, under the real schedule and worker group. One call ends at each wait, the worst case."""

    def __init__(self) -> None:
        self.calls, self.requests, self.counts = collections.deque(), 0, {"round": 0, "env_steps": 0}
        self.call = self.create = self

    def options(self, **_):
        return SimpleNamespace(remote=lambda: self)

    def remote(self, method, *arguments):
        future = concurrent.futures.Future()
        if method == "sample":
            self.requests += 1
            version, steps, _ = arguments
            self.calls.append((future, SampleResult(steps, version, steps, 1.0, 0, 0, 0, None, False)))
        elif method == "learn":
            self.counts = {"round": self.counts["round"] + 1, "env_steps": self.counts["env_steps"] + sum(arguments[0])}
            future.set_result(SimpleNamespace(snapshot=self.counts["round"], metrics=self.counts))
        else:
            future.set_result(None)
        return SimpleNamespace(future=lambda: future)

    def end_a_call(self) -> None:
        if self.calls:
            future, result = self.calls.popleft()
            future.set_result(result)


def simulated_seconds(count: int) -> float:
    fleet, job = SimulatedFleet(), job_of(f"cartpole actors={count} steps=1000000000")
    with mock.patch.object(actors, "_actor_class", lambda _: fleet):
        workers = WorkerGroup(job, Placement(rollout={}, placeable=count))
        schedule = Schedule(
            job.settings,
            workers,
            actors.Actor("The learner", "", {}),
            budget := Budget(job.settings),
            Recovery(None, budget),
        )
    workers.wait_until_ready()
    wait = workers.wait
    workers.wait = lambda *futures: fleet.end_a_call() or wait(*futures)
    schedule._learning, schedule._learning_steps = None, 0
    schedule._follow(0, fleet.counts)
    started = time.process_time()
    while fleet.requests < REQUESTS:
        schedule.next_round()
    return (time.process_time() - started) / fleet.requests


def bare_seconds(handles: list, pace: Pace) -> float:
    """Return the driver's CPU seconds for one empty Ray call, made to each actor in turn."""
    started, waiting = time.process_time(), {each.nap.remote(pace.seconds): each for each in handles}
    for _ in range(calls := pace.rounds * len(handles)):
        (done,), _ = ray.wait(list(waiting))
        ray.get(done)
        handle = waiting.pop(done)
        waiting[handle.nap.remote(pace.seconds)] = handle
    seconds = time.process_time() - started
    ray.get(list(waiting))
    return seconds / calls


def real_seconds(training: Training, pace: Pace) -> float:
    requests, request = itertools.count(), Schedule._request

    def counted(*arguments) -> None:
        next(requests)
        request(*arguments)

    with mock.patch.object(Schedule, "_request", counted):
        started = time.process_time()
        for _ in range(pace.rounds):
            training.run_round()
        return (time.process_time() - started) / next(requests)


def lengthen(folder: RunFolder) -> None:
    """Make a run of one round look long, by repeating that round in the labels and the metrics."""
    for number in range(2, ROUNDS + 1):
        os.link(folder.labels / "round-0000001.parquet", folder.labels / f"round-{number:07d}.parquet")
    metrics = pq.read_table(folder.metrics).take(np.zeros(ROUNDS, int)).drop_columns("round")
    pq.write_table(metrics.append_column("round", pa.array(range(1, ROUNDS + 1))), folder.metrics)
    checkpoints.write(folder, checkpoints.read_newest(folder)[0] | {"counts/round": np.array(ROUNDS)})


def resume_seconds() -> float:
    """Time a resume until the next round is learnt and saved. Imports are off the clock."""
    with tempfile.TemporaryDirectory() as name:
        with training_of("cartpole", Path(name)) as training:
            training.run_round()
            training.state()
        lengthen(RunFolder(Path(name)))
        started = time.perf_counter()
        with contextlib.closing(Training(job_of("cartpole"), Path(name), resume=True)) as training:
            assert training.run_round()["round"] == ROUNDS + 1
            return time.perf_counter() - started


class Napper:
    def nap(self, seconds: float) -> None:
        time.sleep(seconds)


def compare_on_ray(name: str, pace: Pace) -> None:
    handles = [ray.remote(Napper).remote() for _ in range(REAL_ACTORS)]
    ray.get([each.nap.remote(0) for each in handles])
    show(f"{name}: a bare Ray call", [1e6 * bare_seconds(handles, pace) for _ in range(3)], ".0f", " µs")
    del handles
    words = f"{SLEEPY} actors={REAL_ACTORS} steps=100000000 learner.updates=1 round_steps={pace.round_steps}"
    with training_of(words) as training:
        training.run_round()
        seconds = [real_seconds(training, pace) for _ in range(3)]
    show(f"{name}: a request, with its part of the round", 1e6 * np.array(seconds), ".0f", " µs")


if __name__ == "__main__":
    show(f"resuming {ROUNDS:,} rounds", [resume_seconds() for _ in range(3)], ".1f", " s")
    with local_ray(REAL_ACTORS):
        for count in (10, 1000):
            show(
                f"a request, among {count} simulated actors",
                [1e6 * simulated_seconds(count) for _ in range(REPEATS)],
                ".0f",
                " µs",
            )
        for name, pace in PACES.items():
            compare_on_ray(name, pace)
