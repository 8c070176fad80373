"""What cannot fit, or cannot be written, is refused in plain words before any query."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from toys import trained

from adapmen_ray.core import footprint
from adapmen_ray.core.buffer import Buffer
from adapmen_ray.errors import account_of
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.writer import RunWriter

QUICK = ["steps=30", "learner.updates=1", "eval.points=0", "eval.episodes=0", "eval.clip=false"]


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr(RunWriter, "save_report", lambda _: None)


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        ("learner.buffer_size=2_000_000 steps=20_000_000 student.memory=2", "learner.buffer_size"),
        ("learner.buffer_size=30_000_000 steps=30_000_000", "learner.buffer_size"),
        ("student.hidden=[8192,8192,8192]", "student.hidden"),
        ("student.memory=gru student.memory_size=8192", "student.memory_size"),
        ("student.hidden=[8192] learner.batch_size=65536", "learner.batch_size"),
        ("learner.updates=1_000_000_000", "learner.updates"),
    ],
)
def test_what_cannot_fit_is_refused_before_any_query(adapmen, monkeypatch, words, remedy):
    monkeypatch.setattr(footprint, "memory_limit", lambda: 1e9)
    code, _, errors = adapmen("train", "cartpole", "expert=toys:exits", *QUICK, *words.split(), "--out", "run")
    assert (code, f"Lower {remedy}" in errors, Path("run").exists()) == (1, True, False), errors


@pytest.mark.parametrize("memory", [None, "gru"])
def test_a_large_buffer_that_the_run_cannot_fill_is_allowed(monkeypatch, memory):
    monkeypatch.setattr(footprint, "memory_limit", lambda: 1e8)
    with trained(steps=30, student={"memory": memory}, learner={"buffer_size": 10**12, "updates": 10}) as training:
        assert training.metrics["env_steps"] == 30


def test_a_smaller_buffer_takes_the_newest_frames_and_numbers():
    rows = {"frames": np.arange(9, dtype=np.uint8).reshape(9, 1, 1, 1), "number": np.arange(9)}
    large, small = (Buffer(capacity, torch.device("cpu")) for capacity in (7, 4))
    large.add(rows)
    small.restore(large.rows(), large.added)
    assert [each.ravel().tolist() for each in small.take(small.newest(9), *rows)] == [[5, 6, 7, 8]] * 2


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("a." * 5000 + "b=1", "nested more than 20 deep"),
        ("env_kwargs." + "a." * 17 + "b={a: {a: {a: 1}}}", "nested more than 20 deep"),
        ("env_kwargs.a=[&a [" + "0," * 99 + "]" + ",*a" * 98 + "]", "Put larger data in a file"),
        ("env_kwargs.a=!!binary /w==", "Correct the YAML"),
        ("env=" + "a." * 5000 + "b:Id", "Install it"),
        ("env=.:Id", "is no module"),
        ("expert=" + "x" * 5000, "Use a shorter name"),
        ("expert=~nobody-at-all/model.zip", "unknown user"),
        ("--out=~nobody-at-all/run", "unknown user"),
        ("query_budget=" + "9" * 400, "too large"),
    ],
    ids=lambda value: value[:20],
)
def test_an_absurd_word_gets_one_short_line(adapmen, word, message):
    code, _, errors = adapmen("train", "cartpole", word)
    last = errors[errors.index("Error: ") :]
    assert (code, message in last, last.count("\n"), len(last) < 600) == (1, True, 1, True), errors


def test_a_read_only_run_is_scored_but_not_resumed(adapmen, monkeypatch):
    assert adapmen("train", "cartpole", *QUICK, "--out", "run")[0] == 0
    before = {path: path.stat().st_mtime_ns for path in Path("run").rglob("*")}
    monkeypatch.setattr(os, "access", lambda _, mode: not mode & os.W_OK)  # Root may write anywhere.
    assert "is read-only" in adapmen("resume", "run", "steps=60")[2]
    assert adapmen("resume", "run")[0] == adapmen("evaluate", "run", "eval.episodes=1", "eval.max_steps=5")[0] == 0
    assert {path: path.stat().st_mtime_ns for path in Path("run").rglob("*")} == before


def test_an_error_of_the_file_system_names_the_path_and_the_remedy():
    error = OSError(errno.EROFS, os.strerror(errno.EROFS), "runs/first")
    assert account_of(error) == "Cannot use runs/first: Read-only file system. Use a folder that can be written."


@pytest.mark.parametrize(("words", "kept"), [([], None), (["label_budget=2000"], 2000)])
def test_a_query_budget_on_resume_lifts_a_presets_budget_of_labels_alone(adapmen, words, kept):
    toy = ["env=CartPole-v1", "expert=cartpole", "actors=0"]
    assert adapmen("train", "metadrive", *toy, *QUICK, *words, "--out", "run")[0] == 0
    folder = RunFolder(Path("run"))
    assert folder.request_to_resume("steps=60").settings.label_budget == 2000
    code, _, errors = adapmen("resume", "run", "steps=60", "query_budget=3000")
    assert (code, folder.read_settings().label_budget, "limits the queries too" in errors) == (0, kept, bool(kept))
