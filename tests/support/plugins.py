"""Methods and networks as users write them, right and wrong."""

import numpy as np
from torch import nn

from adapmen_ray import AskRule, Decision, Gate, Method, Trainer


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


class SparingGate(Gate):
    """It asks on every tenth step, and says so in its decision."""

    def decide(self, step):
        wanted = step.elapsed % 10 == 0
        actions = self.expert.act_where(step.observations, wanted, step.student_actions)
        return Decision(actions, wanted, wanted, asked=wanted)


class Sparing(Method):
    gate, stores_queries = SparingGate, True


class SlicingGate(Gate):
    """It asks on every tenth step about a slice of the batch, and does not say so."""

    def decide(self, step):
        wanted, actions = step.elapsed % 10 == 0, step.student_actions.copy()
        actions[wanted] = self.expert.act(step.observations[wanted])
        return Decision(actions, wanted, np.zeros_like(wanted))


class Slicing(Sparing):
    gate = SlicingGate


class HoldingGate(Gate):
    """It keeps a count for each copy, and asks twice."""

    held = 0

    def decide(self, step):
        self.expert.act(step.observations)
        actions, gaps = self.expert.act_with_gaps(step.observations, step.student_actions)
        self.held = np.where(gaps > step.p, 3, np.maximum(self.held - 1, 0))
        return Decision(actions, gaps, self.held > 0)


class Holding(Method):
    gate = HoldingGate


class EverySoOften(AskRule):
    def choose(self, step):
        return step.elapsed % self.options.every == 1


class Periodic(Regular):
    ask_rule, stores_queries = EverySoOften, True


class OneFlag(AskRule):
    def choose(self, step):
        return True


class WrongAsking(Regular):
    ask_rule = OneFlag


class NoAskRule(Regular):
    ask_rule = CountingGate


class SquaredTrainer(Trainer):
    def loss(self, outputs, targets):
        return (outputs - 4 * targets).square().mean()


class Squared(Regular):
    trainer = SquaredTrainer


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
