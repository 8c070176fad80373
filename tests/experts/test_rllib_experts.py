"""RLlib's checkpoints and modules act as they do in its own environment runner."""

import pickle
import shutil
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from parity import warning_of
from ray.rllib.connectors.env_to_module import FlattenObservations, MeanStdFilter, PrevActionsPrevRewards
from ray.rllib.connectors.env_to_module.frame_stacking import FrameStackingEnvToModule
from ray.rllib.connectors.env_to_module.observation_preprocessor import SingleAgentObservationPreprocessor
from rllib_models import MODULE, Recorder, assert_acts, played_by, runner_of, save
from toys import Spaces, load_expert, trained

from adapmen_ray import AdapMenError

VECTOR, FRAME = spaces.Box(40, 60, (3,)), spaces.Box(-1, 1, (6, 6, 1))
PARTS = spaces.Dict([("speed", spaces.Box(-2, 2, (2,))), ("gear", spaces.Discrete(3))])
CHOICES, TORQUES = spaces.Discrete(4), spaces.Box(np.float32([-2, 0]), np.float32([2, 5]))
MIXED = spaces.Dict([("torque", TORQUES), ("grip", spaces.MultiDiscrete([2, 3]))])
LSTM = {"use_lstm": True, "lstm_cell_size": 4, "max_seq_len": 5}
CASES = {
    "filter": (
        "PPO",
        (VECTOR, TORQUES),
        {"connectors": lambda: [MeanStdFilter(clip_by_value=1.0)], "model": {"free_log_std": True}},
    ),
    "memory": (
        "PPO",
        (PARTS, TORQUES),
        {
            "connectors": lambda: [FlattenObservations(), MeanStdFilter(de_mean_to_zero=False)],
            "model": LSTM | {"fcnet_activation": "swish"},
            "normalize_actions": False,
            "clip_actions": True,
        },
    ),
    "previous-actions": (
        "PPO",
        (PARTS, CHOICES),
        {
            "connectors": lambda: [PrevActionsPrevRewards(n_prev_actions=2, n_prev_rewards=0), FlattenObservations()],
            "model": {"fcnet_hiddens": [64]},
        },
    ),
    "frames": (
        "PPO",
        (FRAME, MIXED),
        {
            "connectors": lambda: [FrameStackingEnvToModule(num_frames=3)],
            "model": {"conv_filters": [[3, 3, 2], [2, 2, 1, "valid"]], "head_fcnet_hiddens": [4]},
        },
    ),
    "dqn": (
        "DQN",
        (VECTOR, CHOICES),
        {
            "connectors": lambda: [MeanStdFilter()],
            "model": {
                "fcnet_hiddens": [32],
                "fcnet_activation": "GELU",
                "head_fcnet_hiddens": [16],
                "head_fcnet_use_layernorm": True,
            },
            "training": {"num_atoms": 3, "v_min": -4.0, "dueling": False},
        },
    ),
    "sac": ("SAC", (PARTS, TORQUES), {"connectors": lambda: [FlattenObservations()]}),
    **{name: (name, (spaces.Box(-2, 2, (3,)), TORQUES), {}) for name in ("APPO", "TQC", "BC", "CQL", "IQL")},
}


@pytest.mark.parametrize("case", CASES)
def test_a_checkpoint_acts_as_in_rllib(tmp_path, case):
    name, own_spaces, options = CASES[case]
    save(runner := runner_of(name, own_spaces, **options), tmp_path)
    episodes = played_by(runner)
    for given in (tmp_path, tmp_path / MODULE):
        with warning_of():
            expert = load_expert(given, Spaces(*own_spaces))
        assert_acts(expert, own_spaces, episodes)
        assert expert.has_q == (name == "DQN")


@pytest.fixture(scope="module")
def filtered(tmp_path_factory):
    runner = runner_of("PPO", (VECTOR, CHOICES), lambda: [MeanStdFilter()])
    return runner.module, save(runner, tmp_path_factory.mktemp("filtered"))


def test_a_bare_module_is_warned_of_only_where_its_connectors_may_matter(filtered, tmp_path):
    module, folder = filtered
    for bare in (module, Path(shutil.copytree(folder / MODULE, tmp_path / "module"))):
        with warning_of("rllib-connectors"):
            load_expert(bare, Spaces(VECTOR, CHOICES))
    own_spaces = spaces.Box(-2, 2, (3,)), CHOICES
    remembering = runner_of("PPO", own_spaces, model=LSTM | {"vf_share_layers": True})
    with warning_of():
        assert_acts(load_expert(remembering.module, Spaces(*own_spaces)), own_spaces, played_by(remembering))


class Doubling(SingleAgentObservationPreprocessor):
    def preprocess(self, observation, episode):
        return 2 * observation


def test_what_cannot_be_reproduced_is_refused(filtered, tmp_path):
    causes = {
        "custom connector Doubling": lambda: [Doubling()],
        "previous rewards": lambda: [PrevActionsPrevRewards(), FlattenObservations()],
    }
    for index, (cause, connectors) in enumerate(causes.items()):
        folder = save(runner_of("PPO", (VECTOR, CHOICES), connectors), tmp_path / str(index))
        with pytest.raises(AdapMenError, match=cause):
            load_expert(folder, Spaces(VECTOR, CHOICES))
    with pytest.raises(AdapMenError, match=r"Box\(3,\).*Box\(6, 6, 1\)"):
        load_expert(filtered[1], Spaces(FRAME, CHOICES))
    with pytest.raises(AdapMenError, match="Give the folder"):
        load_expert(filtered[1] / MODULE / "module_state.pkl", Spaces(VECTOR, CHOICES))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_no_file_of_a_checkpoint_runs_code_and_damage_is_named(filtered, tmp_path):
    folder, sprung, env = shutil.copytree(filtered[1], tmp_path / "copy"), tmp_path / "sprung", Spaces(VECTOR, CHOICES)
    refused = set()
    for path in sorted(folder.rglob("*.pkl")):
        whole = path.read_bytes()
        for content in (pickle.dumps(Trap(sprung)), whole[: len(whole) // 2]):
            path.write_bytes(content)
            try:
                load_expert(folder, env)
            except AdapMenError as error:
                assert "copy" in str(error)
                refused.add(path)
        path.write_bytes(whole)
    assert len(refused) == 5  # The module's two files, the two pipelines' and the filter's state.

    described = pickle.loads((arguments := folder / MODULE / "class_and_ctor_args.pkl").read_bytes())
    config = described["ctor_args_and_kwargs"][1]["model_config"]
    config |= {"fcnet_kernel_initializer": Path.touch, "fcnet_kernel_initializer_kwargs": {"self": sprung}}
    arguments.write_bytes(pickle.dumps(described | {"more": Trap(sprung)}))
    assert load_expert(folder, env).act(VECTOR.sample()[None]).shape == (1,)
    arguments.write_bytes(pickle.dumps(described | {"class": Path.touch}))
    with pytest.raises(AdapMenError, match="not one of RLlib's default classes"):
        load_expert(folder, env)
    assert not sprung.exists()


def test_previous_actions_end_with_each_episode_of_a_run(tmp_path):
    name, own_spaces, options = CASES["previous-actions"]
    folder = save(runner_of(name, own_spaces, **options), tmp_path)
    gymnasium.register("Recorder-v0", lambda: Recorder({"spaces": own_spaces}), disable_env_checker=True)
    with trained(env="Recorder-v0", expert=str(folder), method="bc", steps=40, envs_per_actor=2, checks="off"):
        episodes = Recorder.episodes[-8:]
    assert_acts(load_expert(folder, Spaces(*own_spaces)), own_spaces, episodes)
