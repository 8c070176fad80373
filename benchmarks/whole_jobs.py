"""Time `adapmen train` on a terminal, from the command to its exit. Each run gets a new folder and an empty cache."""

import argparse
import contextlib
import json
import os
import pty
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.common import show

ROOT = Path(__file__).parent.parent
REPEATS = {"metadrive": 5, "atari-pong": 1}


def seconds_silence_and_return(code: Path, preset: str, seed: int) -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as folder:
        environment = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
        environment |= {"PYTHONPATH": str(code), "XDG_CACHE_HOME": folder, "TERM": "xterm"}
        screen, terminal = pty.openpty()
        times, command = [perf_counter()], [sys.executable, "-m", "adapmen_ray", "train", preset, f"seed={seed}"]
        run = subprocess.Popen(command, cwd=folder, env=environment, stdout=terminal, stderr=terminal)
        os.close(terminal)
        with contextlib.suppress(OSError):  # That is how a terminal says that its last writer has gone.
            while os.read(screen, 65536):
                times.append(perf_counter())
        os.close(screen)
        if run.wait():
            sys.exit(f"{preset} failed with the code in {code}.")
        times.append(perf_counter())
        summary = json.loads(next(Path(folder).glob("runs/*/summary.json")).read_text())
    return times[-1] - times[0], np.diff(times).max(), summary["student"]["return"]


def extract(revision: str, folder: Path) -> None:
    """Write the package and its presets, as they were at a git revision, into the folder."""
    archive = subprocess.run(["git", "archive", revision, "adapmen_ray", "configs"], cwd=ROOT, stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"The revision {revision} cannot be read. --against needs a git checkout that has it.")
    subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)


def time_in_turns(preset: str, versions: dict[str, Path]) -> None:
    """Print each version's times. The versions take turns, so that a change in the machine's speed affects both."""
    turns = range(REPEATS.get(preset, 1))
    results = [[seconds_silence_and_return(code, preset, seed) for code in versions.values()] for seed in turns]
    seconds, silences, returns = np.transpose(results)
    for index, name in enumerate(versions):
        show(f"{preset}, {name}", seconds[index], ".1f", " s")
        show(f"{preset}, {name}, longest silence", silences[index], ".1f", " s")
        show(f"{preset}, {name}, the student's return", returns[index], ".1f")
    if len(versions) == 2:
        print("The gain in return on each seed:", *(returns[1] - returns[0]).round(1))
        show(f"{preset}, sooner by", seconds[0] / seconds[1], unit="×")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.whole_jobs", description=__doc__)
    parser.add_argument("presets", nargs="*", default=list(REPEATS), metavar="PRESET")
    parser.add_argument("--against", metavar="REV", help="a git revision to run in turns with the present code")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        versions = {"now": ROOT}
        if arguments.against:
            extract(arguments.against, Path(folder))
            versions = {f"at {arguments.against}": Path(folder)} | versions
        for code in versions.values():
            subprocess.run([sys.executable, "-m", "compileall", "-q", code / "adapmen_ray"], check=True)
        for preset in arguments.presets:
            time_in_turns(preset, versions)
