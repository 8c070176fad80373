"""Tune's schedulers and its recovery, with run folders."""

import json
import os
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from ray import tune
from ray.tune.schedulers import ASHAScheduler, PopulationBasedTraining
from toys import read_labels

from adapmen_ray import AdapMenConfig, AdapMenError, register

pytestmark = pytest.mark.slow

METRIC = {"metric": "evaluation/env_runners/episode_return_mean", "mode": "max"}
CHECKPOINTS = tune.CheckpointConfig(checkpoint_frequency=1)


@pytest.fixture(autouse=True)
def registered(cluster):
    register()  # Tune's names end with the cluster that an earlier test used.


def config_with(folder, **settings):
    quick = {"learner": {"updates": 30}, "eval": {"points": 4, "point_episodes": 2, "episodes": 1, "clip": False}}
    return (
        AdapMenConfig()
        .environment("CartPole-v1")
        .expert("cartpole")
        .training(steps=800, **quick | settings)
        .run_folder(folder)
    )


def assert_whole(folder, rounds):
    assert pq.read_table(Path(folder, "metrics.parquet"))["round"].to_pylist() == list(range(1, rounds + 1))
    labels = read_labels(Path(folder))
    keys = set(zip(labels["actor"], labels["episode"], labels["step"], strict=True))
    assert len(keys) == len(labels["step"]) == json.loads(Path(folder, "summary.json").read_text())["labels"]


def dies_after(rounds, marker):
    def callback(result, **_):
        if result["training_iteration"] == rounds and not marker.exists():
            marker.touch()
            os._exit(1)

    return callback


def test_a_restored_run_takes_over_the_history_of_its_checkpoint(tmp_path):
    first, second, third = (config_with(tmp_path / name).build_algo() for name in "abc")
    first.train()
    state = first.get_state()
    first.train()
    second.set_state(state)
    second.train()
    second.finish()
    assert_whole(tmp_path / "b", 2)
    with pytest.raises(AdapMenError, match="one history"):
        second.set_state(state)
    with pytest.raises(AdapMenError, match="Drop run_folder"):
        third.set_state(state | {"run_folder": None})
    for algo in (first, second, third):
        algo.stop()


def test_asha_stops_a_poor_trial_and_each_has_a_finished_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scheduler = ASHAScheduler(max_t=4, grace_period=2, reduction_factor=2)
    results = tune.Tuner(
        "AdapMen",
        param_space=config_with("runs/asha", lr=tune.grid_search([0.01, 1e-9])),
        tune_config=tune.TuneConfig(scheduler=scheduler, max_concurrent_trials=1, **METRIC),
        run_config=tune.RunConfig(storage_path=tmp_path / "tune"),
    ).fit()
    assert [result.metrics["training_iteration"] for result in results] == [4, 2]
    assert_whole(tmp_path / "runs/asha", 4)
    assert_whole(tmp_path / "runs/asha-2", 2)


def test_pbt_hands_the_better_trial_on(tmp_path):
    mutations = {"lr": lambda: 0.005}
    scheduler = PopulationBasedTraining(
        "training_iteration", perturbation_interval=2, hyperparam_mutations=mutations, synch=True
    )
    results = tune.Tuner(
        "AdapMen",
        param_space=config_with(tmp_path / "pbt", lr=tune.grid_search([0.01, 1e-9])),
        tune_config=tune.TuneConfig(scheduler=scheduler, **METRIC),
        run_config=tune.RunConfig(storage_path=tmp_path / "tune"),
    ).fit()
    assert not results.errors
    assert min(result.config["lr"] for result in results) > 0.001
    for result in results:
        assert_whole(result.metrics["adapmen"]["run_folder"], 4)


def test_a_trial_that_dies_goes_on_by_max_failures_and_by_tuner_restore(tmp_path):
    first, second = dies_after(2, tmp_path / "first"), dies_after(4, tmp_path / "second")
    config = config_with(tmp_path / "run").callbacks(on_train_result=[first, second])
    options = {"checkpoint_config": CHECKPOINTS, "failure_config": tune.FailureConfig(max_failures=1)}
    run_config = tune.RunConfig("dying", tmp_path / "tune", **options)
    (result,) = tune.Tuner("AdapMen", param_space=config, run_config=run_config).fit()
    assert result.error and result.metrics["training_iteration"] == 3
    (result,) = tune.Tuner.restore(str(tmp_path / "tune/dying"), "AdapMen", resume_errored=True).fit()
    assert result.error is None
    assert_whole(result.metrics["adapmen"]["run_folder"], 4)
