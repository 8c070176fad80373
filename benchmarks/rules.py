"""This module has rule-based experts for two of Gymnasium's tasks. LunarLander needs `pip install Box2D`."""

from types import SimpleNamespace


def acrobot(observation):
    """Push against the upper link's swing, which pumps energy in."""
    return 0 if observation[4] > 0 else 2


def lunar_lander(observation):
    """Act by Gymnasium's own heuristic."""
    from gymnasium.envs.box2d.lunar_lander import heuristic

    return heuristic(SimpleNamespace(unwrapped=SimpleNamespace(continuous=False)), observation)
