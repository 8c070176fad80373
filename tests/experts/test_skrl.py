"""skrl's checkpoints act as they do there. `make bench ARGS=model_parity` runs this file on version 1."""

from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from gymnasium import spaces
from parity import actions_of, batches_of, warning_of
from skrl_models import (
    SEEN,
    TORQUES,
    agent_of,
    instantiated,
    library_actions,
    model_config,
    recurrent_model,
    shared_model,
)
from toys import Spaces, load_expert

from adapmen_ray import AdapMenError

SAMPLE = Path(__file__).parents[1] / "stored" / "libraries" / "skrl-1.4.3-shared.pt"
CHOICES = spaces.Discrete(4)


def assert_acts(path, wanted, actions=TORQUES, expert_keys=("goal", "speed"), **settings):
    expert = load_expert(path, Spaces(SEEN, actions), expert_keys=expert_keys, **settings)
    np.testing.assert_allclose(actions_of(expert, batches_of(SEEN)), wanted, atol=1e-4, rtol=1e-5)
    assert wanted.std() > 1e-2
    return expert


def ppo_of(policy, actions=TORQUES, **experiment):
    value = policy if hasattr(policy, "value_layer") else instantiated("deterministic", actions, model_config("ONE"))
    return agent_of("PPO", {"policy": policy, "value": value}, actions, **experiment)


@pytest.mark.parametrize(
    ("make", "actions"),
    [
        (shared_model, TORQUES),
        (recurrent_model, TORQUES),
        (lambda actions: instantiated("gaussian", actions, model_config(activations=["", "selu"])), TORQUES),
        (lambda actions: instantiated("categorical", actions, model_config()), CHOICES),
    ],
    ids=["shared", "recurrent", "separate", "categorical"],
)
def test_a_ppo_agent_acts_as_in_skrl(tmp_path, make, actions):
    (agent := ppo_of(make(actions), actions)).save(str(tmp_path / "agent.pt"))
    with warning_of():
        told = {"expert_keys": None} if make is recurrent_model else {}  # Then skrl's own order of keys holds.
        assert_acts(tmp_path / "agent.pt", library_actions(agent), actions, expert_activation="selu", **told)


def test_a_dqn_agent_brings_its_q(tmp_path):
    models = {
        name: instantiated("deterministic", CHOICES, model_config()) for name in ("q_network", "target_q_network")
    }
    (agent := agent_of("DQN", models, CHOICES)).save(str(tmp_path / "agent.pt"))
    assert assert_acts(tmp_path / "agent.pt", library_actions(agent), CHOICES, expert_activation="selu").has_q


def test_an_output_activation_is_asked_for_or_read_from_the_configuration(tmp_path):
    config = model_config("50 * tanh(ACTIONS)", ["softsign", "leaky_relu"])
    (folder := tmp_path / "checkpoints").mkdir()
    for own, name in ((model_config("50 * tanh(ACTIONS)"), "plain.pt"), (config, "agent.pt")):
        models = {role: instantiated("deterministic", TORQUES, own) for role in ("policy", "critic")}
        (agent := agent_of("DDPG", models, TORQUES)).save(str(folder / name))
        if name == "plain.pt":
            with warning_of("guessed-output", "guessed-activation", "guessed-keys"):
                load_expert(folder / name, Spaces(SEEN, TORQUES))
            with warning_of():
                assert_acts(
                    folder / name, library_actions(agent), expert_activation="selu", expert_output="scaled-tanh"
                )
    (tmp_path / "params").mkdir()
    (tmp_path / "params" / "agent.yaml").write_text(yaml.dump({"models": {"policy": config}}))
    with warning_of():
        assert_acts(folder / "agent.pt", library_actions(agent))


def test_modules_that_are_stored_separately_are_found(tmp_path):
    agent = ppo_of(shared_model(TORQUES), directory=str(tmp_path), experiment_name="run", store_separately=True)
    (folder := tmp_path / "run" / "checkpoints").mkdir(parents=True)
    agent.write_checkpoint(timestep=500, timesteps=500)
    with warning_of():
        assert_acts(folder / "policy_500.pt", library_actions(agent), expert_activation="selu")
    with pytest.raises(AdapMenError, match="without the agent's preprocessor"):
        load_expert((folder / "policy_500.pt").rename(folder / "mine.pt"), Spaces(SEEN, TORQUES))


def test_a_checkpoint_of_version_1_acts_as_it_did_there():
    assert_acts(SAMPLE, np.load(SAMPLE.with_suffix(".npy")), expert_activation="selu")


def test_what_cannot_be_reproduced_is_refused(tmp_path):
    saved = torch.load(SAMPLE)
    policy = saved["policy"]
    causes = {
        "agents left, right": {"left": saved, "right": saved},
        "not a dense layer": saved | {"policy": policy | {"norm.weight": torch.ones(5)}},
        "not one chain": saved | {"policy": {"branch.weight": torch.ones(9, 2)} | policy},
        "not a RunningStandardScaler": saved | {"state_preprocessor": {"low": torch.ones(5)}},
    }
    for cause, content in causes.items():
        torch.save(content, tmp_path / "agent.pt")
        with pytest.raises(AdapMenError, match=cause):
            load_expert(tmp_path / "agent.pt", Spaces(SEEN, TORQUES))
