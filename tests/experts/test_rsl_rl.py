"""rsl_rl's policies act as they do there. `make bench ARGS=model_parity` runs this file on older versions."""

from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from gymnasium import spaces
from parity import ACTIONS, GROUPS, actions_of, batches_of, warning_of
from rsl_rl_models import AVAILABLE, STUDENT, VARIANTS, VERSION, config_of, library_actions, model_of, runner_of
from toys import Spaces, load_expert

from adapmen_ray import AdapMenError

SAMPLES = Path(__file__).parents[1] / "stored" / "libraries"
ENV = Spaces(GROUPS, ACTIONS)


def assert_acts(expert, wanted, env=ENV, **settings):
    actions = actions_of(load_expert(expert, env, **settings), batches_of(GROUPS))
    np.testing.assert_allclose(actions, wanted, atol=2e-5)
    assert wanted.std(0).min() > 1e-3


@pytest.mark.parametrize("name", AVAILABLE)
def test_a_checkpoint_acts_as_its_actor_or_its_teacher(tmp_path, name):
    variant, path = VARIANTS[name], tmp_path / "model_9.pt"
    (runner := runner_of(variant)).save(str(path))
    wanted = library_actions(runner, variant, variant.distils)
    told = {"expert_activation": variant.activation, "expert_keys": variant.groups}
    with warning_of():
        if name == "beta":  # Its file lacks the range too.
            assert_acts(path, (wanted - 0.5) / 2.5, **told, expert_output="beta")
        else:
            assert_acts(path, wanted, **told, expert_output="linear" if name == "state-dependent" else None)
    (tmp_path / "params").mkdir()
    (tmp_path / "params" / "agent.yaml").write_text(yaml.dump(config_of(variant) | {"clip_actions": 50.0}))
    with warning_of():
        assert_acts(path, wanted, expert_keys=variant.groups if VERSION < (3, 0) else None)


@pytest.mark.parametrize("name", AVAILABLE)
def test_a_live_policy_acts_as_in_its_runner(name):
    variant = VARIANTS[name]
    wanted = library_actions(runner := runner_of(variant), variant)
    groups = STUDENT if variant.distils else variant.groups
    with warning_of():
        for expert in (runner, runner.get_inference_policy()):
            assert_acts(expert, wanted, expert_keys=groups if VERSION < (3, 0) else None)
        assert_acts(runner, wanted, expert_keys=groups)
    if VERSION >= (3, 0):
        with warning_of():
            assert_acts(model_of(runner), wanted)
    else:
        with warning_of("model-statistics"):
            load_expert(model_of(runner), ENV, expert_keys=groups)


@pytest.mark.slow
@pytest.mark.skipif(VERSION < (4, 0), reason="Older runners have no export.")
@pytest.mark.parametrize("name", ["mlp", "gru", "lstm"])
def test_an_export_acts_as_its_policy(tmp_path, name):
    variant = VARIANTS[name]
    (runner := runner_of(variant)).export_policy_to_onnx(str(tmp_path))
    with warning_of():
        assert_acts(tmp_path / "policy.onnx", library_actions(runner, variant), expert_keys=variant.groups)


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("rsl_rl-*.pt")), ids=lambda path: path.stem)
def test_a_checkpoint_of_an_older_version_acts_as_it_did_there(path):
    variant = VARIANTS[path.stem.split("-", 2)[2]]
    with warning_of():
        wanted = np.load(path.with_suffix(".npy"))
        assert_acts(path, wanted, expert_activation=variant.activation, expert_keys=variant.groups)


def test_what_the_file_does_not_say_is_not_guessed_silently(tmp_path):
    runner_of(VARIANTS["gru"]).save(str(path := tmp_path / "model.pt"))
    with warning_of("guessed-activation", "guessed-keys"):
        load_expert(path, ENV)
    with pytest.raises(AdapMenError, match="activation elo is not known"):
        load_expert(path, ENV, expert_activation="elo")
    with pytest.raises(AdapMenError, match="does not fit"):  # Its two actions are not a mean and a deviation.
        load_expert(path, Spaces(GROUPS, spaces.Box(-1, 1, (1,))), expert_activation="elu")
    if "beta" in AVAILABLE:
        runner_of(VARIANTS["beta"]).save(str(path))
        with warning_of("guessed-output"):
            load_expert(path, ENV, expert_activation="elu")


def test_a_layer_that_is_not_understood_is_refused(tmp_path):
    saved = torch.load(SAMPLES / "rsl_rl-2.3.3-lstm.pt")
    saved["model_state_dict"]["estimator.0.weight"] = torch.ones(2, 3)
    torch.save(saved, tmp_path / "model.pt")
    with pytest.raises(AdapMenError, match=r"estimator\.0\.weight"):
        load_expert(tmp_path / "model.pt", ENV)
