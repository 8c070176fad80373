"""skrl's checkpoints act as they do there. `make bench ARGS=model_parity` runs this file on version 1."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from gymnasium import spaces
from parity import actions_of, batches_of, warning_of
from skrl_models import (
    IS_OLD,
    SCALER,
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
CRITIC = model_config("ONE", source="STATES")


def assert_acts(path, wanted, actions=TORQUES, expert_keys=("goal", "speed"), **settings):
    expert = load_expert(path, Spaces(SEEN, actions), expert_keys=expert_keys, **settings)
    np.testing.assert_allclose(actions_of(expert, batches_of(SEEN)), wanted, atol=1e-4, rtol=1e-5)
    assert wanted.std() > 1e-2
    return expert


def write_config(folder, **config):
    (folder / "params").mkdir(exist_ok=True)
    (folder / "params" / "agent.yaml").write_text(yaml.dump(config))


def ppo_of(policy, actions=TORQUES, **experiment):
    value = policy if hasattr(policy, "value_layer") else instantiated("deterministic", actions, CRITIC)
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
    if IS_OLD and make is not shared_model:
        write_config(tmp_path, agent={SCALER: "RunningStandardScaler"})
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
    write_config(tmp_path, agent=(scaler := {SCALER: "RunningStandardScaler"}))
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
    write_config(tmp_path, agent=scaler, models={"policy": config})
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


def test_a_lone_state_scaler_is_refused_until_the_user_says_whose_it_is(tmp_path):
    agent = ppo_of(instantiated("gaussian", TORQUES, model_config()), scalers=["state_preprocessor"])
    agent.save(str(tmp_path / "agent.pt"))
    with pytest.raises(AdapMenError, match="the policy's in skrl 1 and the critic's in skrl 2") as refusal:
        load_expert(tmp_path / "agent.pt", Spaces(SEEN, TORQUES))
    if_the_policys, if_the_critics = re.findall("`(.*?)`", str(refusal.value))
    write_config(tmp_path, **yaml.safe_load(if_the_policys if IS_OLD else if_the_critics))
    with warning_of():
        assert_acts(tmp_path / "agent.pt", library_actions(agent), expert_activation="selu")


@pytest.mark.skipif(IS_OLD, reason="Version 1 has no state apart from the observation.")
@pytest.mark.parametrize("source", ["OBSERVATIONS", "STATES"])
def test_of_two_scalers_the_policy_gets_that_of_its_input(tmp_path, source):
    scalers, config = [SCALER, "state_preprocessor"], model_config(source=source)
    (agent := ppo_of(instantiated("gaussian", TORQUES, config), scalers=scalers)).save(str(tmp_path / "agent.pt"))
    write_config(tmp_path, agent=dict.fromkeys(scalers, "RunningStandardScaler"), models={"policy": config})
    assert_acts(tmp_path / "agent.pt", library_actions(agent))


@pytest.mark.skipif(IS_OLD, reason="Version 1 has no state apart from the observation.")
@pytest.mark.parametrize(("width", "count", "codes"), [(5, 1.0, ()), (7, 50.0, ("model-statistics",))])
def test_a_state_scaler_that_is_unused_or_of_another_width_is_left_out(tmp_path, width, count, codes):
    (agent := ppo_of(shared_model(TORQUES), scalers=[])).save(str(path := tmp_path / "agent.pt"))
    scaler = {"running_mean": torch.zeros(width), "running_variance": torch.ones(width)}
    torch.save(torch.load(path) | {"state_preprocessor": scaler | {"current_count": torch.tensor(count)}}, path)
    with warning_of(*codes):
        assert_acts(path, library_actions(agent), expert_activation="selu")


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
