"""Time a gated Atari rollout against ale-py's bare vector environment, each with four copies on one thread."""

import tempfile
from pathlib import Path

import numpy as np

from adapmen_ray.plugins.atari.vector import VectorGame
from adapmen_ray.runs.student_file import write_student
from benchmarks.common import Sampler, gated_sampler, job_of, show, steps_per_second, training_of

REPEATS, COPIES, STEPS = 5, 4, 200


def bare_sampler(game: str) -> Sampler:
    vector = VectorGame(game, COPIES, {})
    vector.reset(seed=0)
    actions = np.random.default_rng(0).integers(vector.single_action_space.n, size=(STEPS // COPIES, COPIES))
    return lambda: sum(len(vector.step(each)[1]) for each in actions)


def compare(title: str, words: str) -> None:
    samplers = bare_sampler(job_of(words).task.game), gated_sampler(words, STEPS)
    _warm_up, *rates = ([steps_per_second(sample, 0.7) for sample in samplers] for _ in range(REPEATS + 1))
    bare, gated = np.transpose(rates)
    show(f"{title}: {np.median(gated):,.0f} against {np.median(bare):,.0f} steps a second", gated / bare)


if __name__ == "__main__":
    quick = f"actors=0 envs_per_actor={COPIES} learner.updates=10"
    for game in ("pong", "mspacman", "beamrider", "demonattack", "qbert", "enduro"):
        compare(game, f"atari-{game} {quick}")
    # Any student serves as an expert that reads pixels, and that one runs on the native vector environment.
    with tempfile.TemporaryDirectory() as folder, training_of(f"atari-pong {quick}") as training:
        write_student(Path(folder), training.student())
        compare("pong, pixel expert", f"atari-pong {quick} expert={folder} method=adapmen-pi")
