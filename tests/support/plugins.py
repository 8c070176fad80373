"""Methods and networks as users write them, right and wrong."""

import numpy as np
from torch import nn

from adapmen_ray import Decision, Gate, Method, Trainer


class CountingGate(Gate):
    seen = 0

    def decide(self, step):
        self.seen += len(step.outputs)
        return Decision(self.expert.act(step.observations), step.elapsed, step.elapsed % self.options.every == 0)

    def take_sums(self):
        seen, self.seen = self.seen, 0
        return {"seen": seen}


class Regular(Method):
    class Options(Method.Options):
        every: int = 2

    gate = CountingGate


class NoGate(Method):
    pass


class OneAnswerGate(Gate):
    def decide(self, step):
        return Decision(self.expert.act(step.observations), np.zeros(1), True)


class OneAnswer(Method):
    gate = OneAnswerGate


class Silent(Method):
    gate = Gate


class NoNumber(Regular):
    def rule(self, feedback):
        pass


class BrokenTrainer(Trainer):
    def loss(self, outputs, targets):
        return outputs.no_such_thing()


class BrokenLoss(Regular):
    trainer = BrokenTrainer


def noisy(observation_space, outputs):
    width = observation_space.shape[0]
    return nn.Sequential(nn.Linear(width, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Dropout(0.1), nn.Linear(16, outputs))


class ByKey(nn.Module):
    def __init__(self, observation_space, outputs):
        super().__init__()
        self.angle, self.camera = nn.Linear(2, outputs), nn.Linear(1, outputs)

    def forward(self, observations):
        return self.angle(observations["angle"]) + self.camera(observations["camera"].mean((1, 2)) / 255)


def too_wide(observation_space, outputs):
    return nn.Linear(4, outputs + 1)


def wrong_input(observation_space, outputs):
    return nn.Linear(9, outputs)


def no_module(observation_space, outputs):
    return print


class Branching(nn.Linear):
    def __init__(self, observation_space, outputs):
        super().__init__(4, outputs)

    def forward(self, observations):
        return super().forward(observations) * (1 if observations.sum() > 0 else -1)


def twice_normalised(observation_space, outputs):
    """Both normalisations begin with the same weights."""
    width = observation_space.shape[0]
    return nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.LayerNorm(width), nn.Linear(width, outputs))
