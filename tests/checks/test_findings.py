"""A finding reaches the terminal, the summary and the report of its own run, from any process."""

import contextlib
import json
import shutil
from pathlib import Path

import pytest
from toys import read_labels, settings_of

from adapmen_ray import findings
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.planning import make_job
from adapmen_ray.fleet.training import Training
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.warnings_file import read_warnings

EXPERT = """
from adapmen_ray import findings

calls = 0

def act(observation):
    global calls
    calls += 1
    with open({log!r}, "a") as log:
        log.write(".")
    if calls > 30:
        findings.warn("odd", f"Call {{calls}} gave <b>bold</b> & more.")
    return 0

def quiet(observation):
    return 0

class Loud:
    def __init__(self):
        findings.warn("guessed", "Something is guessed.")

    def __call__(self, observation):
        return act(observation)
"""
SMALL = {"env": "CartPole-v1", "steps": 100, "round_steps": 25, "store": "queries", "learner.updates": 1}
SMALL |= {"eval.episodes": 1, "eval.points": 0, "eval.clip": False, "eval.expert": False}
WORDS = [f"{key}={value}" for key, value in SMALL.items()]


@pytest.fixture
def file(tmp_path):
    path = tmp_path / f"{tmp_path.name}.py"
    path.write_text(EXPERT.format(log=str(tmp_path / "calls")))
    return path


def start(out=None, **values):
    return contextlib.closing(Training(make_job(settings_of(**values)), out))


def codes(summary):
    return [each["code"] for each in summary["warnings"]]


def summary_of(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_reports_that_differ_in_figures_are_one_and_those_that_name_other_files_are_not():
    with findings.Findings().collecting() as collected:
        for message in (
            "It is 1.5, in [3 4].",
            "It is -20,000, in [ 1 12].",
            "labels/001.parquet",
            "labels/002.parquet",
        ):
            findings.warn("a", message)
    assert [each.message for each in collected.found] == [
        "It is 1.5, in [3 4].",
        "labels/001.parquet",
        "labels/002.parquet",
    ]


def test_the_first_format_of_stored_warnings_is_read(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "stored/warnings-1.json", tmp_path / "warnings.json")
    (finding,) = read_warnings(RunFolder(tmp_path))
    assert (finding.code, finding.lasting) == ("actions-clipped", True) and "such as 1.29" in finding.message


@pytest.mark.slow
def test_a_finding_is_shown_and_stored_and_a_resume_keeps_what_still_holds(adapmen, file):
    code, _, errors = adapmen("train", *WORDS, f"expert={file}:Loud", "--out", "run")
    assert code == 0 and errors.count("Warning [odd]") == 1 and errors.count("<b>bold</b>") == 2
    assert errors.endswith("[odd] Call 31 gave <b>bold</b> & more.\n")
    assert summary_of("run")["warnings"][1] == {"code": "odd", "message": "Call 31 gave <b>bold</b> & more."}
    assert "&lt;b&gt;bold&lt;/b&gt; &amp; more" in Path("run/report.html").read_text().partition("<h1>")[0]
    assert codes(summary_of("run")) == ["guessed", "odd"]
    assert codes(json.loads(adapmen("evaluate", "run", "eval.expert=true", "--json")[1])) == ["guessed", "odd"]
    assert "warnings" not in json.loads(adapmen("evaluate", "run", "eval.expert=true", "checks=off", "--json")[1])
    assert adapmen("resume", "run", "steps=125", f"expert={file}:quiet")[0] == 0
    assert codes(summary_of("run")) == ["odd"]


def test_stop_costs_no_query_at_the_start_and_loses_no_answer_later(adapmen, file, tmp_path):
    code, _, errors = adapmen("train", *WORDS, f"expert={file}:Loud", "checks=stop", "--out", "run")
    assert code == 1 and "checks=stop ends the run at the warning [guessed]" in errors
    assert not (tmp_path / "run").exists() and not (tmp_path / "calls").exists()
    code, _, errors = adapmen("train", *WORDS, f"expert={file}:act", "checks=stop", "--out", "run")
    assert code == 1 and "[odd]" in errors and not (tmp_path / "run/summary.json").exists()
    assert len(read_labels(tmp_path / "run")["action"]) == len((tmp_path / "calls").read_text()) == 50


@pytest.mark.parametrize("more", [{}, {"ask": "later"}])
def test_runs_that_take_turns_in_one_process_keep_their_own_findings(file, more):
    with contextlib.ExitStack() as stack:
        runs = [
            stack.enter_context(start(expert=f"{file}:{name}", checks=checks, **SMALL | more))
            for name, checks in (("act", "warn"), ("quiet", "stop"), ("Loud", "off"), ("Loud", "warn"))
        ]
        while waiting := [run for run in runs if not run.done]:
            for run in waiting:
                run.run_round()
        assert [codes(run.finish()) for run in runs] == [["odd"], [], [], ["guessed", "odd"]]


@pytest.mark.slow
def test_a_finding_in_a_pool_reaches_the_driver_through_a_rollout_actor(cluster, file, tmp_path):
    started = start(tmp_path / "run", expert=f"{file}:act", checks="stop", actors=1, expert_actors=1, **SMALL)
    with started as training, pytest.raises(AdapMenError, match=r"\[odd\]: Call 31 "):
        while not training.done:
            training.run_round()
    assert len(read_labels(tmp_path / "run")["action"]) == len((tmp_path / "calls").read_text())
