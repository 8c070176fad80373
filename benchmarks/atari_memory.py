"""Measure memory while every MsPacman step is stored, for twice the buffer's 80,000. Its frames compress the least."""

import re
import tempfile
from pathlib import Path

from benchmarks.common import actors_of, local_ray, megabytes, training_of

STEPS, EVERY = 160_000, 40_000


def peak_megabytes(role: str) -> float:
    (actor,) = actors_of(role)
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{actor.pid}/status").read_text())[0]) * 1.024e-3


if __name__ == "__main__":
    words = f"atari-mspacman method=dagger steps={STEPS} learner.updates=2"
    print("labels  actor MB  learner MB  its peak  labels on disk, MB")
    with local_ray(1), tempfile.TemporaryDirectory() as out, training_of(words, Path(out)) as training:
        for mark in range(EVERY, STEPS + 1, EVERY):
            while training.run_round()["env_steps"] < mark:
                pass
            disk = sum(file.stat().st_size for file in Path(out, "labels").glob("round-*")) / 1e6
            sizes = megabytes("RolloutActor"), megabytes("LearnerActor"), peak_megabytes("LearnerActor"), disk
            print(f"{training.metrics['labels']:7,}", *(f"{size:9.0f}" for size in sizes), flush=True)
