"""Deciding from the student alone whether to ask, in front of any gate."""

import numpy as np

from adapmen_ray.core.gate import Decision, Gate, GateContext, Step
from adapmen_ray.core.messages import PolicySnapshot, Sums
from adapmen_ray.students.inference import Forward


class FirstStage:
    """This one asks at random, at the budget's rate."""

    hindsight: tuple[int, ...] = ()  # After a crash, the states this many steps before it are asked about too.

    def __init__(self, context: GateContext) -> None:
        self._generator = context.generator

    def receive(self, snapshot: PolicySnapshot, student: Forward) -> Forward:
        return student

    def wishes(self, step: Step) -> np.ndarray:
        """The rows on which to ask. The student has just run on this step."""
        return self._generator.random(len(step.outputs)) < step.rate

    def note_asked(self, rows: np.ndarray) -> None:
        """Those of the last wishes that were granted."""


class TwoStageGate(Gate):
    """The method's gate sees only the rows that were asked about. On the others the student acts, with a gap of 0."""

    def __init__(self, context: GateContext, first: FirstStage, second: Gate | None) -> None:
        """With no `second` stage the rows are only chosen, to be answered later."""
        super().__init__(context)
        self._first, self._second = first, second
        if second:
            self.name, self.notice = second.name, second.notice

    def receive(self, snapshot: PolicySnapshot, student: Forward) -> Forward:
        student = self._first.receive(snapshot, student)
        return self._second.receive(snapshot, student) if self._second else student

    def decide(self, step: Step) -> Decision:
        wishes = self._first.wishes(step)
        asked = self.expert.affordable(wishes if step.storable is None else wishes & step.storable)
        decision = unasked(step)._replace(asked=asked)
        if asked.any():
            self._first.note_asked(asked)
            if self._second:
                with self.expert.about(asked):
                    answers = self._second.decide(step.only(asked))
                decision.expert_actions[asked] = answers.expert_actions
                decision.gaps[asked], decision.takeovers[asked] = answers.gaps, answers.takeovers
        return decision

    def take_sums(self) -> Sums:
        return self._second.take_sums() if self._second else {}


def unasked(step: Step) -> Decision:
    count = len(step.outputs)
    return Decision(step.student_actions.copy(), np.zeros(count), np.zeros(count, bool), np.zeros(count, bool))
