"""The baselines' gates. Each gives every step a score, and the expert takes over where it exceeds p."""

from typing import Any

import numpy as np

from adapmen_ray.core.gates import Decision, Forward, Gate, GateParts, softmax
from adapmen_ray.core.messages import Broadcast, section
from adapmen_ray.core.spaces import Actions, DiscreteActions, Observations, actions_of
from adapmen_ray.core.student import forward_pass

ENSEMBLE_SIZE = 5
EXPLORATION = 0.1  # ValueDICE: the deviation of a continuous student's noise.
_RANDOM_STEPS = 1000
_LET_GO = 0.5  # The scripted operator lets go at this share of the distance at which it takes over.


def doubt(actions: Actions, outputs: list[np.ndarray]) -> np.ndarray:
    """The root of the members' variance: over probabilities, or over actions in half-ranges."""
    if isinstance(actions, DiscreteActions):
        answers = [softmax(each) for each in outputs]
    else:
        answers = [actions.targets(actions.decode(each)) for each in outputs]
    return np.sqrt(np.var(answers, 0).sum(1))


def distance(actions: Actions, outputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """From the student to the expert's action: the chance of choosing another, or the distance in half-ranges."""
    if isinstance(actions, DiscreteActions):
        return 1 - softmax(outputs)[np.arange(len(targets)), targets]
    return np.linalg.norm(actions.targets(actions.decode(outputs)) - targets, axis=1)


class _BaselineGate(Gate):
    def __init__(self, parts: GateParts) -> None:
        self._teacher, self._architecture, self._limits = parts.teacher, parts.architecture, parts.settings.baseline
        self._generator = parts.generator
        self._actions = actions_of(parts.architecture.action_space)
        self._encode = Observations(parts.architecture.observation_space).encode
        self._in_control = np.zeros(1, bool)  # Of the expert, in each environment copy.

    def _distance(self, outputs: np.ndarray, expert_actions: np.ndarray) -> np.ndarray:
        return distance(self._actions, outputs, self._actions.targets(expert_actions))


class RandomGate(_BaselineGate):
    """The expert acts with probability 1 - p. That is BC, DAgger's mixture and the random control."""

    def decide(
        self, observations: Any, outputs: np.ndarray, student_actions: np.ndarray, elapsed: np.ndarray, p: float
    ) -> Decision:
        draws = self._generator.random(len(outputs))
        return Decision(self._teacher.act(observations), draws, draws > p)


class EnsembleGate(_BaselineGate):
    """EnsembleDAgger (Menda et al., 2019): too much doubt, or too far from the expert."""

    def receive(self, broadcast: Broadcast, student: Forward) -> Forward:
        weights = (section(broadcast.extras, f"member{index}") for index in range(1, ENSEMBLE_SIZE))
        self._others = [forward_pass(self._architecture, each) for each in weights]
        return student

    def _doubt(self, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return doubt(self._actions, [outputs, *(member(inputs) for member in self._others)])

    def decide(
        self, observations: Any, outputs: np.ndarray, student_actions: np.ndarray, elapsed: np.ndarray, p: float
    ) -> Decision:
        expert_actions = self._teacher.act(observations)
        scores = np.maximum(
            self._doubt(self._encode(observations), outputs) / self._limits.doubt,
            self._distance(outputs, expert_actions) / self._limits.distance,
        )
        return Decision(expert_actions, scores, scores > p)


class ScriptedOperatorGate(_BaselineGate):
    """HG-DAgger (Kelly et al., 2019) with a script for the person: it holds on until the student is well back."""

    def decide(
        self, observations: Any, outputs: np.ndarray, student_actions: np.ndarray, elapsed: np.ndarray, p: float
    ) -> Decision:
        expert_actions = self._teacher.act(observations)
        limit = self._limits.distance * np.where(self._in_control & (elapsed > 0), _LET_GO, 1)
        scores = self._distance(outputs, expert_actions) / limit
        self._in_control = scores > p
        return Decision(expert_actions, scores, self._in_control)


class ThriftyGate(EnsembleGate):
    """ThriftyDAgger (Hoque et al., 2021). It asks for help in novel or risky states, and queries only then."""

    _disagreement: np.ndarray = np.zeros(1)  # At the expert's last step in each copy, in multiples of its limit.

    def receive(self, broadcast: Broadcast, student: Forward) -> Forward:
        from adapmen_ray.core.baselines.thrifty import risk_function

        self._risk = risk_function(self._architecture, section(broadcast.extras, "risk"))
        self._novel, self._risky, self._far = broadcast.extras["limits"]
        return super().receive(broadcast, student)

    def decide(
        self, observations: Any, outputs: np.ndarray, student_actions: np.ndarray, elapsed: np.ndarray, p: float
    ) -> Decision:
        inputs = self._encode(observations)
        risk = self._risk(inputs, self._actions.targets(student_actions))
        scores = np.maximum(self._doubt(inputs, outputs) / self._novel, risk / self._risky)
        scores = np.maximum(scores, self._disagreement * (elapsed > 0))
        decision = self._hand_over(observations, student_actions, elapsed, scores, p)
        self._disagreement = decision.takeovers * self._distance(outputs, decision.expert_actions) / self._far
        return decision

    def _hand_over(
        self, observations: Any, student_actions: np.ndarray, elapsed: np.ndarray, scores: np.ndarray, p: float
    ) -> Decision:
        return Decision(self._teacher.act_where(observations, scores > p, student_actions), scores, scores > p)


class TurnsGate(_BaselineGate):
    """For ValueDICE: the expert and an exploring student take turns at whole episodes."""

    _expert_lead: np.ndarray = np.zeros(1)

    def receive(self, broadcast: Broadcast, student: Forward) -> Forward:
        at_random = broadcast.extras["student_steps"] < _RANDOM_STEPS

        def explore(inputs: np.ndarray) -> np.ndarray:
            outputs = student(inputs) * (not at_random)
            if isinstance(self._actions, DiscreteActions):
                return outputs + self._generator.gumbel(size=outputs.shape)
            if at_random:
                return np.arctanh(self._generator.uniform(-0.999, 0.999, outputs.shape))
            return outputs + self._generator.normal(0, EXPLORATION, outputs.shape)

        return explore

    def decide(
        self, observations: Any, outputs: np.ndarray, student_actions: np.ndarray, elapsed: np.ndarray, p: float
    ) -> Decision:
        # The student's episodes are short at first, so turns follow the steps that each side has had.
        self._in_control = np.where(elapsed == 0, self._expert_lead <= 0, self._in_control)
        expert_actions = self._teacher.act_where(observations, self._in_control, student_actions)
        self._expert_lead = self._expert_lead + np.where(self._in_control, 1, -1)
        return Decision(expert_actions, np.zeros(len(outputs)), self._in_control)
