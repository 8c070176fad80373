"""Run the suites on all cores, and print their tables. A finished run is not repeated, so you may stop at any time.

Usage: make bench ARGS=outside OUTSIDE="[meta-world] [babyai] [crane] [ZOO_MODEL.zip ...] [--out FOLDER]"
"""

import argparse
import multiprocessing
import os
import sys
from pathlib import Path
from typing import Any

from benchmarks.outside import returns
from benchmarks.outside.babyai import BabyAI
from benchmarks.outside.meta_world import MetaWorld
from benchmarks.outside.runs import measure_and_store, stored

SUITES = {"meta-world": MetaWorld, "babyai": BabyAI, "crane": returns.crane}


def suites_named(words: list[str]) -> dict[str, Any]:
    models = [Path(word) for word in words if word not in SUITES]
    for model in models:
        if not model.is_file():
            sys.exit(f"{model} is no file. Give the zip of a Zoo model, or one of {', '.join(SUITES)}.")
    suites = {name: make() for name, make in SUITES.items() if name in words or not words}
    return suites | ({"zoo": returns.zoo(models)} if models else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help="by default, all that need no model")
    parser.add_argument("--out", type=Path, default=Path("runs/outside"), help="delete it to measure anew")
    arguments = parser.parse_args()
    suites = {arguments.out / name: suite for name, suite in suites_named(arguments.suites).items()}
    todo = [(suite, run, out) for out, suite in suites.items() for run in suite.runs() if not run.file_in(out).exists()]
    with multiprocessing.get_context("spawn").Pool(os.cpu_count()) as pool:
        for count, line in enumerate(pool.imap_unordered(measure_and_store, todo), 1):
            print(f"{count}/{len(todo)} {line}", file=sys.stderr, flush=True)
    for folder, suite in suites.items():
        if len(results := stored(suite.runs(), folder)) < len(suite.runs()):
            sys.exit(f"Some runs in {folder} failed. The same command tries those again.")
        print(f"\n### {folder.name}\n")
        suite.report(results, folder)


if __name__ == "__main__":
    main()
