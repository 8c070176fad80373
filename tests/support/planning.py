"""Planners for faulty.Reach. Their policy is linear, so every label can be checked."""

import faulty
import gymnasium
import numpy as np
from gymnasium import spaces

from adapmen_ray import Plan

LENGTH, GAIN = 20, -0.4 * np.eye(2)


def right(observations):
    return observations @ GAIN


def _states(observation, drift=0.0):
    faulty._note("+")
    states = [np.asarray(observation, float)]
    for _ in range(LENGTH):
        states.append(states[-1] + 0.1 * right(states[-1]) + drift)
    return np.array(states)  # One more than there are actions, as solvers give.


def actions_alone(observation):
    return Plan(right(_states(observation))[:-1])


def with_states(observation):
    states = _states(observation)
    return Plan(right(states)[:-1], states)


def with_gains(observation):
    states = _states(observation)
    return Plan(list(right(states)[:-1]), states, GAIN)


def with_a_wrong_model(observation):
    states = _states(observation, drift=0.08)
    return Plan(right(states)[:-1], states)


def in_other_units(observation):
    states = _states(observation)
    return Plan(right(states)[:-1], states + 50)


def fails_within_an_episode(observation):
    """Only every other call gives a plan."""
    if len(faulty.calls()) % 2:
        return faulty._note("-")
    return actions_alone(observation)


class Mixed:
    """Its rows are plans and plain actions in turn, and it has a Q."""

    def act(self, observations):
        return [
            with_gains(each) if row % 2 == 0 else with_gains(each).actions[0] for row, each in enumerate(observations)
        ]

    def q(self, observations, actions):
        return -np.square(actions - right(observations)).sum(1)


class NamedReach(gymnasium.ObservationWrapper):
    def __init__(self):
        super().__init__(faulty.Reach())
        parts = {"x": spaces.Box(-2, 2, (1,)), "y": spaces.Box(-2, 2, (1,)), "mode": spaces.Discrete(2)}
        self.observation_space = spaces.Dict(parts)

    def observation(self, position):
        return {"x": position[:1], "y": position[1:], "mode": 1}


def by_name(observation):
    states = _states(np.concatenate([observation["x"], observation["y"]]))
    observations = {"y": states[:, 1:], "x": states[:, :1], "mode": np.ones(len(states))}
    return Plan(right(states)[:-1], observations, np.hstack([np.zeros((2, 2)), GAIN]))
