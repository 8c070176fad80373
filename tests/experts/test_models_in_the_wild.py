"""Models with what lies around them: statistics, RL Zoo's wrappers, and the ways of exporting to ONNX."""

import hashlib
import http.server
import json
import logging
import os
import subprocess
import sys
import threading
from collections import OrderedDict
from functools import partial

import gymnasium
import numpy as np
import onnx
import pytest
import torch
import yaml
from gymnasium import spaces
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from sb3_models import CHOICES, IMAGE, TORQUES, VECTOR, make_model
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from toys import Spaces, draws_from, load_expert, make_task, samples_of, settings_of

from adapmen_ray import AdapMenError
from adapmen_ray.experts.lookup import find_expert
from adapmen_ray.spaces.observations import Observations

PENDULUM = gymnasium.make("Pendulum-v1")


@pytest.fixture
def warnings(monkeypatch, caplog):
    monkeypatch.setattr(logging.getLogger("adapmen_ray"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("adapmen_ray"), "propagate", False)
    return lambda: " ".join(each.getMessage() for each in caplog.records if each.levelno >= logging.WARNING)


def pendulum_model(algorithm, normalises, wrap=lambda env: env, frames=1):
    vector = DummyVecEnv([lambda: wrap(gymnasium.make("Pendulum-v1"))])
    vector = VecNormalize(vector) if normalises else vector
    options = {"n_steps": 64, "n_epochs": 1} if algorithm is PPO else {}
    return make_model(algorithm, VecFrameStack(vector, frames) if frames > 1 else vector, **options).learn(60)


def acts_as(checked, model):
    observations, wrapper = samples_of(PENDULUM.observation_space), model.get_vec_normalize_env()
    theirs = model.predict(wrapper.normalize_obs(observations) if wrapper else observations, deterministic=True)[0]
    return np.allclose(checked.act(observations), theirs, atol=1e-4)


@pytest.fixture(scope="module", params=[PPO, SAC])
def pair(request):
    """A model that was trained behind VecNormalize, and one that was not."""
    return pendulum_model(request.param, True), pendulum_model(request.param, False)


@pytest.mark.parametrize(
    ("model", "statistics"),
    [
        ("model", "vec_normalize"),
        ("rl_model_500_steps", "rl_model_vecnormalize_500_steps"),
        ("walker", "walker_vec_normalize"),
        ("model", "stats_of_vecnorm"),
    ],
)
def test_statistics_are_found_under_their_usual_names(tmp_path, pair, model, statistics):
    pair[0].save(tmp_path / f"{model}.zip")
    pair[0].get_env().save(tmp_path / f"{statistics}.pkl")
    VecNormalize(DummyVecEnv([lambda: PENDULUM])).save(tmp_path / "z_vecnormalize_50_steps.pkl")
    assert acts_as(load_expert(tmp_path / f"{model}.zip", PENDULUM), pair[0])
    assert not acts_as(load_expert(tmp_path / f"{model}.zip", PENDULUM, expert_vecnormalize="none"), pair[0])


def test_another_models_statistics_are_left_alone(tmp_path, pair, warnings):
    pair[1].save(tmp_path / "plain.zip")
    pair[0].get_env().save(tmp_path / "vecnormalize.pkl")
    assert acts_as(load_expert(tmp_path / "plain.zip", PENDULUM), pair[1])
    assert "expert_vecnormalize" in warnings()


def test_missing_statistics_are_warned_of(tmp_path, warnings):
    for normalises in (False, True):
        pendulum_model(PPO, normalises).save(tmp_path / "model.zip")
        load_expert(tmp_path / "model.zip", PENDULUM)
        assert ("expert_vecnormalize" in warnings()) == normalises


@pytest.mark.parametrize(("algorithm", "has_time", "frames"), [(SAC, True, 1), (PPO, False, 3), (PPO, True, 2)])
def test_a_zoo_folder_acts_as_in_its_library_over_whole_episodes(tmp_path, algorithm, has_time, frames):
    model = pendulum_model(algorithm, True, TimeFeatureWrapper if has_time else lambda env: env, frames)
    (inner := tmp_path / "Pendulum-v1").mkdir()
    model.save(tmp_path / "Pendulum-v1.zip")
    model.get_vec_normalize_env().save(inner / "vecnormalize.pkl")
    config = {"env_wrapper": "sb3_contrib.common.wrappers.TimeFeatureWrapper" * has_time, "frame_stack": frames}
    (inner / "config.yml").write_text(yaml.dump(OrderedDict(config, shape=(1, 2), activation=torch.nn.ReLU)))
    ours, theirs, checked = gymnasium.make("Pendulum-v1"), model.get_env(), load_expert(tmp_path, PENDULUM)
    model.get_vec_normalize_env().training = False
    assert checked.sees_every_step == (frames > 1)
    for seed in range(2):
        theirs.seed(seed)
        seen, observation = theirs.reset(), ours.reset(seed=seed)[0]
        checked.start_episode(0, ours)
        for _ in range(199):
            action = model.predict(seen, deterministic=True)[0]
            np.testing.assert_allclose(checked.act(observation[None]), action, atol=1e-3)
            seen, observation = theirs.step(action)[0], ours.step(action[0])[0]


@pytest.mark.parametrize("frames", [1, 2])
def test_an_input_that_was_constant_is_warned_of_or_held(tmp_path, warnings, frames):
    env, observations = Spaces(VECTOR, TORQUES), samples_of(VECTOR)
    as_in_training = observations * np.float32([1, 1, 0, 1, 1])
    wrapper = VecNormalize(DummyVecEnv([lambda: env]))
    wrapper.obs_rms.update(np.tile(as_in_training, (10_000, 1)))
    make_model(PPO, VecFrameStack(wrapper, frames)).save(tmp_path / "model.zip")
    (tmp_path / "config.yml").write_text(f"frame_stack: {frames}")
    wrapper.save(tmp_path / "vecnormalize.pkl")
    watched, held = (load_expert(tmp_path / "model.zip", env, expert_hold_constants=each) for each in (None, True))
    for copy in range(len(observations)):
        watched.start_episode(copy, env)
        held.start_episode(copy, env)
    np.testing.assert_allclose(held.act(observations), watched.act(as_in_training), atol=1e-4)
    assert not warnings()
    watched.act(observations)
    assert "inputs [2] were constant" in warnings()


MIXED = {
    "speed": VECTOR,
    "gear": spaces.Discrete(3),
    "lamps": spaces.MultiBinary(2),
    "dials": spaces.MultiDiscrete([2, 3]),
}


@pytest.mark.parametrize("parts", [MIXED, {"speed": VECTOR, "camera": IMAGE}], ids=["vectors", "camera"])
@pytest.mark.parametrize(
    ("algorithm", "actions"),
    [(DQN, CHOICES), (SAC, TORQUES), (PPO, spaces.MultiDiscrete([3, 2])), (PPO, spaces.MultiBinary(3))],
)
def test_a_multi_input_zip_acts_as_its_library_does(tmp_path, parts, algorithm, actions):
    env = Spaces(spaces.Dict(parts), actions)
    batch = Observations(env.observation_space).stack(draws_from(env.observation_space, 20))
    wrapper = VecNormalize(DummyVecEnv([lambda: env]), norm_obs_keys=["speed"])
    wrapper.obs_rms["speed"].update(batch["speed"])
    model = make_model(algorithm, wrapper, "MultiInputPolicy")
    model.save(tmp_path / "model.zip")
    wrapper.save(tmp_path / "vecnormalize.pkl")
    theirs = model.predict(wrapper.normalize_obs(batch), deterministic=True)[0]
    np.testing.assert_allclose(load_expert(tmp_path / "model.zip", env).act(batch), theirs, atol=1e-4)


def export(path, function, owner, example, names=None):
    module = torch.nn.Module()
    module.owner, module.forward = owner, function
    torch.onnx.export(module, example, path, input_names=names, dynamo=False)
    return path


def test_an_onnx_file_by_stable_baselines3s_recipe_takes_rescaling_and_statistics(tmp_path, warnings):
    model = pendulum_model(SAC, True)
    with torch.no_grad():
        model.actor.mu.weight *= 10
    file = export(tmp_path / "a.onnx", lambda seen: model.actor(seen, True), model.actor, (torch.zeros(1, 3),))
    model.get_env().save(tmp_path / "vecnormalize.pkl")
    settled = {"expert_rescale": True, "expert_vecnormalize": str(tmp_path / "vecnormalize.pkl")}
    assert acts_as(load_expert(file, PENDULUM, **settled), model)
    assert not warnings()
    load_expert(file, PENDULUM)
    assert "expert_rescale=true" in warnings() and "expert_vecnormalize=" in warnings()


@pytest.mark.parametrize(
    "space", [IMAGE, spaces.Discrete(5), spaces.Dict(b=VECTOR, a=spaces.Box(-1, 1, (2,)))], ids=type
)
@pytest.mark.parametrize("is_named", [True, False])
def test_an_onnx_file_takes_any_observation_that_its_library_does(tmp_path, space, is_named):
    env, is_dict = Spaces(space, CHOICES), isinstance(space, spaces.Dict)
    model = make_model(PPO, env, "MultiInputPolicy" if is_dict else "CnnPolicy" if space is IMAGE else "MlpPolicy")
    example = model.policy.obs_to_tensor(space.sample())[0]

    def forward(*parts):
        return model.policy(dict(zip(space, parts, strict=True)) if is_dict else parts[0], deterministic=True)

    inputs = tuple(example[key] for key in space) if is_dict else (example.float(),)
    file = export(tmp_path / "a.onnx", forward, model.policy, inputs, list(space) if is_dict and is_named else None)
    batch = Observations(space).stack(draws_from(space, 20))
    assert load_expert(file, env).act(batch).tolist() == model.predict(batch, deterministic=True)[0].tolist()


def test_torchscript_is_named_and_not_run(tmp_path):
    torch.jit.trace(torch.nn.Linear(3, 1), torch.zeros(1, 3)).save(tmp_path / "policy.pt")
    with pytest.raises(AdapMenError, match=r"it is TorchScript.*file\.py:expert"):
        load_expert(tmp_path / "policy.pt", PENDULUM)


def hub_of(folder):
    class Hub(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            name, commit = self.path.partition("?")[0].rpartition("/")[2], "1" * 40
            if "/resolve/" in self.path:
                body = (folder / name).read_bytes()
            elif "/tree/" in self.path:
                files = [
                    {"type": "file", "path": each.name, "size": each.stat().st_size, "oid": commit}
                    for each in folder.iterdir()
                ]
                body = json.dumps(files).encode()
            else:
                files = [{"rfilename": each.name} for each in folder.iterdir()]
                body = json.dumps({"id": "owner/repo", "sha": commit, "siblings": files}).encode()
            self.send_response(200)
            headers = {"Content-Length": len(body), "X-Repo-Commit": commit, "ETag": hashlib.sha1(body).hexdigest()}
            for key, value in headers.items():
                self.send_header(key, str(value))
            self.end_headers()
            return body

        def do_GET(self):
            self.wfile.write(self.do_HEAD())

    return http.server.ThreadingHTTPServer(("127.0.0.1", 0), Hub)


def save_with_weights_apart(folder, location):
    """Write a linear policy for Pendulum, and return its weights."""
    layer = torch.nn.Linear(3, 1)
    model = onnx.load(export(folder / "policy.onnx", lambda seen: layer(seen) / 9, layer, (torch.zeros(1, 3),)))
    onnx.save(model, folder / "policy.onnx", save_as_external_data=True, location=location, size_threshold=0)
    return lambda seen: layer(torch.tensor(seen)).detach().numpy() / 9


def test_onnx_weights_that_are_missing_short_or_elsewhere_are_named(tmp_path):
    (folder := tmp_path / "model").mkdir()
    policy, seen = save_with_weights_apart(folder, "weights.bin"), samples_of(PENDULUM.observation_space)
    np.testing.assert_allclose(load_expert(folder / "policy.onnx", PENDULUM).act(seen), policy(seen), atol=1e-6)
    elsewhere = (folder / "weights.bin").rename(tmp_path / "weights.bin")
    changes = {
        "missing": lambda file: None,
        "cut short": lambda file: file.write_bytes(elsewhere.read_bytes()[:-2]),
        "outside its folder": lambda file: (file.unlink(), file.symlink_to(elsewhere)),
    }
    for cause, change in changes.items():
        change(folder / "weights.bin")
        with pytest.raises(AdapMenError, match=rf"weights\.bin.*{cause}"):
            load_expert(folder / "policy.onnx", PENDULUM)


def test_an_onnx_model_on_the_hub_comes_with_its_weights(tmp_path, monkeypatch):
    import huggingface_hub

    (repository := tmp_path / "repository").mkdir()
    policy, seen = save_with_weights_apart(repository, "weights.bin"), samples_of(PENDULUM.observation_space)
    for name in [name for name in os.environ if "PROXY" in name.upper()]:
        monkeypatch.delenv(name)
    with hub_of(repository) as hub:
        threading.Thread(target=hub.serve_forever, daemon=True).start()
        own = {"endpoint": f"http://127.0.0.1:{hub.server_port}", "cache_dir": tmp_path / "cache"}
        monkeypatch.setattr(huggingface_hub, "snapshot_download", partial(huggingface_hub.snapshot_download, **own))
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_DISABLE_TELEMETRY", True)
        source = find_expert(settings := settings_of(expert="hf://owner/repo/policy.onnx"))
        hub.shutdown()
    assert next(tmp_path.glob("cache/**/weights.bin")).is_symlink()
    np.testing.assert_allclose(source.load(make_task(settings), PENDULUM).act(seen), policy(seen), atol=1e-6)


@pytest.mark.slow
def test_a_model_on_the_hub_comes_with_its_statistics(tmp_path):
    (repository := tmp_path / "repository").mkdir()
    model = pendulum_model(PPO, True)
    model.save(repository / "ppo.zip")
    model.get_env().save(repository / "vec_normalize.pkl")
    (repository / "replay.mp4").write_text("not wanted")
    with hub_of(repository) as hub:
        threading.Thread(target=hub.serve_forever, daemon=True).start()
        own = {"HF_ENDPOINT": f"http://127.0.0.1:{hub.server_port}", "HF_HOME": str(tmp_path / "cache")}
        plain = {key: value for key, value in os.environ.items() if "PROXY" not in key.upper() and "HF_" not in key}
        words = ["expert", "check", "env=Pendulum-v1", "expert=hf://owner/repo/ppo.zip", "eval.episodes=1"]
        done = subprocess.run(
            [sys.executable, "-m", "adapmen_ray", *words], env=plain | own, capture_output=True, text=True
        )
        hub.shutdown()
    assert done.returncode == 0, done.stderr
    assert "vec_normalize.pkl" in done.stderr
    assert not list(tmp_path.glob("cache/**/replay.mp4"))
