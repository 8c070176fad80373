"""Runs that are cut off, in one process."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import pyarrow.parquet as pq
import pytest
import torch
from toys import guesser, read_labels, same_weights, trained

from adapmen_ray.cli.main import main
from adapmen_ray.core.buffer import Buffer
from adapmen_ray.core.messages import section
from adapmen_ray.fleet import learner_actor
from adapmen_ray.fleet.training import Training
from adapmen_ray.runs import files, label_log
from adapmen_ray.runs.checkpoints import LearnerStore
from adapmen_ray.runs.label_log import LabelLog

QUICK = ["eval.points=0", "eval.episodes=0", "eval.clip=false"]
# A resume starts a new episode. Here each round ends with one, so a resumed run can be compared with a whole one.
ALIGNED = ["env=goals:Reach-v0", "expert=goals:in_phases", "round_steps=120", "store=queries", "learner.updates=20"]


@pytest.fixture(scope="module")
def whole_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("runs") / "whole"
    assert main(["train", *ALIGNED, *QUICK, "steps=3600", "--out", str(out)]) == 0
    return out


def student_of(run):
    return (run / "student.safetensors").read_bytes()


def assert_same_run(first, second):
    assert student_of(first) == student_of(second)
    assert same_weights(read_labels(first), read_labels(second))
    kept = ["round", "env_steps", "labels", "episodes", "p"]
    assert pq.read_table(first / "metrics.parquet", columns=kept) == pq.read_table(
        second / "metrics.parquet", columns=kept
    )


@pytest.fixture
def full_disk_at(monkeypatch):
    """The disk is full from the moment that a file of this name is written, until `undo`."""

    def fill(name):
        def fsync(descriptor):
            full.extend([True] * (name in os.readlink(f"/proc/self/fd/{descriptor}")))
            if full:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        full = []
        patch.setattr(files.os, "fsync", fsync)
        return patch

    with monkeypatch.context() as patch:
        yield fill


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_run_resumes_to_the_same_bits(adapmen, whole_run, tmp_path, ending):
    command = [sys.executable, "-m", "adapmen_ray", "train", whole_run / "config.yaml", "--out", "run"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not (tmp_path / "run/labels/round-0000007.parquet").exists():
            assert process.poll() is None
            time.sleep(0.002)
        process.send_signal(signal.SIGSTOP)
        assert "still writing" in adapmen("resume", "run")[2]
        process.send_signal(ending)
        process.send_signal(signal.SIGCONT)
        assert ("adapmen resume run" in process.communicate()[1]) == (ending == signal.SIGTERM)
    assert not (tmp_path / "run/summary.json").exists()
    assert adapmen("resume", "run", *QUICK)[0] == 0
    assert_same_run(tmp_path / "run", whole_run)


@pytest.mark.slow
@pytest.mark.parametrize("damaged", [["checkpoint"], ["checkpoint", "checkpoint-previous"]])
def test_a_full_disk_and_then_damaged_checkpoints_lose_nothing(adapmen, whole_run, tmp_path, full_disk_at, damaged):
    patch = full_disk_at("round-0000012")
    patch.setattr(learner_actor, "CHECKPOINT_SECONDS", 0)
    code, _, errors = adapmen("train", *ALIGNED, *QUICK, "steps=3600", "--out", "run")
    assert (code, "No space left" in errors, "adapmen resume run" in errors) == (1, True, True)
    patch.undo()
    for name in damaged:
        file = tmp_path / f"run/{name}.safetensors"
        file.write_bytes(file.read_bytes()[:-100] + b"\x01" * 100)
    code, _, errors = adapmen("resume", "run")
    assert (code, errors.count("is damaged")) == (0, len(damaged))
    assert_same_run(tmp_path / "run", whole_run)


@pytest.mark.slow
def test_a_run_that_follows_phases_resumes_to_the_same_bits(adapmen, tmp_path, monkeypatch):
    words = [*ALIGNED, "steps=1200", "learner.few_labels=true", "method=dagger"]
    assert adapmen("train", *words, *QUICK, "--out", "whole")[0] == 0
    run_round = Training.run_round

    def until_round_3(training):
        if training.metrics["round"] == 3:
            training.state()  # This writes a checkpoint.
            raise KeyboardInterrupt
        return run_round(training)

    with monkeypatch.context() as patch:
        patch.setattr(Training, "run_round", until_round_3)
        assert adapmen("train", *words, *QUICK, "--out", "run")[0] == 130
    assert adapmen("resume", "run")[0] == 0
    assert_same_run(tmp_path / "run", tmp_path / "whole")


@pytest.mark.slow
def test_a_finished_run_is_left_alone_or_extended(adapmen, cartpole_run, tmp_path):
    run = shutil.copytree(cartpole_run, tmp_path / "run")
    assert "has finished" in adapmen("resume", run)[1]
    assert "cannot change student.hidden" in adapmen("resume", run, "steps=7000", "student.hidden=[8]")[2]
    assert adapmen("resume", run, "steps=7000", "expert=toys:three_numbers")[0] == 1
    for name in ("summary.json", "config.yaml", "student.safetensors"):
        assert (run / name).read_bytes() == (cartpole_run / name).read_bytes()
    assert adapmen("resume", run, "steps=7000", *QUICK)[0] == 0
    summary, labels = json.loads((run / "summary.json").read_text()), read_labels(run)
    assert summary["env_steps"] == 7000
    assert len(set(zip(labels["episode"], labels["step"], strict=True))) == len(labels["step"]) == summary["labels"]
    assert pq.read_table(run / "metrics.parquet")["round"].to_pylist() == list(range(1, 36))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["thrifty-dagger", "valuedice", "hg-dagger"])
def test_baselines_resume_from_their_labels_alone(adapmen, tmp_path, method):
    assert (
        adapmen("train", "cartpole", f"method={method}", "steps=400", "learner.updates=2", *QUICK, "--out", "run")[0]
        == 0
    )
    for file in (tmp_path / "run").glob("checkpoint*"):
        file.unlink()
    assert adapmen("resume", "run", "steps=600")[0] == 0
    assert json.loads((tmp_path / "run/summary.json").read_text())["labels"] == len(
        read_labels(tmp_path / "run")["step"]
    )


@pytest.mark.parametrize(("observations", "actions"), [("image", "discrete"), ("dict", "unbounded")])
def test_the_label_log_gives_back_shapes_types_and_empty_rounds(tmp_path, observations, actions):
    kinds = {"observations": observations, "actions": actions}
    with trained(tmp_path, guesser(**kinds), env="Guess-v0", env_kwargs=kinds, label_budget=150) as training:
        buffer = Buffer(150, torch.device("cpu"))
        buffer.restore(section(training.state(), "buffer/labels"), 150)
    inputs = buffer.take(None, "inputs")[0].numpy()
    first, _, last = LabelLog(tmp_path / "labels").read_after(0)
    assert first.labels["observation"].dtype == inputs.dtype
    assert (first.labels["observation"] == inputs[: len(first.labels["step"])]).all()
    assert last.labels["action"].shape[1:] == training.architecture.action_space.shape
    assert (last.steps, len(last.episodes), last.gap_counts.sum()) == (200, 20, 200)


@pytest.mark.slow
def test_a_resume_hands_the_learner_no_round_that_its_checkpoint_has(adapmen, tmp_path, monkeypatch):
    words = "cartpole steps=400 round_steps=20 learner.updates=1 eval.episodes=0 eval.points=0 eval.clip=false"
    assert adapmen("train", *words.split(), "--out", "run")[0] == 0
    monkeypatch.delattr(LearnerStore, "read_round")
    assert adapmen("resume", "run", "steps=420")[0] == 0
    assert (
        label_log.LabelLog(tmp_path / "run/labels").unused_episode()
        == read_labels(tmp_path / "run")["episode"].max() + 1
    )
