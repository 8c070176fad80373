"""Time the CartPole student until it scores 500 on ten episodes, against `imitation`'s DAgger with the same expert.

The clock includes set-up and writing labels to disk, and leaves out imports and the scoring itself.
"""

import json
import subprocess
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

from adapmen_ray.experts.shipped.cartpole import CartPoleExpert
from benchmarks.common import show, training_of

SEEDS, EPISODES = range(9), 10
PEER_PYTHON = Path(__file__).parents[1] / ".venv-imitation/bin/python"
# The first is the library's default. The peer is credited with whichever is quickest.
PEER_SETTINGS = [
    {"batch_size": 32, "epochs": 4, "lr": 1e-3, "ramp": 15},
    {"batch_size": 32, "epochs": 4, "lr": 1e-3, "ramp": 1},
    {"batch_size": 128, "epochs": 4, "lr": 1e-2, "ramp": 1},
    {"batch_size": 128, "epochs": 8, "lr": 1e-2, "ramp": 1},
]


def our_seconds(seed: int) -> float:
    seconds, started = 0.0, perf_counter()
    with tempfile.TemporaryDirectory() as out, training_of(f"cartpole seed={seed}", Path(out)) as training:
        while seconds < 60:
            training.run_round()
            seconds += perf_counter() - started
            if training.evaluate("validation", EPISODES)["student"]["return"] == 500:
                break
            started = perf_counter()
    return seconds


def peer_seconds() -> list[list[float]]:
    request = {
        "preference": CartPoleExpert().preference_for_right.tolist(),
        "settings": PEER_SETTINGS,
        "seeds": list(SEEDS),
        "episodes": list(range(EPISODES)),
    }
    script = Path(__file__).parent / "peers/imitation_dagger.py"
    output = subprocess.check_output([PEER_PYTHON, script], input=json.dumps(request), text=True)
    return json.loads(output.splitlines()[-1])


if __name__ == "__main__":
    _warm_up, *ours = (our_seconds(seed) for seed in (0, *SEEDS))
    theirs = peer_seconds()
    show("adapmen train cartpole", ours, ".3f", " s")
    for settings, seconds in zip(PEER_SETTINGS, theirs, strict=True):
        show(f"imitation, {' '.join(f'{key}={value}' for key, value in settings.items())}", seconds, ".3f", " s")
    show("sooner than imitation's defaults", np.median(theirs[0]) / np.array(ours), ".1f", "×")
    show("sooner than imitation's best settings", np.median(theirs, 1).min() / np.array(ours), ".1f", "×")
