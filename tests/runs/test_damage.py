"""Every file of a run folder may be damaged, and `resume` loses no more than that file held."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from toys import read_labels, trained

from adapmen_ray import findings, load_student
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.repair import repaired
from adapmen_ray.runs import checkpoints
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.journal import Entry, Journal
from adapmen_ray.runs.label_log import LabelLog
from adapmen_ray.runs.writer import RunWriter

BUDGET = 40
SMALL = {"steps": 120, "round_steps": 30, "learner.updates": 1, "student.hidden": [4], "query_budget": BUDGET}
COUNTS = ["round", "env_steps", "expert_queries", "takeovers", "labels", "episodes", "crashes"]
HARMS = {
    "cut": lambda file: file.write_bytes(file.read_bytes()[: file.stat().st_size // 2]),
    "empty": lambda file: file.write_bytes(b""),
    "garbage": lambda file: file.write_bytes(np.random.default_rng(0).bytes(file.stat().st_size)),
    "missing": Path.unlink,
}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole") / "run"
    with trained(folder, **SMALL, eval={"points": 2, "point_episodes": 1}) as training:
        training.test()
    return folder


@pytest.fixture
def run(whole, tmp_path, monkeypatch):
    monkeypatch.setattr(RunWriter, "save_report", lambda _: None)  # It takes longer than all the rest.
    return RunFolder(shutil.copytree(whole, tmp_path / "run"))


def counts_in(path):
    return pq.read_table(path / "metrics.parquet", columns=COUNTS).to_pylist()


def label_file(run, number):
    return LabelLog(run.labels).file(number)


@pytest.mark.parametrize("harm", HARMS)
def test_settings_and_curves_are_rebuilt(run, whole, harm):
    for file in (run.marker, run.config, run.metrics, run.gaps, run.queries):
        HARMS[harm](file)
    repaired(run.path)
    for file in (run.marker, run.config, run.queries):
        assert file.read_bytes() == (whole / file.name).read_bytes()
    assert counts_in(run.path) == counts_in(whole)
    assert pq.read_table(run.gaps)["first"] == pq.read_table(whole / "gaps.parquet")["first"]
    assert len(list(run.path.glob("damaged/*"))) == (0 if harm == "missing" else 5)


@pytest.mark.parametrize("harm", ["garbage", "missing"])
def test_the_labels_and_the_settings_alone_give_the_same_student(adapmen, run, whole, harm):
    for file in run.path.glob("*.*"):
        if file not in (run.config, run.marker):
            HARMS[harm](file)
    assert adapmen("resume", run.path)[0] == 0
    assert run.student.read_bytes() == (whole / "student.safetensors").read_bytes()
    assert counts_in(run.path) == counts_in(whole)
    assert run.read_summary()["expert_queries"] == BUDGET


def test_one_changed_weight_is_noticed_and_the_student_is_rebuilt(adapmen, run, whole):
    data = run.student.read_bytes()
    run.student.write_bytes(data[:-4] + bytes([data[-4] ^ 1]) + data[-3:])
    with pytest.raises(AdapMenError, match="checksum"):
        load_student(run.path)
    assert adapmen("resume", run.path)[0] == 0
    assert run.student.read_bytes() == data


@pytest.mark.parametrize(
    ("harm", "number", "also"),
    [("cut", 2, ()), ("missing", -1, ("metrics",)), ("garbage", 1, ("checkpoint", "previous_checkpoint"))],
)
def test_a_lost_label_file_is_named_and_costs_only_its_rows(adapmen, run, whole, harm, number, also):
    file = label_file(run, number if number > 0 else LabelLog(run.labels).rounds())
    rows = pq.read_metadata(file).num_rows
    for each in (file, *(getattr(run, name) for name in also)):
        HARMS[harm](each)
    assert adapmen("resume", run.path, "steps=180", f"query_budget={BUDGET + 5}")[0] == 0
    summary = run.read_summary()
    (message,) = (each["message"] for each in summary["warnings"] if each["code"] == "labels-lost")
    assert file.name in message and f"Those {rows} labels" in message
    assert (summary["expert_queries"], summary["labels"], summary["env_steps"]) == (BUDGET + 5, BUDGET + 5, 180)
    assert len(read_labels(run.path)["step"]) == BUDGET + 5 - rows


def test_a_run_goes_on_with_its_counts_when_every_label_and_checkpoint_is_lost(adapmen, run):
    shutil.rmtree(run.labels)
    for file in run.path.glob("checkpoint*"):
        file.unlink()
    assert adapmen("resume", run.path, "steps=180", f"query_budget={BUDGET + 5}")[0] == 0
    assert (run.read_summary()["expert_queries"], len(read_labels(run.path)["step"])) == (BUDGET + 5, 5)


@pytest.mark.parametrize("number", [2, 3])
def test_the_budget_stays_hard_when_nothing_else_counted_the_lost_round(adapmen, run, number):
    for file in (run.summary, run.metrics, run.validation, *run.path.glob("checkpoint*")):
        file.unlink()
    for later in range(4, LabelLog(run.labels).rounds() + 1):
        label_file(run, later).unlink()
    paid = len(read_labels(run.path)["step"])
    run.queries.write_text(json.dumps({"format": "adapmen-queries", "version": 2, "spent": paid, "lost": 0}))
    rows = pq.read_metadata(label_file(run, number)).num_rows
    HARMS["empty"](label_file(run, number))
    assert adapmen("resume", run.path)[0] == 0
    assert 0 < rows == run.read_summary()["lost_queries"] == BUDGET - len(read_labels(run.path)["step"])


def test_a_damaged_journal_keeps_its_whole_entries_and_its_grant_stays_spent(run):
    journal, entry = Journal(run.journal), Entry(pending=3).to_bytes()
    journal.append("actor-0-a-0", entry + bytes(len(entry)))
    with findings.Findings().collecting() as found:
        repaired(run.path)
    assert [each.code for each in found.found] == ["labels-lost"]
    assert (journal.damaged_files(), journal.read("actor-0-a-0")[0].pending) == ({}, 3)
    assert json.loads(run.queries.read_text())["lost"] is None


def test_the_journal_shows_that_the_last_label_file_is_missing(run):
    for file in (run.summary, run.metrics, run.validation, *run.path.glob("checkpoint*")):
        file.unlink()
    last = LabelLog(run.labels).rounds()
    Journal(run.journal).append("actor-0-a-0", Entry(policy_version=last).to_bytes())
    label_file(run, last).unlink()
    with findings.Findings().collecting() as found:
        repaired(run.path)
    assert label_file(run, last).name in found.found[0].message
    assert json.loads(run.queries.read_text())["lost"] is None


def test_labels_are_reused_without_a_damaged_file(run):
    rows = pq.read_metadata(label_file(run, 2)).num_rows
    HARMS["cut"](label_file(run, 2))
    with findings.Findings().collecting() as found:
        assert sum(len(batch.labels["step"]) for batch in LabelLog(run.labels).read_after(0)) == BUDGET - rows
    assert label_file(run, 2).name in found.found[0].message


def test_a_whole_run_is_only_read_and_a_mistake_in_its_settings_is_not_undone(run):
    before = {path: path.stat().st_mtime_ns for path in run.path.rglob("*")}
    repaired(run.path)
    assert {path: path.stat().st_mtime_ns for path in run.path.rglob("*")} == before
    run.config.write_text(run.config.read_text().replace("query_budget", "query_bugdet"))
    with pytest.raises(AdapMenError, match="Did you mean 'query_budget'"):
        repaired(run.path)


def test_a_stored_record_of_lost_rounds_is_read():
    log = LabelLog(Path(__file__).parents[1] / "stored/lost-rounds-1")
    assert (log.rounds(), log.read(2).steps, log.read(2).queries, log.read(2).labels) == (2, 30, 12, {})


@pytest.mark.slow
def test_a_student_with_memory_goes_on_without_a_file_of_history_and_with_a_smaller_buffer(adapmen, run, tmp_path):
    memory = {"student.memory": "gru", "student.memory_size": 4, "learner.sequence": 4, "learner.batch_size": 4}
    with trained(tmp_path / "gru", **SMALL, **memory) as training:
        training.test()
    folder = RunFolder(tmp_path / "gru")
    before = checkpoints.read(folder.checkpoint)
    HARMS["cut"](folder.labels / "_history/round-0000002.parquet")
    code, _, errors = adapmen("resume", folder.path, "steps=150", "learner.buffer_size=8")
    assert (code, "_history/round-0000002.parquet" in errors) == (0, True)
    after = checkpoints.read(folder.checkpoint)
    assert (after["buffer/labels/inputs"] == before["buffer/labels/inputs"][-8:]).all()
    assert (after["history/steps/observation"][:-30] == before["history/steps/observation"][-50:]).all()
    assert (after["history/timeline"][0, :-30] == before["history/timeline"][0, -50:]).all()
    assert "cannot grow" in adapmen("resume", folder.path, "steps=180", "learner.buffer_size=9")[2]
    for file in folder.path.glob("checkpoint*"):
        file.unlink()
    assert adapmen("resume", folder.path, "steps=180")[0] == 0
