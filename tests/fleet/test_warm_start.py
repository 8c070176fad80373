"""With `data=` beside an expert, the recorded steps are labels that cost no query."""

import json

import faulty
import numpy as np
import pytest
from toys import read_labels

WORDS = ["env=faulty:Reach", "expert=faulty:gives_right", "steps=400", "eval.points=0", "eval.episodes=0"]
WORDS += ["eval.clip=false", "learner.updates=10", "data=log.parquet"]


@pytest.fixture
def train(adapmen, tmp_path):
    recording = ["env=faulty:Reach", "expert=faulty:right", "episodes=8", "--out", "log.parquet"]
    assert adapmen("expert", "record", *recording)[0] == 0
    faulty.prepare()

    def train(*words):
        code, _, errors = adapmen("train", *WORDS, *words, "--out", "run")
        assert code == 0, errors
        return json.loads((tmp_path / "run/summary.json").read_text()), read_labels(tmp_path / "run")

    return train


@pytest.mark.parametrize("word", ["method=adapmen", "method=thrifty-dagger", "ask=later", "student.memory=2"])
def test_the_log_costs_no_query_and_every_answer_is_still_a_label(train, tmp_path, word):
    summary, labels = train("query_budget=20", word)
    assert ", after a warm start from " in (tmp_path / "run/report.html").read_text()
    assert 0 < summary["expert_queries"] == len(faulty.calls()) == summary["labels"] - 200 <= 20
    assert summary["expert_queries"] == 20 or "thrifty" in word
    assert (labels["actor"][:200] == -1).all() and summary["env_steps"] == 400


@pytest.mark.slow
def test_the_student_has_learnt_from_the_log_before_its_first_step(cluster, train):
    _, labels = train("method=dagger", "actors=2", "learner.updates=30")
    first = labels["version"] == 1
    assert not labels["takeover"][first].any()
    assert np.abs(labels["student_action"] - labels["action"])[first].mean() < 0.15


def test_a_resume_neither_needs_the_log_nor_stores_it_again(train, adapmen, tmp_path):
    train("query_budget=20")
    (tmp_path / "log.parquet").unlink()
    assert adapmen("resume", "run", "query_budget=30", "steps=600")[0] == 0
    assert len(read_labels(tmp_path / "run")["step"]) == 230


def test_bc_still_learns_from_the_log_alone(train):
    summary, _ = train("method=bc")
    assert (summary["labels"], summary["env_steps"], faulty.calls()) == (200, 0, "")
