"""Check that training on a GPU agrees with the CPU, and time both. `make gpu-check` runs this, without Ray."""

import contextlib
import sys
from time import perf_counter
from unittest.mock import patch

import numpy as np
import torch

from adapmen_ray.fleet.devices import cuda_trouble
from adapmen_ray.fleet.planning import make_job
from adapmen_ray.fleet.training import Training
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.settings.sources import from_words
from adapmen_ray.students.student import Student
from benchmarks import chain

COPIES, STEPS_PER_ROUND, SIDE = 32, 8, 84
UPDATES, TIMED_UPDATES = 10, 100
STUDENTS = {
    "vectors": "student.keys=policy",
    "images": "env_kwargs.camera=bytes student.keys=camera learner.batch_size=32",
    "a GRU": "student.keys=policy student.memory=gru student.last_action=true",
}
# A GPU trains on images in reduced precision, and cuDNN may use that for a GRU.
TOLERANCES = {"vectors": 0.01, "images": 0.1, "a GRU": 0.03}


def two_rounds(words: str, device: str) -> tuple[dict[str, np.ndarray], float]:
    """Train on a simulator that draws no random numbers. Return what must agree, and the seconds of an update."""
    words = (
        f"env=tests.support.tensor_tasks:Points expert=tests.support.tensor_tasks:Homing env_kwargs.device={device} "
        f"env_kwargs.side={SIDE} envs_per_actor={COPIES} round_steps={COPIES * STEPS_PER_ROUND} store=queries "
        f"learner.updates={UPDATES} learner.device={'cpu' if device == 'cpu' else 'gpu'} eval.points=0 {words}"
    )
    with contextlib.closing(Training(make_job(from_words(words.split(), RunSettings)))) as training:
        trainer = training._learner.actor.resident._learner.trainer
        # The CPU is the reference, so it uses full precision until it is timed.
        with patch.object(trainer, "_mixed_precision", trainer._mixed_precision and device != "cpu"):
            first, labels = training.run_round(), training.state()["buffer/labels/targets"]
            second = training.run_round()
        results = {"labels": labels, "loss": np.array([first["loss"], second["loss"]]), "ε_b": second["epsilon_b"]}
        simulator = training._workers.actors[0].resident._env.source
        outputs = Student(training.student()).to_torch().to(device).outputs(simulator.get_observations())
        (outputs[0] if isinstance(outputs, tuple) else outputs).sum().backward()  # The user may train it further.
        started = perf_counter()
        trainer.train(TIMED_UPDATES, 1, np.random.default_rng(0))
        return results | {"takeovers": second["takeovers"]}, (perf_counter() - started) / TIMED_UPDATES


def students_agree(device: str) -> bool:
    verdicts = []
    for name, words in STUDENTS.items():
        (wanted, cpu_seconds), (found, seconds) = two_rounds(words, "cpu"), two_rounds(words, device)
        differences = {key: np.abs(found[key] - each).max() / np.abs(each).max() for key, each in wanted.items()}
        verdicts.append(all(each <= TOLERANCES[name] for each in differences.values()))
        listed = ", ".join(f"{key} {each:.2%}" for key, each in differences.items())
        print(f"A student with {name}: {'agrees' if verdicts[-1] else 'DIFFERS'} ({listed}).")
        print(f"  An update takes {cpu_seconds * 1000:.1f} ms on the CPU, and {seconds * 1000:.1f} ms on the GPU.")
    return all(verdicts)


def many_copies_learn(device: str, words: str) -> bool:
    shares = []
    for place in ("cpu", device):
        with chain.training_of(words, device=place) as training:
            seconds, student = chain.training_seconds(training), Student(training.student())
            shares.append(chain.share_of_teacher(chain.policy_of(training)))
        print(
            f"{chain.COPIES:,} copies on {place}: {seconds:.1f} s for {training.metrics['env_steps']:,} steps and "
            f"{training.metrics['updates']:,} updates, against {chain.bare_seconds(student, place):.1f} s for the bare "
            f"work. The student reaches {shares[-1]:.3f} of the teacher."
        )
    return shares[1] > shares[0] - 0.05


def check(device: str, words: str = "") -> bool:
    """Print the comparisons, and say whether all of them passed. `words` are settings for the many copies."""
    passed = all([students_agree(device), many_copies_learn(device, words)])
    print("The GPU passed." if passed else "THE GPU'S RESULTS DIFFER FROM THE CPU'S.")
    return passed


if __name__ == "__main__":
    if trouble := cuda_trouble():
        sys.exit(f"There is no GPU to check. {trouble}")
    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}, against {torch.get_num_threads()} CPU threads.")
    sys.exit(not check("cuda"))
