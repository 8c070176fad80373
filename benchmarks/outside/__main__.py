"""Run the suites on all cores, and print their tables. A finished run is not repeated, so you may stop at any time.

Usage: make bench ARGS=outside OUTSIDE="[meta-world] [babyai] [crane] [ZOO_MODEL.zip ...] [--out FOLDER]"
"""

import argparse
import sys
from pathlib import Path
from typing import Any

from benchmarks.outside import returns
from benchmarks.outside.babyai import BabyAI
from benchmarks.outside.meta_world import MetaWorld
from benchmarks.outside.runs import run_suites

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
    run_suites(suites)


if __name__ == "__main__":
    main()
