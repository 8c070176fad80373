"""Train each case on the emulated device and on the CPU, and print what was seen as JSON. test_device.py reads it."""

import contextlib
import json
import sys
import tempfile
import traceback
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import emulated_device as emulated
import numpy as np
import torch

from adapmen_ray.core.trainer import Trainer
from adapmen_ray.fleet import learner_actor
from adapmen_ray.fleet.devices import DeviceChoice, DeviceNotes
from adapmen_ray.fleet.planning import make_job
from adapmen_ray.fleet.training import Training
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.settings.sources import from_words
from adapmen_ray.students.student import Student

COPIES, STEPS_PER_ROUND, ROUNDS, UPDATES = 8, 6, 3, 3
COMMON = (
    f"env=tensor_tasks:Points expert=tensor_tasks:Homing envs_per_actor={COPIES} learner.updates={UPDATES} "
    f"round_steps={COPIES * STEPS_PER_ROUND} steps={COPIES * STEPS_PER_ROUND * ROUNDS} learner.batch_size=16 "
    "learner.sequence=4 student.hidden=[16] student.memory_size=8 eval.points=0 eval.episodes=2"
)
CASES = {
    "vectors": "student.keys=policy",
    "unbounded actions": "env_kwargs.clip_actions=null learner.sparsity=1",
    "a share of the rows": "label_share=0.5",
    "dagger": "method=dagger expert_keys=privileged student.phase_inputs=false",  # Rounding would choose its close-ups.
    "images of bytes": "env_kwargs.camera=bytes student.keys=[camera,policy] learner.shift=1",
    "images of floats": "env_kwargs.camera=floats student.keys=camera",
    "a GRU": "student.memory=gru student.last_action=true label_share=0.5",
    "a GRU on images": "student.memory=gru env_kwargs.camera=bytes student.keys=camera",
    "past observations": "student.memory=2",
    "ManiSkill's habits": "env=tensor_tasks:PointsLikeManiSkill",
    "a Q, and ManiSkill's habits": "env=tensor_tasks:PointsLikeManiSkill expert=tensor_tasks:PLANE_MODEL",
    "a Q of choices, and ManiSkill's habits": "env=tensor_tasks:PointsOnAGrid expert=tensor_tasks:GRID_MODEL",
    "paid, for choices": "env=tensor_tasks:PointsOnAGrid expert=tensor_tasks:GRID_MODEL query_budget=200 steps=240",
    "paid, under a budget": "query_budget=200 steps=240 student.memory=2 student.last_action=true",
    "paid, until a success": "env=tensor_tasks:PointsLikeManiSkill query_budget=200 steps=240",
    "in NumPy, an ensemble": "method=ensemble-dagger",
    "in NumPy, a critic": "method=thrifty-dagger",
    "in NumPy, soft labels": "env=CartPole-v1 expert=cartpole learner.soft_labels=true student.batch_norm=true",
}


def learner_on(device):
    return patch.object(learner_actor, "choose_device", lambda *_: DeviceChoice(device, DeviceNotes(device.type)))


@contextlib.contextmanager
def counting_gradient_steps(counted):
    """Count the transfers from the end of one gradient step to the end of the next, within each run of them."""
    descend, batches, last = Trainer.descend, Trainer._batches, {}

    def drawn(trainer, *arguments):
        result = batches(trainer, *arguments)
        last.update(networks=None, transfers=emulated.transfers.copy())
        return result

    def stepped(trainer, loss, rates):
        descend(trainer, loss, rates)
        if last["networks"] in (None, set(rates)):
            counted.append(sum((emulated.transfers - last["transfers"])[way] for way in ("to host", "to device")))
        last.update(networks=set(rates), transfers=emulated.transfers.copy())

    with patch.object(Trainer, "descend", stepped), patch.object(Trainer, "_batches", drawn):
        yield


def train(words, device):
    place = [f"env_kwargs.device={device}"] if "CartPole" not in words else []
    job = make_job(from_words([*COMMON.split(), *place, *words.split()], RunSettings))
    in_gradient_steps, requests = [], []
    with (
        learner_on(device),
        patch.object(torch.cpu, "_is_avx512_bf16_supported", bool),  # Both then compute in float32, on any host.
        counting_gradient_steps(in_gradient_steps),
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(Training(job, Path(folder))) as training,
    ):
        worker = training._workers.actors[0].resident
        sample = worker.sample

        def counted_sample(*arguments):
            with emulated.counting() as counted:
                result = sample(*arguments)
            requests.append(
                {"steps": result.steps / COPIES, "labels": len(result.batch.open().labels["step"]), **counted}
            )
            return result

        worker.sample = counted_sample
        while not training.done:
            training.run_round()
        state = training.state()
        training._learner.actor.call(learner_actor.LearnerActor.restore, state).result()
        restored = training.state()
        with emulated.counting() as in_the_test:
            training.validate_now()
        summary = training.test()
        module = Student(training.student()).to_torch().to(device)
    if "GRU" in words.upper():
        module.outputs(worker._env.source.get_observations())[0].sum().backward()
    return {
        "stays on the device": worker._envs.device is not None,
        "uploads of a test": in_the_test["to device"],
        "weights": len(module.network.state_dict()),
        "gradient steps": in_gradient_steps,
        "requests": requests[1:],
        "survives a checkpoint": all(np.array_equal(state[name], restored[name]) for name in state),
        "counts": [summary[key] for key in ("env_steps", "expert_queries", "training_episodes", "training_crashes")],
        "loss": training.metrics["loss"],
        "return": summary["student"]["return"],
    }


def frames_past_the_free_memory():
    from adapmen_ray.core.buffer import Buffer

    emulated.free_bytes, frames = 100, np.arange(4 * 9, dtype=np.uint8).reshape(9, 2, 2, 1)
    buffer, seen = Buffer(100, emulated.DEVICE), []
    for part in (frames[:4], frames[4:]):
        buffer.add({"frames": part})
        rows = buffer.newest(9)
        with emulated.counting() as counted:
            (taken,) = buffer.take(rows, "frames")
        seen.append([counted["to device"], np.array_equal(taken.cpu(), frames[: len(buffer)])])
    emulated.free_bytes = 2**34
    return seen


def gpu_check():
    """Run `make gpu-check`'s script at a small size."""
    from benchmarks import chain, gpu_check
    from examples.torch_simulator import Teacher

    def choose(wanted, _):
        return DeviceChoice(emulated.DEVICE if wanted == "gpu" else torch.device("cpu"), DeviceNotes(wanted))

    with (
        patch.object(learner_actor, "choose_device", choose),
        patch.multiple(chain, teacher=cache(partial(Teacher, 20)), COPIES=256, STEPS_PER_COPY=4),
        patch.multiple(gpu_check, UPDATES=2, TIMED_UPDATES=1, SIDE=20),
    ):
        return gpu_check.check(
            str(emulated.DEVICE), "steps=1024 learner.updates=10 learner.batch_size=64 learner.opening_updates=0"
        )


def the_device_itself():
    with emulated.counting() as counted:
        values = torch.ones(3).to(emulated.DEVICE)
        float(values.sum()), values[values > 0], torch.tensor([1.0, 2.0], device=emulated.DEVICE)
    try:
        values + torch.ones(3)
    except RuntimeError as error:
        return [counted["to host"], counted["to device"], str(error)]


if __name__ == "__main__":
    torch.set_num_threads(1)
    if sys.argv[1:] == ["gpu-check"]:
        sys.exit(not gpu_check())
    seen = {"device": the_device_itself(), "frames": frames_past_the_free_memory()}
    for name in sys.argv[1:] or CASES:
        try:
            seen[name] = {
                "emulated": train(CASES[name], emulated.DEVICE),
                "cpu": train(CASES[name], torch.device("cpu")),
            }
        except Exception:
            seen[name] = {"error": traceback.format_exc()}
    print(json.dumps(seen))
