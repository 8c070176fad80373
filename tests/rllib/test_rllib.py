import logging
import runpy
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import ray
import rllib_models
import torch
from ray import tune
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.connectors.env_to_module import MeanStdFilter
from ray.rllib.core.rl_module import RLModule
from toys import Spaces, load_expert, read_labels, same_weights, samples_of
from variations import ACTION_KEYS, KEYS, Cart

import adapmen_ray
from adapmen_ray import AdapMenConfig, AdapMenError, load_student

EXAMPLES = Path(__file__).parents[2] / "examples"
STORED = Path(__file__).parents[1] / "stored"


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


def test_the_metric_to_tune_on_is_there_from_the_first_round_and_after_a_restore():
    first, second = (quick_config().training(eval={"points": 2}, steps=4000).build_algo() for _ in range(2))
    assert first.train()["evaluation"]["env_runners"]["episode_return_mean"] > 0
    second.set_state(first.get_state())
    assert second.train()["evaluation"]["env_runners"]["episode_return_mean"] > 0
    first.stop()
    second.stop()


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


def test_a_checkpoint_is_restored_by_name_into_an_environment_with_another_key_order(tmp_path):
    def built(**env_config):
        config = AdapMenConfig().environment("variations:Cart-v0", env_config=env_config)
        return config.training(expert="variations:driver", round_steps=20, learner={"updates": 2}).build_algo()

    first = built()
    first.train()
    checkpoint, second = first.save_to_path(tmp_path / "first"), built(keys=KEYS[::-1], action_keys=ACTION_KEYS[::-1])
    second.restore_from_path(checkpoint)
    actions = []
    for name, algorithm in (("same", first), ("other", second)):
        actions.append(load_student(algorithm.save_to_path(tmp_path / name))(Cart().reset(seed=0)[0]))
        algorithm.stop()
    np.testing.assert_equal(*actions)


def test_weights_can_be_set_with_a_run_folder_and_outlast_a_resume(adapmen, tmp_path):
    algo = quick_config().training(steps=400).run_folder(tmp_path / "run").build_algo()
    algo.train()
    weights = algo.get_weights()
    weights["default_policy"]["layers.3.bias"][:] = 1000, 0
    algo.set_weights(weights)
    assert same_weights(algo.get_weights()["default_policy"], weights["default_policy"])
    with pytest.raises(AdapMenError, match="does not fit the student"):
        algo.set_weights({"default_policy": {"layers.3.bias": np.zeros(5)}})
    algo.stop()
    assert adapmen("resume", "run", "eval.clip=false")[0] == 0
    labels = read_labels(tmp_path / "run")
    assert set(labels["student_action"][labels["version"] == 1]) == {0}


def test_a_dropped_update_is_in_no_checkpoint_and_training_can_go_on(tmp_path):
    algo = quick_config().training(lr=1e38).build_algo()
    before = algo.get_weights()["default_policy"]
    for _ in range(2):
        with pytest.raises(AdapMenError, match="dropped"):
            algo.train()
    restored = Algorithm.from_checkpoint(algo.save_to_path(tmp_path))
    assert same_weights(restored.get_weights()["default_policy"], before)
    algo.stop()
    restored.stop()


@pytest.mark.parametrize("stored", sorted(STORED.glob("rllib-*")), ids=lambda path: path.name)
def test_a_stored_checkpoint_goes_on_and_is_saved_again(stored, tmp_path):
    algo = Algorithm.from_checkpoint(str(stored))
    assert same_weights(algo.get_weights()["default_policy"], load_student(stored)._model.weights)
    iteration = algo.iteration
    assert algo.train()["adapmen"]["round"] == iteration + 1 > 1
    again = Algorithm.from_checkpoint(algo.save_to_path(tmp_path))
    assert same_weights(again.get_weights()["default_policy"], algo.get_weights()["default_policy"])
    algo.stop()
    again.stop()


def test_a_stored_module_still_acts():
    module = RLModule.from_checkpoint(str(STORED / "rlmodule-1"))
    observations = torch.tensor(samples_of(module.observation_space))
    actions = module.forward_inference({"obs": observations})["actions"].detach().numpy()
    assert len(actions) == len(observations)
    assert all(module.action_space.contains(action) for action in actions)


def test_the_module_of_a_camera_student_takes_a_dict():
    config = quick_config().environment("toys:Guess-v0", env_config={"observations": "camera"})
    algo = config.expert("toys:angle_sign").build_algo()
    algo.train()
    batch = {"angle": torch.tensor([[-0.9, 0], [0.9, 0]]), "camera": torch.full((2, 20, 20, 1), 128, dtype=torch.uint8)}
    assert algo.get_module().forward_inference({"obs": batch})["actions"].tolist() == [-1, 1]
    algo.stop()


def test_an_environment_registered_with_tune_is_found():
    tune.register_env("short-pole", lambda config: gymnasium.make("CartPole-v1", max_episode_steps=config["limit"]))
    algo = quick_config().environment("short-pole", env_config={"limit": 20}).build_algo()
    assert algo.train()["env_runners"]["episode_len_mean"] == 20
    algo.stop()


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_ray_init_example_joins_the_cluster_and_leaves_it_running(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ray, "init", lambda: None)
    assert runpy.run_path(str(EXAMPLES / "ray_init.py"))["summary"]["student"]["return"] >= 475
    assert (tmp_path / "runs/ray-init/report.html").exists()
    assert ray.is_initialized()


@pytest.mark.slow
def test_the_tune_example_compares_two_rules(cluster):
    results = runpy.run_path(str(EXAMPLES / "tune_rules.py"))["results"]
    assert [result.metrics["num_env_steps_sampled_lifetime"] for result in results] == [3000, 3000]


@pytest.mark.slow
def test_another_algorithm_and_its_checkpoint_teach_with_their_connectors(cluster, tmp_path):
    own_spaces = gymnasium.spaces.Box(40, 60, (3,)), gymnasium.spaces.Box(-2, 5, (2,))
    algorithm = rllib_models.config_of("PPO", own_spaces, lambda: [MeanStdFilter()]).build_algo()
    episodes = rllib_models.played_by(rllib_models.warmed_up(algorithm.env_runner))
    for given in (algorithm, Path(algorithm.save_to_path(tmp_path))):
        rllib_models.assert_acts(load_expert(given, Spaces(*own_spaces)), own_spaces, episodes)
    algorithm.stop()
