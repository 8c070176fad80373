"""Measure a stored student's unfamiliarity score on its test episodes, and the size and speed of its C export.

Usage: python -m benchmarks.deployment RUN [key=value ...]
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from adapmen_ray.cli.stored_run import settings_to_play
from adapmen_ray.envs.tasks import Env, Task
from adapmen_ray.fleet.planning import make_task
from adapmen_ray.runs.c_export import export_c
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.student_file import read_student
from adapmen_ray.students.student import Student

EPISODES, FAULTY_EPISODES, MOST_INPUTS = 20, 3, 10
TIMER = """
#include <stdio.h>
#include <time.h>
#include "student.h"
int main(int count, char **words) {
    static float seen[1000][STUDENT_OBSERVATION_SIZE], action[STUDENT_ACTION_SIZE];
    size_t rows = fread(seen, sizeof seen[0], 1000, stdin);
    clock_t started = clock();
    for (long i = 0; i < 50000; i++) student_act(seen[i % rows], action);
    printf("%.1f", 1e6 * (clock() - started) / CLOCKS_PER_SEC / 50000);
}
"""


def drive(student: Student, task: Task, env: Env, episodes: int, units: Any = 1) -> np.ndarray:
    """Return what the student sees in test episodes, where its inputs are multiplied by `units`."""
    seen = []
    for index in range(episodes):
        (observation, _), is_over = env.reset(**task.held_out_episode("test", index)), False
        while not is_over:
            seen.append(np.array(observation * units, np.float32))
            observation, _, terminated, truncated, _ = env.step(student(seen[-1]))
            is_over = terminated or truncated
    return np.array(seen)


def with_input(seen: np.ndarray, index: int, values: np.ndarray) -> np.ndarray:
    changed = seen.copy()
    changed[:, index] = values
    return changed


def report_unfamiliarity(student: Student, seen: np.ndarray, task: Task, env: Env) -> None:
    """An input counts as relied on by how far the actions move when its values are shuffled."""
    print(f"Of {len(seen):,} ordinary steps, {np.mean(student.unfamiliarity(seen) > 1):.1%} are unfamiliar.")
    sample = seen[np.random.default_rng(0).permutation(len(seen))[:2000]]
    actions, inputs = student.act(sample), range(seen.shape[1])
    shuffled = (with_input(sample, index, sample[::-1, index]) for index in inputs)
    relied_on = np.argsort([-np.abs(student.act(each) - actions).mean() for each in shuffled])[:MOST_INPUTS]
    wrong_units = 1 + 99 * np.eye(seen.shape[1])[relied_on]
    faults = {
        "100 times too large, in ordinary steps": (seen * units for units in wrong_units),
        "100 times too large, while it drives": (
            drive(student, task, env, FAULTY_EPISODES, each) for each in wrong_units
        ),
        "stuck at zero, in ordinary steps": (seen * (units == 1) for units in wrong_units),
    }
    for fault, faulty in faults.items():
        shares = np.array([np.mean(student.unfamiliarity(each) > 1) for each in faulty])
        listed = ", ".join(f"{index}: {share:.1%}" for index, share in zip(relied_on, shares, strict=True))
        print(f"With one of the inputs that it relies on most {fault}, {shares.mean():.1%} are ({listed}).")


def report_c(folder: RunFolder, seen: np.ndarray) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        source, header = export_c(read_student(folder.path), Path(scratch, "student.c"))
        Path(scratch, "timer.c").write_text(TIMER)
        print(header.read_text())
        for level in ("-O2", "-O3"):
            for command in (["-c", "student.c"], ["timer.c", "student.o", "-lm"]):
                subprocess.run(["cc", "-std=c99", level, *command], cwd=scratch, check=True)
            timer = [str(Path(scratch, "a.out"))]
            times = sorted(float(subprocess.check_output(timer, input=seen.tobytes())) for _ in range(5))
            sizes = source.stat().st_size, source.with_suffix(".o").stat().st_size
            print(f"{level}: {sizes[0]:,} bytes of source, {sizes[1]:,} compiled, and {times[2]} µs an action.")


if __name__ == "__main__":
    run = RunFolder.open(Path(sys.argv[1]))
    loaded = Student(read_student(run.path))
    own_task = make_task(settings_to_play(run, sys.argv[2:]))
    with own_task.make() as own_env:
        ordinary = drive(loaded, own_task, own_env, EPISODES)
        report_unfamiliarity(loaded, ordinary, own_task, own_env)
    report_c(run, ordinary)
