"""The expert's test episodes are announced, counted, and paid for only once."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from toys import settings_of

from adapmen_ray.fleet.evaluation.expert_test import fingerprint_of
from adapmen_ray.fleet.planning import make_job

QUICK = ["steps=400", "learner.updates=2", "eval.points=0", "eval.episodes=2", "eval.max_steps=50", "eval.clip=false"]
TRAIN = ["train", "cartpole", *QUICK, "expert=counters:Counting", "query_budget=40", "--out", "run"]
TRAIN_AND_TEST = [*TRAIN, "eval.expert=true"]
STORED = Path(__file__).parents[1] / "stored"


def summary():
    return json.loads(Path("run/summary.json").read_text())


def test_a_budget_is_all_that_a_run_costs_and_evaluate_first_says_what_it_will_ask(adapmen, counters):
    assert "more times" not in adapmen(*TRAIN, "eval.clip=true")[2]
    assert (counters.queries(), summary()["expert"]["episodes"]) == (40, 0)
    errors = adapmen("evaluate", "run")[2]
    assert errors.index("up to 100 more times") < errors.index("Testing") and counters.queries() == 140


def test_the_calls_are_announced_and_counted_and_later_commands_only_check_them(adapmen, counters):
    assert "up to 100 more times, for its test (2 × up to 50 steps). Set eval" in adapmen(*TRAIN_AND_TEST)[2]
    first = summary()
    assert (counters.queries(), first["expert_test_queries"]) == (140, 100)
    errors = adapmen("resume", "run", "steps=600", "query_budget=50")[2]
    assert "stored test episodes (2) are reused" in errors and "more times" not in errors
    assert (counters.queries(), summary()["expert_test_queries"], summary()["expert"]) == (170, 120, first["expert"])
    assert json.loads(adapmen("evaluate", "run", "--json")[1])["expert"] == first["expert"]
    assert counters.queries() == 190
    assert json.loads(adapmen("evaluate", "run", "--json", "--replay-expert")[1])["expert"] == first["expert"]
    assert counters.queries() == 290


OUTSIDE_FILES = """
import json, os, gymnasium, numpy as np
import goals

def now():
    return json.load(open(os.environ["KNOBS"]))

class World(goals.Reach):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward + now()["bonus"], *rest

def worlds(num_envs=2):
    return gymnasium.vector.SyncVectorEnv([World] * num_envs)

def rule(observation):
    is_near = abs(observation[0] - observation[1]) < 0.1
    return goals.smoothly(observation) * now()["near" if is_near else "far"]

class WithState:
    def reset(self):
        self.calls = 0

    def __call__(self, observation):
        return rule(observation)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("env", "expert"), [("World", "rule"), ("worlds", "rule"), ("World", "WithState")])
def test_stored_episodes_are_played_again_if_a_file_that_no_fingerprint_covers_has_changed(
    adapmen, tmp_path, monkeypatch, env, expert
):
    (tmp_path / "mine.py").write_text(OUTSIDE_FILES)
    monkeypatch.setenv("KNOBS", str(tmp_path / "knobs"))

    def turn(**knobs):
        (tmp_path / "knobs").write_text(json.dumps({"near": 1, "far": 1, "bonus": 0} | knobs))

    turn()
    words = [f"env=mine.py:{env}", f"expert=mine.py:{expert}", "steps=200", "eval.episodes=4", "eval.points=0"]
    assert adapmen("train", *words, "learner.updates=1", "--out", "run")[0] == 0
    assert "are reused" in adapmen("evaluate", "run")[2]
    for knobs in ({"far": 0.5}, {"near": 0}, {"bonus": 1}):
        turn(**knobs)
        _, output, errors = adapmen("evaluate", "run", "--json")
        fresh = adapmen("evaluate", "run", "--json", "--replay-expert")[1]
        assert "no longer gives" in errors and json.loads(output)["expert"] == json.loads(fresh)["expert"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "more_calls", "episodes"),
    [
        (["eval.episodes=3"], 20 + 50, 3),
        (["eval.episodes=1"], 20, 1),
        (["eval.expert=false"], 0, 0),
        (["--replay-expert"], 100, 2),
        (["eval.max_steps=30"], 60, 2),
        (["env_kwargs.sutton_barto_reward=true"], 100, 2),
    ],
)
def test_only_what_is_missing_or_outdated_is_played_and_every_call_is_counted(
    adapmen, counters, words, more_calls, episodes
):
    assert adapmen(*TRAIN_AND_TEST)[0] == adapmen("resume", "run", "steps=600", *words)[0] == 0
    assert counters.queries() - 40 == summary()["expert_test_queries"] == 100 + more_calls
    assert summary()["expert"]["episodes"] == episodes


def test_a_damaged_record_is_played_again(adapmen, counters):
    assert adapmen(*TRAIN_AND_TEST)[0] == 0
    Path("run/expert-test.json").write_text("{")
    assert "is played again" in adapmen("resume", "run", "steps=600")[2]
    assert counters.queries() == 240


@pytest.mark.parametrize("changed", ["rule.py", "helper.py", "gain.txt", "world.py"])
def test_the_fingerprint_follows_the_code_and_the_data_of_the_expert_and_the_environment(tmp_path, changed):
    files = {
        "rule.py": "import helper\ndef act(observation): return int(open('gain.txt').read())\n",
        "helper.py": "",
        "gain.txt": "1",
        "world.py": "from toys import Guess\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)

    def fingerprint(**values):
        names = {"env": f"{tmp_path}/world.py:Guess", "expert": f"{tmp_path}/rule.py:act"}
        return fingerprint_of(make_job(settings_of(**names, **values)))

    before = fingerprint()
    assert before == fingerprint(seed=5, method="plugins:Regular") is not None
    (tmp_path / changed).write_text(files[changed] + "\n")
    assert fingerprint() != before


@pytest.mark.slow
def test_a_model_file_has_one_fingerprint_in_every_process_until_it_is_replaced(tmp_path):
    model = shutil.copy(STORED / "run-1/student.safetensors", tmp_path / "model.safetensors")
    script = f"""
from toys import settings_of
from adapmen_ray.fleet.evaluation.expert_test import fingerprint_of
from adapmen_ray.fleet.planning import make_job
print(fingerprint_of(make_job(settings_of(expert="{model}"))))
"""
    before = fingerprint_of(make_job(settings_of(expert=str(model))))
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == before
    shutil.copy(STORED / "run-1-thrifty/student.safetensors", model)
    assert fingerprint_of(make_job(settings_of(expert=str(model)))) not in (before, None)


def test_an_expert_that_is_a_python_object_is_never_taken_as_unchanged():
    assert fingerprint_of(make_job(settings_of(expert="python object print"), expert=print)) is None


def test_a_stored_record_is_read_whole(adapmen, monkeypatch):
    shutil.copytree(STORED / "run-2-expert-test", "run")
    before, record = summary(), json.loads(Path("run/expert-test.json").read_text())
    monkeypatch.setattr("adapmen_ray.fleet.evaluation.expert_test.fingerprint_of", lambda _: record["fingerprint"])
    assert "stored test episodes (1) are reused" in adapmen("resume", "run", "steps=600")[2]
    # It has no trace, so its one episode is checked by playing it.
    assert (summary()["expert"], summary()["expert_test_queries"]) == (before["expert"] | {"success_once": None}, 1000)
