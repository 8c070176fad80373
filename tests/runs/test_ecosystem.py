"""Minari, Weights & Biases and MLflow, with their real packages and no network."""

import json
import sys

import gymnasium
import minari
import numpy as np
import pytest
from toys import ACTION_SPACES, OBSERVATION_SPACES, trained

from adapmen_ray import AdapMenError
from adapmen_ray.datasets.sources import read_episodes
from adapmen_ray.runs import trackers

QUICK = ["eval.episodes=2", "eval.clip=false", "learner.updates=10"]


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    for name, value in (
        ("MLFLOW_DISABLE_TELEMETRY", "true"),
        ("WANDB_MODE", "offline"),
        ("WANDB_ERROR_REPORTING", "false"),
    ):
        monkeypatch.setenv(name, value)


def dataset_from_minari_itself():
    env, episodes = gymnasium.make("CartPole-v1"), []
    for seed in range(3):
        observations, steps, ended = [env.reset(seed=seed)[0]], [], False
        while not ended:
            action = int(observations[-1] @ [0.1, 0.5, 3, 1] > 0)
            observation, reward, terminated, truncated, _ = env.step(action)
            observations.append(observation)
            steps.append((action, reward, terminated, truncated))
            ended = terminated or truncated
        columns = dict(
            zip(("actions", "rewards", "terminations", "truncations"), map(list, zip(*steps, strict=True)), strict=True)
        )
        episodes.append(minari.data_collector.EpisodeBuffer(observations=observations, **columns))
    return minari.create_dataset_from_buffers("theirs/pole-v0", episodes, env)


@pytest.mark.filterwarnings("ignore:.*is set to None")
def test_a_minari_dataset_teaches_by_id_or_by_folder_and_runs_no_code(adapmen, tmp_path):
    dataset_from_minari_itself()
    words = ["env=CartPole-v1", "method=bc", "steps=2000", "eval.points=0", *QUICK[:2]]
    assert adapmen("train", *words, "data=minari:theirs/pole-v0", "--out", "run")[0] == 0
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (summary["labels"], summary["student"]["return"]) == (1500, 500)
    assert len(read_episodes("datasets/theirs/pole-v0").rows["step"]) == 1500
    assert "minari download" in adapmen("train", *words, "data=minari:theirs/absent-v0")[2]
    metadata = json.loads((file := tmp_path / "datasets/theirs/pole-v0/data/metadata.json").read_text())
    file.write_text(json.dumps({key: value for key, value in metadata.items() if key != "action_space"}))
    with pytest.raises(AdapMenError, match="does not state its spaces"):
        read_episodes("minari:theirs/pole-v0")


@pytest.mark.parametrize(
    ("observations", "actions"), [("matrix", "box"), ("dict", "dict"), ("pair", "multi"), ("discrete", "binary")]
)
def test_a_recording_goes_to_minari_and_comes_back_the_same(adapmen, tmp_path, observations, actions):
    (tmp_path / "expert.py").write_text(f"from toys import guesser\nact = guesser({observations!r}, {actions!r})")
    kinds = [f"env_kwargs.observations={observations}", f"env_kwargs.actions={actions}"]
    assert adapmen("expert", "record", "env=toys:Guess-v0", "expert=expert.py:act", "episodes=2", *kinds)[0] == 0
    code, _, errors = adapmen("export", "episodes.parquet", "--minari", "mine/guess-v0")
    if minari.__version__ == "0.5.3" and "with loss" in errors:
        pytest.skip("this Minari cannot keep images exactly")
    assert code == 0
    dataset = minari.load_dataset("mine/guess-v0")
    assert (dataset.total_episodes, dataset.total_steps) == (2, 20)
    assert (dataset.observation_space, dataset.action_space) == (
        OBSERVATION_SPACES[observations](),
        ACTION_SPACES[actions](),
    )
    before, after = (read_episodes(name).rows for name in ("episodes.parquet", "minari:mine/guess-v0"))
    assert before.keys() == after.keys()
    assert all(np.array_equal(before[name], after[name]) for name in before)
    assert "Give a new id" in adapmen("export", "episodes.parquet", "--minari", "mine/guess-v0")[2]


@pytest.mark.slow
def test_mlflow_gets_one_run_across_a_resume(adapmen):
    from mlflow import MlflowClient

    assert adapmen("train", "cartpole", "steps=400", "eval.points=2", "track=mlflow", *QUICK, "--out", "run")[0] == 0
    assert adapmen("resume", "run", "steps=600")[0] == 0
    client = MlflowClient()
    (run,) = client.search_runs([client.get_experiment_by_name("adapmen").experiment_id])
    assert (run.info.run_name, run.info.status, run.data.params["learner.updates"]) == ("run", "FINISHED", "10")
    history = {name: client.get_metric_history(run.info.run_id, name) for name in ("train/labels", "validation/return")}
    assert all(sorted(each.step for each in metrics) == [200, 400, 600] for metrics in history.values())
    assert run.data.metrics["test/expert/return"] == 500


def test_weights_and_biases_gets_the_curves_and_the_test(adapmen, tmp_path):
    assert adapmen("train", "cartpole", "steps=400", "eval.points=1", "track=wandb", *QUICK)[0] == 0
    (file,) = tmp_path.glob("wandb/offline-run-*/*.wandb")
    names = (b"learner.updates", b"train/delta", b"validation/return", b"test/student/return")
    assert all(name in file.read_bytes() for name in names)


def test_a_tracker_that_fails_later_costs_no_run_and_a_missing_one_is_named(adapmen, monkeypatch):
    monkeypatch.setattr(trackers._MLflow, "log", lambda *_: 1 / 0)
    with trained(track="mlflow") as training:
        assert training.metrics["env_steps"] == 600
    monkeypatch.setitem(sys.modules, "wandb", None)
    assert "pip install 'adapmen-ray[wandb]'" in adapmen("train", "cartpole", "track=wandb")[2]
