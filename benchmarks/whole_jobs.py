"""Usage: python -m benchmarks.whole_jobs [PRESET ...]. `adapmen train` on a terminal, in turns with the first release.

It needs a git checkout. Each run gets a new folder and an empty cache.
"""

import contextlib
import os
import pty
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.common import show

RELEASE, ROOT = "378448c", Path(__file__).parent.parent
REPEATS = {"metadrive": 5, "atari-pong": 1}


def seconds_and_longest_silence(code: Path, preset: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        environment = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
        environment |= {"PYTHONPATH": str(code), "XDG_CACHE_HOME": folder, "TERM": "xterm"}
        screen, terminal = pty.openpty()
        times, command = [perf_counter()], [sys.executable, "-m", "adapmen_ray", "train", preset]
        run = subprocess.Popen(command, cwd=folder, env=environment, stdout=terminal, stderr=terminal)
        os.close(terminal)
        with contextlib.suppress(OSError):  # That is how a terminal says that its last writer has gone.
            while os.read(screen, 65536):
                times.append(perf_counter())
        os.close(screen)
        if run.wait():
            sys.exit(f"{preset} failed with the code in {code}.")
        times.append(perf_counter())
    return times[-1] - times[0], np.diff(times).max()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE, "adapmen_ray", "configs"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=release, check=True)
        for code in (Path(release), ROOT):
            subprocess.run([sys.executable, "-m", "compileall", "-q", code / "adapmen_ray"], check=True)
        for preset in sys.argv[1:] or REPEATS:
            turns = range(REPEATS.get(preset, 1))
            pairs = [[seconds_and_longest_silence(code, preset) for code in (Path(release), ROOT)] for _ in turns]
            seconds, silences = np.transpose(pairs)
            for index, name in enumerate((RELEASE, "now")):
                show(f"{preset}, {name}", seconds[index], ".1f", " s")
                show(f"{preset}, {name}, longest silence", silences[index], ".1f", " s")
            show(f"{preset}, sooner by", seconds[0] / seconds[1], unit="×")
