"""Name one run of the benchmark, train it, and keep its result so that it is never repeated."""

import json
import logging
import multiprocessing
import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from adapmen_ray.runs.files import write_json
from adapmen_ray.students.student import Student
from benchmarks.common import run_of

METHODS, EXPERT = ("adapmen", "dagger", "bc"), "expert"
Result = dict[str, float]


class Run(NamedTuple):
    """With EXPERT as its method, a run only scores the expert."""

    task: str
    method: str
    budget: int = 0
    seed: int = 0

    def words(self) -> str:
        return f"method={self.method} query_budget={self.budget or 'null'} seed={self.seed} eval.expert=false"

    def file_in(self, folder: Path) -> Path:
        return folder / f"{'-'.join(map(str, self))}.json"


Results = dict[Run, Result]


def trained(words: str) -> tuple[Student, Result]:
    """Return the student of a run, and what its training cost."""
    run = run_of(words)
    costs = {key: run.summary[key] for key in ("expert_queries", "failed_queries", "training_crashes", "wall_seconds")}
    return run.student, costs | {"return": run.summary["student"]["return"]}


def measure_and_store(work: tuple[Any, Run, Path]) -> str:
    """Measure one run of a suite, and return a line about it. If it fails, the others go on."""
    suite, run, folder = work
    logging.disable(logging.WARNING)
    try:
        result = suite.measure(run)
    except Exception as error:
        return f"{run.file_in(folder)} failed: {error!r}"
    folder.mkdir(parents=True, exist_ok=True)
    write_json(run.file_in(folder), result)
    return str(run.file_in(folder))


def run_suites(suites: dict[Path, Any]) -> None:
    """Measure on all cores what each suite still lacks in its folder, and print their reports."""
    todo = [(suite, run, out) for out, suite in suites.items() for run in suite.runs() if not run.file_in(out).exists()]
    with multiprocessing.get_context("spawn").Pool(os.cpu_count()) as pool:
        for count, line in enumerate(pool.imap_unordered(measure_and_store, todo), 1):
            print(f"{count}/{len(todo)} {line}", file=sys.stderr, flush=True)
    for folder, suite in suites.items():
        if len(results := stored(suite.runs(), folder)) < len(suite.runs()):
            sys.exit(f"Some runs in {folder} failed. The same command tries those again.")
        print(f"\n### {folder.name}\n")
        suite.report(results, folder)


def stored(runs: list[Run], folder: Path) -> Results:
    return {run: json.loads(run.file_in(folder).read_text()) for run in runs if run.file_in(folder).exists()}


def values_of(results: Results, key: str, **wanted: Any) -> np.ndarray:
    """Return one figure of each run whose fields have the wanted values."""
    return np.array([result[key] for run, result in results.items() if wanted.items() <= run._asdict().items()])


def print_table(*rows: list[str]) -> None:
    header, *body = rows
    for row in (header, ["---"] + ["--:"] * (len(header) - 1), *body):
        print("|", " | ".join(row), "|")
    print()
