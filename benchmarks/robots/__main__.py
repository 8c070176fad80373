"""Train each method on each task with five seeds, and print a table. A finished run is not repeated.

Usage: make bench ARGS=robots ROBOTS="[TASK ...] [--teachers FOLDER] [--out FOLDER]"
"""

import argparse
from pathlib import Path

from benchmarks.outside.runs import run_suites
from benchmarks.robots.suite import Robots
from benchmarks.robots.tasks import tasks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", help="by default, all")
    parser.add_argument("--teachers", type=Path, help="with Playground's go1_policy.onnx and t1_policy.onnx")
    parser.add_argument("--out", type=Path, default=Path("runs/robots"), help="delete it to measure anew")
    arguments = parser.parse_args()
    known = tasks(arguments.teachers)
    if unknown := set(arguments.tasks) - known.keys():
        parser.error(f"{unknown.pop()} is no task. Choose from {', '.join(known)}. go1 and t1 need --teachers.")
    run_suites({arguments.out: Robots({name: known[name] for name in arguments.tasks or known})})


if __name__ == "__main__":
    main()
