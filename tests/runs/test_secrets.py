"""No secret reaches a run folder or a tracker, and no escape code reaches the terminal."""

import shutil
from pathlib import Path

import pytest
from toys import settings_of

from adapmen_ray.settings.secrets import HIDDEN, without_secrets

SECRET = "s3cr3t-v4lue"
GUARDED = """
import goals

class Guarded(goals.Reach):
    def __init__(self, api_key, login):
        if (api_key, login["password"]) != ("s3cr3t-" + "v4lue",) * 2:
            raise ValueError(f"{api_key} is refused")
        super().__init__()

def flaky(observation, calls=[]):
    calls.append(1)
    if len(calls) == 9:
        raise RuntimeError("\\x1b]0;title\\x07 " + "s3cr3t-" + "v4lue")
    return goals.smoothly(observation)
"""
SECRETS = [f"env_kwargs.api_key={SECRET}", f"env_kwargs.login.password={SECRET}"]
TRAIN = ["train", "env=mine.py:Guarded", "expert=mine.py:flaky", "steps=200", "eval.episodes=2", "eval.points=0"]


def files_with_the_secret(folder):
    return [path for path in folder.rglob("*") if path.is_file() and SECRET.encode() in path.read_bytes()]


@pytest.mark.parametrize(
    "name",
    [
        "api_key",
        "apiKey",
        "APIKEY",
        "key",
        "hf_token",
        "access-token",
        "client_secret",
        "password",
        "db_passwd",
        "auth",
    ],
)
def test_these_names_are_secrets(name):
    assert without_secrets({"a": [{name: "x"}]}) == {"a": [{name: HIDDEN}]}


def test_a_value_is_judged_with_its_name():
    plain = {"keyframe": "home", "monkey": "x", "obs_key": "state", "max_tokens": 256, "has_key": True, "key": 0}
    assert without_secrets(plain | {"author": "me", "tokenizer": "gpt2"}).items() >= plain.items()
    hidden = {"password": 1234, "url": "amqp://me:word@host", "credentials": {"user": "me"}, "api_keys": ["a"]}
    assert without_secrets(hidden) == dict.fromkeys(hidden, HIDDEN) | {"credentials": {"user": HIDDEN}}


@pytest.mark.slow
def test_a_run_stores_no_secret_and_each_later_command_asks_for_it(adapmen, tmp_path):
    (tmp_path / "mine.py").write_text(GUARDED)
    code, output, errors = adapmen(*TRAIN, *SECRETS, "--out", "run")
    assert code == 0 and "query-failed" in errors and "\x1b" not in errors and SECRET not in output + errors
    for command in (["resume", "run", "steps=300"], ["evaluate", "run"], ["replay", "run"]):
        code, _, errors = adapmen(*command)
        assert code == 1 and "env_kwargs.api_key=... env_kwargs.login.password=..." in errors
        code, output, _ = adapmen(*command, *SECRETS)
        assert code == 0 and SECRET not in output
    assert adapmen("expert", "record", *TRAIN[1:2], "expert=goals:smoothly", *SECRETS, "--out", "run/a.parquet")[0] == 0
    assert adapmen("report", "run")[0] == 0 and not files_with_the_secret(tmp_path / "run")
    assert "a-wrong-key" not in adapmen(*TRAIN, *SECRETS, "env_kwargs.api_key=a-wrong-key")[2]


def test_the_report_of_a_run_that_an_earlier_release_stored_leaves_its_secret_out(adapmen, tmp_path):
    run = shutil.copytree(Path(__file__).parents[1] / "stored/run-2-recipe", tmp_path / "run")
    text = (run / "config.yaml").read_text()
    (run / "config.yaml").write_text(text.replace("env_kwargs: {}", f"env_kwargs: {{token: {SECRET}}}"))
    assert adapmen("report", "run")[0] == 0 and files_with_the_secret(run) == [run / "config.yaml"]


@pytest.mark.slow
def test_a_tracker_gets_no_secret(tmp_path, monkeypatch):
    from mlflow import MlflowClient

    from adapmen_ray.runs.trackers import Tracker

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/runs.db")
    Tracker(settings_of(track="mlflow", env_kwargs={"token": SECRET, "mass": 2}), None, 0).close(True)
    client = MlflowClient()
    (run,) = client.search_runs([client.get_experiment_by_name("adapmen").experiment_id])
    assert (run.data.params["env_kwargs.token"], run.data.params["env_kwargs.mass"]) == (HIDDEN, "2")
