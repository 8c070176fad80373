"""RLlib's own environment runner, on random observations, as the standard for our RLlib experts."""

import copy
import importlib
from pathlib import Path

import gymnasium
import numpy as np
import torch
from parity import shake
from ray.rllib.env.single_agent_env_runner import SingleAgentEnvRunner

from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.observations import Observations

LENGTH, EPISODES = 5, 4
MODULE = Path("learner_group", "learner", "rl_module", "default_policy")


class Recorder(gymnasium.Env):
    """It shows random observations, and keeps each with the action that it got."""

    episodes = []  # noqa: RUF012

    def __init__(self, config):
        self.observation_space, self.action_space = copy.deepcopy(config["spaces"])
        self.observation_space.seed(0)

    def reset(self, *, seed=None, options=None):
        self.steps, self.seen = [], self.observation_space.sample()
        return copy.deepcopy(self.seen), {}

    def step(self, action):
        self.steps.append((self.seen, copy.deepcopy(action)))
        self.seen = self.observation_space.sample()
        if ended := len(self.steps) == LENGTH:
            self.episodes.append(self.steps)
        return copy.deepcopy(self.seen), 1.0, ended, False, {}


def config_of(name, own_spaces, connectors=list, model=None, training=None, **environment):
    kind = getattr(importlib.import_module(f"ray.rllib.algorithms.{name.lower()}"), f"{name}Config")
    config = kind().debugging(seed=0).training(**training or {})
    config.environment(Recorder, env_config={"spaces": own_spaces}, disable_env_checking=True, **environment)
    config.env_runners(num_env_runners=0, env_to_module_connector=lambda *_: connectors())
    return config.rl_module(model_config={"fcnet_hiddens": [6, 5], **(model or {})})


def warmed_up(runner):
    runner.sample(num_timesteps=20, explore=False)
    for connector in runner._env_to_module.connectors:
        connector._update_stats = False  # We freeze a filter's statistics.
    return runner


def runner_of(*arguments, **options):
    torch.manual_seed(0)
    runner = SingleAgentEnvRunner(config=config_of(*arguments, **options))
    shake(runner.module)
    return warmed_up(runner)


def save(runner, folder):
    """Write the runner's parts where an Algorithm does, which could not be built without starting Ray."""
    runner.save_to_path(folder / "env_runner")
    runner.module.save_to_path(folder / MODULE)
    (folder / "rllib_checkpoint.json").write_text("{}")
    return folder


def played_by(runner):
    Recorder.episodes.clear()
    runner.sample(num_episodes=EPISODES, explore=False)
    return list(Recorder.episodes)


def assert_acts(expert, own_spaces, episodes):
    """Replay the episodes on two copies, of which the second starts two steps later."""
    observations, head = Observations(own_spaces[0]), head_for(own_spaces[1])
    first, second = ([step for episode in episodes[start::2] for step in episode] for start in (0, 1))
    rows, ours, theirs = list(zip(first, [second[0]] * 2 + second, strict=False)), [], []
    for time, row in enumerate(rows):
        for copy_, start in ((0, 0), (1, 2)):
            if time == 0 or (time - start) % LENGTH == 0:
                expert.start_episode(copy_, None)
        actions = expert.act(observations.stack([seen for seen, _ in row]))
        expert.executed(actions, np.ones(2, bool))
        wanted = head.read_actions(head.join_answers([action for _, action in row]), 2)
        ours.extend(actions[: 1 + (time >= 2)])
        theirs.extend(wanted[: 1 + (time >= 2)])
    np.testing.assert_allclose(ours, theirs, atol=1e-4)
    assert len(np.unique(theirs, axis=0)) > 1
