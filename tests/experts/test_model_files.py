"""Small models made with the real libraries. Our actions and Q values must be theirs."""

import json
import zipfile

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from sb3_contrib import QRDQN, TQC
from sb3_models import CHOICES, IMAGE, TORQUES, VECTOR, make_model
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from torch import nn
from toys import Spaces, actions_and_gaps, load_expert, rezip, samples_of

from adapmen_ray import AdapMenError, load_student
from adapmen_ray.experts import formats
from adapmen_ray.experts.formats import native


@torch.no_grad()
def their_q(model, observations, actions):
    inputs = model.policy.obs_to_tensor(observations)[0]
    if isinstance(model, DQN | QRDQN):
        table = model.q_net(inputs) if isinstance(model, DQN) else model.quantile_net(inputs).mean(1)
        return table.numpy()[np.arange(len(actions)), actions]
    values = model.critic(inputs, torch.tensor(model.policy.scale_action(actions)))
    return (values.flatten(1) if isinstance(model, TQC) else torch.cat(values, 1)).mean(1).numpy()


def assert_agrees(checked, model, env):
    observations, actions = samples_of(env.observation_space), samples_of(env.action_space)
    np.testing.assert_allclose(checked.act(observations), model.predict(observations, deterministic=True)[0], atol=1e-4)
    assert checked.has_q == (not isinstance(model, PPO | A2C))
    if checked.has_q:
        np.testing.assert_allclose(checked.q(observations, actions), their_q(model, observations, actions), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("observations", [VECTOR, IMAGE], ids=["mlp", "cnn"])
@pytest.mark.parametrize(
    ("algorithm", "actions"),
    [(each, CHOICES) for each in (DQN, QRDQN, PPO, A2C)] + [(each, TORQUES) for each in (SAC, TQC, TD3, DDPG, PPO)],
)
def test_a_zip_acts_and_values_as_its_library_does(tmp_path, algorithm, observations, actions):
    env = Spaces(observations, actions)
    model = make_model(algorithm, env, "CnnPolicy" if observations is IMAGE else "MlpPolicy")
    model.save(tmp_path / "model.zip")
    assert_agrees(load_expert(tmp_path / "model.zip", env), model, env)


@pytest.mark.parametrize(
    ("algorithm", "observations", "options"),
    [
        (SAC, VECTOR, {"use_sde": True}),
        (SAC, VECTOR, {"policy_kwargs": {"net_arch": {"pi": [7], "qf": [6, 5, 4]}, "n_critics": 3}}),
        (SAC, IMAGE, {"policy": "CnnPolicy", "policy_kwargs": {"share_features_extractor": True}}),
        (SAC, IMAGE, {}),
        (TD3, spaces.Box(-1, 1, (2, 3)), {"policy_kwargs": {"net_arch": [4] * 7}}),
        (TD3, spaces.Discrete(6), {}),
        (PPO, VECTOR, {"use_sde": True, "policy_kwargs": {"squash_output": True}}),
        (PPO, VECTOR, {"policy_kwargs": {"net_arch": []}}),
        (PPO, IMAGE, {"policy": "CnnPolicy", "policy_kwargs": {"share_features_extractor": False}}),
        *[
            (A2C, VECTOR, {"policy_kwargs": {"activation_fn": activation}})
            for activation in (nn.ReLU, nn.ELU, nn.LeakyReLU, nn.SiLU, nn.GELU, nn.Mish, nn.Softplus, nn.Sigmoid)
        ],
    ],
)
def test_options_are_followed_and_survive_our_own_format(tmp_path, algorithm, observations, options):
    env = Spaces(observations, TORQUES)
    model = make_model(algorithm, env, **options)
    model.save(tmp_path / "model.zip")
    assert_agrees(load_expert(tmp_path / "model.zip", env), model, env)
    native.write(tmp_path / "ours.safetensors", formats.read_model(tmp_path / "model.zip"), {})
    assert_agrees(load_expert(tmp_path / "ours.safetensors", env), model, env)


def test_an_old_or_repacked_zip_reads_the_same(tmp_path):
    env = Spaces(VECTOR, TORQUES)
    model = make_model(SAC, env)
    model.save(tmp_path / "new.zip")
    data = json.loads(zipfile.ZipFile(tmp_path / "new.zip").read("data"))
    for space in (data["observation_space"], data["action_space"]):
        space |= {"shape": space.pop("_shape"), ":type:": "<class 'gym.spaces.box.Box'>"}
    changes = {"data": json.dumps(data), "_stable_baselines3_version": None}
    rezip(tmp_path / "new.zip", tmp_path / "old model", changes, folder="model/")
    assert_agrees(load_expert(tmp_path / "old model", env), model, env)


@pytest.mark.parametrize("place", ["Task-v0/vecnormalize.pkl", "vecnormalize.pkl", "named.pkl", "live"])
def test_observations_are_normalised_as_in_training(tmp_path, place):
    env = Spaces(spaces.Box(0, 50, (5,)), TORQUES)
    wrapper = VecNormalize(DummyVecEnv([lambda: env]), clip_obs=1.5)
    wrapper.obs_rms.update(samples_of(env.observation_space))
    model = make_model(PPO, wrapper)
    model.save(tmp_path / "Task-v0.zip")
    (tmp_path / place).parent.mkdir(exist_ok=True)
    wrapper.save(tmp_path / place)
    named = {"expert_vecnormalize": str(tmp_path / place)} if place == "named.pkl" else {}
    checked = load_expert(model if place == "live" else tmp_path / "Task-v0.zip", env, **named)
    observations = samples_of(env.observation_space)
    theirs = model.predict(wrapper.normalize_obs(observations), deterministic=True)[0]
    np.testing.assert_allclose(checked.act(observations), theirs, atol=1e-4)


class Doubler(BaseFeaturesExtractor):
    def __init__(self, observation_space):
        super().__init__(observation_space, observation_space.shape[0])

    def forward(self, observations):
        return 2 * observations


def test_a_custom_policy_is_refused_as_a_file_and_works_live(tmp_path):
    env = Spaces(VECTOR, TORQUES)
    model = make_model(PPO, env, policy_kwargs={"features_extractor_class": Doubler})
    model.save(tmp_path / "custom.zip")
    with pytest.raises(AdapMenError, match=r"custom\.zip: its feature extractor .*Doubler.* is not supported"):
        load_expert(tmp_path / "custom.zip", env)
    assert_agrees(load_expert(model, env), model, env)


def test_a_live_model_brings_its_q():
    env = Spaces(VECTOR, CHOICES)
    model = make_model(DQN, env)
    assert_agrees(load_expert(model, env), model, env)


@pytest.mark.parametrize("on_frames", [False, True])
def test_a_cleanrl_state_dict_is_greedy_in_its_q(tmp_path, on_frames):
    torch.manual_seed(0)
    env = Spaces(spaces.Box(0, 255, (4, 84, 84), np.uint8) if on_frames else VECTOR, CHOICES)
    convolutions = [nn.Conv2d(4, 8, 8, 4), nn.ReLU(), nn.Conv2d(8, 8, 4, 2), nn.ReLU(), nn.Conv2d(8, 8, 3), nn.ReLU()]
    first = [*convolutions, nn.Flatten(), nn.Linear(392, 9)] if on_frames else [nn.Linear(5, 9)]
    module = nn.ModuleDict({"network": nn.Sequential(*first, nn.ReLU(), nn.Linear(9, 3))})
    torch.save(module.state_dict(), tmp_path / "dqn.cleanrl_model")
    observations, others = samples_of(env.observation_space), samples_of(CHOICES)
    table = module["network"](torch.tensor(observations) / (255 if on_frames else 1)).detach().numpy()
    actions, gaps = actions_and_gaps(load_expert(tmp_path / "dqn.cleanrl_model", env), observations, others)
    assert actions.tolist() == table.argmax(1).tolist()
    np.testing.assert_allclose(gaps, table.max(1) - table[np.arange(len(table)), others], atol=1e-5)


class ActorAndCritic(nn.Module):
    def forward(self, observation, action):
        return observation[:, :2].abs() / 2, (observation[:, :2] * action).sum(1)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("batch", ["fixed", "any"])
def test_an_onnx_graph_gives_its_actions_and_its_q(tmp_path, batch):
    def export(module, examples, outputs):
        inputs = ["obs", "given"][: len(examples)]
        axes = {name: {0: "batch"} for name in inputs} if batch == "any" else None
        names = {"input_names": inputs, "output_names": outputs}
        torch.onnx.export(module, examples, tmp_path / "m.onnx", dynamic_axes=axes, dynamo=False, **names)
        return tmp_path / "m.onnx"

    observations, torques = samples_of(VECTOR), samples_of(TORQUES)
    file = export(ActorAndCritic(), (torch.zeros(1, 5), torch.zeros(1, 2)), ["action", "q"])
    checked = load_expert(file, Spaces(VECTOR, TORQUES))
    np.testing.assert_allclose(checked.act(observations), np.abs(observations[:, :2]) / 2)
    np.testing.assert_allclose(checked.q(observations, torques), (observations[:, :2] * torques).sum(1), atol=1e-5)
    scores = nn.Linear(5, 3)
    best = scores(torch.tensor(observations)).argmax(1).tolist()
    for output, has_q in (("logits", False), ("q_values", True)):
        checked = load_expert(export(scores, (torch.zeros(1, 5),), [output]), Spaces(VECTOR, CHOICES))
        assert (checked.act(observations).tolist(), checked.has_q) == (best, has_q)
    with pytest.raises(AdapMenError, match=r"m\.onnx does not fit"):
        load_expert(tmp_path / "m.onnx", Spaces(VECTOR, spaces.Discrete(4)))


@pytest.mark.slow
def test_a_student_and_its_export_serve_as_experts(adapmen, cartpole_run, tmp_path):
    assert adapmen("export", cartpole_run, "--out", "student.onnx")[0] == 0
    observations = samples_of(spaces.Box(-0.2, 0.2, (4,)))
    for path in (cartpole_run, tmp_path / "student.onnx"):
        actions = load_expert(path, gymnasium.make("CartPole-v1")).act(observations)
        assert actions.tolist() == load_student(cartpole_run).act(observations).tolist()


@pytest.mark.parametrize(("name", "actions"), [("DQN", CHOICES), ("PPO", CHOICES), ("PPO", TORQUES), ("SAC", TORQUES)])
def test_a_live_rllib_module_acts_as_rllib_would(name, actions):
    from ray.rllib.utils.spaces.space_utils import unsquash_action
    from ray.tune.registry import get_trainable_cls

    config = get_trainable_cls(name).get_default_config()
    module = config.get_rl_module_spec(spaces={"default_policy": (VECTOR, actions)}, inference_only=True).build()
    checked, observations = load_expert(module, Spaces(VECTOR, actions)), samples_of(VECTOR)
    outputs = module.forward_inference({"obs": torch.tensor(observations)})
    ours = checked.act(observations)
    assert checked.has_q == (name == "DQN")
    if name == "DQN":
        assert ours.tolist() == outputs["actions"].tolist()
        assert (actions_and_gaps(checked, observations, (ours + 1) % 3)[1] > 0).all()
    elif actions is CHOICES:
        assert ours.tolist() == outputs["action_dist_inputs"].argmax(1).tolist()
    else:
        mean = outputs["action_dist_inputs"][:, :2].detach().numpy()
        # RLlib's greedy action is the mean before any tanh, for SAC too.
        np.testing.assert_allclose(ours, unsquash_action(mean, actions), atol=1e-5)
