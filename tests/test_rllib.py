import logging
import runpy
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import ray
import torch
from ray import tune
from ray.rllib.algorithms.algorithm import Algorithm
from toys import same_weights

import adapmen_ray
from adapmen_ray import AdapMenConfig, AdapMenError, load_student

EXAMPLES = Path(__file__).parents[1] / "examples"


def quick_config():
    return AdapMenConfig().environment("CartPole-v1").expert("cartpole").training(eval={"points": 0, "episodes": 2})


def test_no_actors_means_no_cluster_and_rllibs_keys_are_there():
    seen = []
    config = quick_config().callbacks(on_train_result=lambda result, **_: seen.append(result["training_iteration"]))
    algo = config.expert(lambda observation: int(observation[2] > 0)).build_algo()
    result = [algo.train() for _ in range(2)][-1]
    assert isinstance(algo, Algorithm)
    assert not ray.is_initialized()
    assert seen == [1, 2]
    assert result["num_env_steps_sampled_lifetime"] == 400
    assert 20 < result["env_runners"]["episode_return_mean"] < 100
    assert algo.evaluate()["expert"]["episodes"] == 2
    algo.stop()


def test_rllibs_names_and_ours_are_the_same_settings():
    config = AdapMenConfig().preset("metadrive-idm").env_runners(num_env_runners=1).debugging(seed=3)
    config.training(lr=0.01, threshold={"horizon": 7}, **{"learner.updates": 5})
    for each in (config, AdapMenConfig().update_from_dict(config.to_dict())):
        settings = each._settings()
        assert (settings.actors, settings.seed, settings.learner.lr, settings.learner.updates) == (1, 3, 0.01, 5)
        assert (settings.threshold.horizon, settings.store) == (7, "queries")


def test_misspelt_keys_are_refused_and_unused_ones_are_named(caplog, monkeypatch):
    with pytest.raises(AdapMenError, match="Did you mean 'steps'"):
        quick_config().training(step=5)
    with pytest.raises(AdapMenError, match=r"Did you mean 'threshold\.rule'"):
        quick_config().training(threshold={"rul": "held"}).build_algo()
    monkeypatch.setattr(logging.getLogger("adapmen_ray"), "handlers", [caplog.handler])
    quick_config().training(gamma=0.5).build_algo().stop()
    assert "does not use these RLlib settings: gamma." in caplog.text


def test_a_checkpoint_restores_the_whole_learner_and_serves_as_a_student(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    algo = quick_config().run_folder("run").build_algo()
    before = [algo.train() for _ in range(3)][-1]
    algo.save("saved")
    restored = Algorithm.from_checkpoint(str(tmp_path / "saved"))
    assert same_weights(restored.get_state()["learner"], algo.get_state()["learner"])
    observations = np.random.default_rng(0).normal(0, 0.1, (50, 4))
    actions = restored.get_module().forward_inference({"obs": torch.tensor(observations)})["actions"]
    assert actions.tolist() == load_student("saved").act(observations).tolist()
    after = restored.train()
    assert (after["training_iteration"], after["num_env_steps_sampled_lifetime"]) == (4, 800)
    assert after["adapmen"]["labels"] >= before["adapmen"]["labels"]
    algo.stop()
    restored.stop()


def test_an_environment_registered_with_tune_is_found():
    tune.register_env("short-pole", lambda config: gymnasium.make("CartPole-v1", max_episode_steps=config["limit"]))
    algo = quick_config().environment("short-pole", env_config={"limit": 20}).build_algo()
    assert algo.train()["env_runners"]["episode_len_mean"] == 20
    algo.stop()


def test_tune_runs_it_by_name_with_two_actors_on_two_cpus(cluster, tmp_path):
    adapmen_ray.register()
    config = quick_config().expert(lambda observation: int(observation[2] + observation[3] > 0))
    config.env_runners(num_env_runners=2).training(steps=600, eval={"points": 1}, lr=tune.grid_search([0.002]))
    (result,) = tune.Tuner("AdapMen", param_space=config, run_config=tune.RunConfig(storage_path=tmp_path)).fit()
    assert result.error is None
    assert result.metrics["num_env_steps_sampled_lifetime"] == 600
    assert result.metrics["evaluation"]["env_runners"]["episode_return_mean"] > 20
    restored = Algorithm.from_checkpoint(result.checkpoint)
    assert restored.config.lr == 0.002
    assert restored.train()["num_env_steps_sampled_lifetime"] > 600
    restored.stop()


def test_the_ray_init_example_joins_the_cluster_and_leaves_it_running(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ray, "init", lambda: None)
    assert runpy.run_path(str(EXAMPLES / "ray_init.py"))["summary"]["student"]["return"] >= 475
    assert (tmp_path / "runs/ray-init/report.html").exists()
    assert ray.is_initialized()


def test_the_tune_example_compares_two_rules(cluster):
    results = runpy.run_path(str(EXAMPLES / "tune_rules.py"))["results"]
    assert [result.metrics["num_env_steps_sampled_lifetime"] for result in results] == [3000, 3000]
