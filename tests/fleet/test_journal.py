"""SIGKILL and a lost actor cost only the queries in progress."""

import json
import subprocess
import sys

import faulty
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toys import read_labels, trained

from adapmen_ray.runs.journal import Entry, Journal

WORDS = ["env=faulty:Reach", "learner.updates=2", "eval.points=0", "eval.episodes=0", "eval.clip=false"]


def assert_each_answer_is_one_right_label(folder, in_progress=0):
    labels = read_labels(folder)
    assert 0 <= faulty.calls().count("+") - len(labels["step"]) <= in_progress
    assert len(set(zip(labels["actor"], labels["episode"], labels["step"], strict=True))) == len(labels["step"])
    np.testing.assert_allclose(labels["action"], faulty.right(labels["observation"]), atol=1e-6)
    assert not (folder / "answer-journal").exists()
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize(
    "words", ["query_budget=90", "query_budget=90 ask=later", "method=bc steps=90 student.memory=2"]
)
def test_a_killed_run_loses_only_the_query_in_progress(adapmen, tmp_path, words):
    faulty.prepare("SIGKILL", at=50)
    command = ["train", *WORDS, "expert=faulty:slow", "steps=400", *words.split(), "--out", "run"]
    assert subprocess.run([sys.executable, "-m", "adapmen_ray", *command], capture_output=True).returncode == -9
    assert adapmen("resume", "run")[0] == 0
    summary = assert_each_answer_is_one_right_label(tmp_path / "run")
    if "budget" in words:
        assert (summary["expert_queries"], summary["lost_queries"]) == (89, 1)


@pytest.mark.slow
@pytest.mark.parametrize("values", [{}, {"ask": "later"}, {"expert_actors": 1}], ids=str)
def test_so_does_a_lost_actor(cluster, tmp_path, values):
    faulty.prepare("segfault", at=30)
    values = {"env": "faulty:Reach", "env_kwargs.step_seconds": 0.002, "learner.updates": 2, **values}
    with trained(tmp_path, expert="faulty:slow", actors=2, query_budget=120, steps=1200, **values) as training:
        training.finish()
    in_progress = int("ask" in values)
    summary = assert_each_answer_is_one_right_label(tmp_path, in_progress)
    assert not faulty.FAULT.exists() and summary["lost_queries"] <= in_progress
    assert summary["expert_queries"] + summary["lost_queries"] == 120


def entry_with(step):
    return Entry(queries=1, labels={"step": np.array([step]), "frame": np.full((1, 2, 2), step, np.uint8)})


@given(st.integers(0, 1200), st.booleans())
def test_a_file_that_is_cut_anywhere_gives_its_whole_entries(tmp_path_factory, length, has_junk):
    journal, entries = Journal(tmp_path_factory.mktemp("journal")), [entry_with(step).to_bytes() for step in range(3)]
    journal.append("file", b"".join(entries)[:length] + bytes(40 * has_junk))
    whole = sum(end <= length for end in np.cumsum([len(each) for each in entries]))
    journal.close_abandoned("file")
    batch = journal.batch("file")
    assert batch.queries >= whole if batch else whole == 0
    assert batch is None or batch.labels["frame"][:, 0, 0].tolist() == list(range(batch.queries))


@pytest.mark.parametrize(("stored_rounds", "left"), [(4, ["file"]), (5, [])])
def test_a_kill_while_a_round_is_written_neither_loses_nor_doubles_its_answers(tmp_path, stored_rounds, left):
    journal = Journal(tmp_path)
    journal.append("file", entry_with(0).to_bytes())
    journal.mark(["file"], 5)
    journal.clear_marks(stored_rounds)
    assert journal.names() == left


def test_a_quick_expert_with_no_budget_writes_no_journal(tmp_path, monkeypatch):
    written = []
    monkeypatch.setattr(Journal, "append", written.append)
    monkeypatch.setattr("adapmen_ray.rollout.journal._SLOW_CALL_SECONDS", 1)  # However busy the machine is.
    monkeypatch.setattr("adapmen_ray.rollout.journal._SLOW_FIRST_CALL_SECONDS", 10)
    with trained(tmp_path, env="faulty:Reach", expert="faulty:right", steps=400, **{"learner.updates": 2}):
        assert not written
